"""When iterations are due, and when a training episode is cut."""

import math

from deep_hpmd.config.schema import Config
from deep_hpmd.data.settings import GatherSettings
from deep_hpmd.data.spec import Spec
from deep_hpmd.declare import AUTO


def due_at(k: int, settings: GatherSettings, effort: float, spec: Spec) -> int:
    """The real steps after which the scheduled iteration k, counted from 0, is due.

    Under `auto` the spacing grows, because a new step changes less the more there are, and an iteration is
    brought forward to each round number, where users evaluate and compare.
    """
    gather, slowing = settings.gather, 0.0
    if gather == AUTO:
        factor = settings.image_factor if spec.image else 1
        gather, slowing = factor * settings.first_gather, factor * settings.slowing
    before, due = (
        max(settings.warmup, gather) + math.floor(gather * x + slowing * x**2 / 2)
        for x in (max(k - 1, 0) / effort, k / effort)
    )
    rounded = due - due % settings.round_steps
    return rounded if slowing and rounded > before else due


def episode_limit(steps: int, exploring: bool, patient: bool, config: Config) -> float:
    """The length at which a training episode is cut, once the run has taken `steps`.

    A policy that has got stuck, as a cheetah does on its back, would otherwise fill replay with that.
    A run is `patient` while it has to see whole episodes: to meet a late end, or its time limit.
    A `cost_limit` is on whole episodes, so it needs them throughout.
    """
    replay = config.replay
    if replay.cut is None or (replay.cut == AUTO and (exploring or config.cost_limit is not None)):
        return math.inf
    shortest = config.discount.long_episode if patient else replay.shortest_cut
    return replay.cut or max(shortest, replay.cut_share * steps)
