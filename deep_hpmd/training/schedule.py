"""When iterations and evaluations are due, and when a training episode is cut."""

import math

from deep_hpmd.config.schema import AUTO, Config
from deep_hpmd.data.discount import LONG_EPISODE
from deep_hpmd.data.spec import Spec

GATHER, SLOWING = 25, 1 / 16  # `auto`: steps between the first iterations, and those added with each
ROUND = 500
IMAGES = 4  # times as many, because an iteration on images takes that much longer
SHORTEST_CUT, CUT_SHARE = 200, 0.1  # `auto`: an episode may take this share of the steps so far
MAX_CONTROLLER_STEPS = 1000  # steps that a controller takes, if its first episode does not end before


def due_at(k: int, config: Config, spec: Spec) -> int:
    """The real steps after which the scheduled iteration k, counted from 0, is due.

    Under `auto` the spacing grows, because a new step changes less the more there are, and an iteration is
    brought forward to each round number, where users evaluate and compare.
    """
    gather, slowing = config.replay.gather, 0.0
    if gather == AUTO:
        factor = IMAGES if spec.image else 1
        gather, slowing = factor * GATHER, factor * SLOWING
    before, due = (
        max(config.replay.warmup, gather) + math.floor(gather * x + slowing * x**2 / 2)
        for x in (max(k - 1, 0) / config.effort, k / config.effort)
    )
    return due - due % ROUND if slowing and due - due % ROUND > before else due


def episode_limit(episode: int, steps: int, exploring: bool, patient: bool, config: Config) -> float:
    """The length at which a training episode is cut, once the run has taken `steps`.

    A policy that has got stuck, as a cheetah does on its back, would otherwise fill replay with that.
    A run is `patient` if it has to see whole episodes: to meet an end that comes late, or a time limit.
    """
    replay = config.replay
    if replay.cut is None or (replay.cut == AUTO and exploring):
        return math.inf
    shortest = LONG_EPISODE if patient else SHORTEST_CUT
    return (replay.cut or max(shortest, CUT_SHARE * steps)) + replay.lengthen * episode


def evaluation_due(spent: int, evaluated: int, budget: int, config: Config) -> bool:
    """For the policy made with `spent` of the budget, if the last that was evaluated had `evaluated`."""
    every = config.evaluation.every
    return spent >= budget or (every > 0 and spent // every > evaluated // every)
