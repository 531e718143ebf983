"""The loop's parts for a task whose policy is a linear feedback law."""

import torch

from deep_hpmd.assembly.model import ModelBundle, build_replay
from deep_hpmd.assembly.own import METHODS, is_own
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.data.replay import Replay
from deep_hpmd.declare import AUTO
from deep_hpmd.deep.model.refit import Refit
from deep_hpmd.deep.model.surprise import Surprise
from deep_hpmd.deep.search.sampler import ReplaySampler
from deep_hpmd.feedback.finding import acts_linearly, find_loops, restarts_often
from deep_hpmd.feedback.loops import Layout, Loops
from deep_hpmd.feedback.model import ChangeModel
from deep_hpmd.feedback.policy import LEAST_STD, LinearPolicy
from deep_hpmd.feedback.search import QuadraticCritic, QuadraticLeaf, QuadraticLookahead
from deep_hpmd.feedback.trial import Trial
from deep_hpmd.hpmd import mirror
from deep_hpmd.hpmd.distributions import Gaussian
from deep_hpmd.hpmd.iteration import Learner
from deep_hpmd.hpmd.stepsize import Scheduled
from deep_hpmd.hpmd.streams import Streams
from deep_hpmd.hpmd.update import Update

PARTS = "model", "sampler", "leaf", "lookahead", "critic", "policy", "mirror", "stepsize"


def loops_in(config: Config, task: TaskInfo, replay: Replay, fixed: bool) -> Loops | None:
    """Only in the place of the default parts, and where nothing is asked that a linear law cannot keep.

    If `fixed`, the window stays as it is.
    """
    usual = (
        all(getattr(config, x).name == getattr(Config(), x).name for x in PARTS) and config.policy.beta < 1
    )
    limited = config.limits or config.cost_limit is not None
    if limited or not (usual and config.feedback.enabled) or any(is_own(config, x) for x in METHODS):
        return None
    window, settings = task.codec.window, config.feedback
    if restarts_often(replay, settings) and (
        config.steps != 0 or not acts_linearly(window, replay, settings)
    ):
        return None
    length = window.length if fixed or config.history != AUTO else None
    return find_loops(window, replay, task.setpoints(config), length, settings)


def linear_policy(config: Config, task: TaskInfo, device: torch.device) -> LinearPolicy:
    assert task.loops is not None
    family, layout = Gaussian(task.spec.actions, LEAST_STD), Layout(task.loops.to(device), task.codec.window)
    update = Update(family, mirror.KL, Scheduled(1.0), config.policy.beta)
    return LinearPolicy(update, layout)


def linear_learner(take: Usage, task: TaskInfo, streams: Streams) -> tuple[Learner, ModelBundle, Replay]:
    config, spec, settings = take.config, task.spec, take.config.feedback
    policy = linear_policy(config, task, streams.device)
    model = ChangeModel(layout := policy.layout, Surprise(config.surprise), settings)
    bundle = ModelBundle(model, spec.width, 1, lambda observations, _: observations, model.observe)
    replay, source = build_replay(take, bundle, streams.device, task)
    penalty = torch.tensor(config.move_penalty * task.codec.half_ranges(), device=streams.device)
    h = config.h or layout.window.length  # a search must outlast any dead time that the window can hold
    leaf = QuadraticLeaf(
        Trial(model, replay, penalty if penalty.any() else None), policy, config.first_gamma, h
    )
    sampler = ReplaySampler(source, spec, policy.update.family, policy, settings.checked, 2)
    parts = sampler, leaf, QuadraticLookahead(leaf), QuadraticCritic(layout, leaf), policy
    return Learner(model, *parts, h, streams, {"model": Refit(model, replay)}), bundle, replay
