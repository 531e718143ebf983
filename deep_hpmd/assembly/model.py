"""The model, and the experience that the online methods gather for it."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deep_hpmd.assembly.adapters import OwnModel
from deep_hpmd.assembly.compatibility import check_network
from deep_hpmd.assembly.policy import own_part
from deep_hpmd.assembly.task import Task
from deep_hpmd.config.schema import Config
from deep_hpmd.core.spec import Spec
from deep_hpmd.data.replay import Replay
from deep_hpmd.envs.collector import Collector, Cut
from deep_hpmd.envs.copies import Copies
from deep_hpmd.envs.simulator import GymSimulator
from deep_hpmd.errors import check_size
from deep_hpmd.models.learned.board import BoardModel
from deep_hpmd.models.learned.dynamics import LearnedModel
from deep_hpmd.models.learned.encoder import Encoder
from deep_hpmd.samplers.base import Source
from deep_hpmd.samplers.sources import from_replay


class Planned(NamedTuple):
    """A model, and what the parts around it must know of its kind."""

    model: Any
    state_size: int  # numbers in a state
    outcomes: int  # the most next states that a search keeps for an action
    # From observations and masks to states. An environment's state is more than its observation.
    encode: Callable[[Tensor, Tensor | None], Tensor] | None


def build_model(config: Config, task: Task, generator: torch.Generator, stack: ExitStack) -> Planned:
    spec, fit, device = task.description.codec.spec, config.model, generator.device

    def sampled(model: Any, size: int, encode: Any) -> Planned:
        return Planned(model, size, 1 if model.deterministic else config.lookahead.samples, encode)

    if "model" in task.description.own:
        own = OwnModel(
            own_part(config, task.description, "model", generator), spec, config.leaf.name != "network"
        )
        return sampled(own, spec.width, lambda observations, _: observations)
    if fit.name == "simulator" and task.mdp:
        return sampled(task.mdp.to(device), 1, lambda observations, _: observations[:, 0].long())
    if fit.name == "simulator":
        simulator = stack.enter_context(closing(GymSimulator(task.make_env, task.description.codec, device)))
        return sampled(simulator, 32 + spec.width, None)  # a snapshot is a Python object
    check_network(spec, "model", fit.width, fit.batch * fit.unroll)
    if spec.board and fit.encoder == "identity":
        board = BoardModel(spec, fit.width, fit.updates, fit.batch, fit.rate, generator)
        return sampled(board, spec.width, lambda observations, _: observations)
    latent = _latent_model(config, spec, generator)
    return Planned(latent, latent.encoder.width, latent.count, latent.encode)


def _latent_model(config: Config, spec: Spec, generator: torch.Generator) -> LearnedModel:
    model = config.model
    latents = model.latents or (64 if spec.image else min(max(2 * spec.width, 16), 64))
    size = model.outcomes * (sum(n or 1 for n in spec.categories) + latents) * model.width
    check_size("The model's outcomes", size, "Lower model.outcomes or model.latents.")
    encoder = Encoder(spec, 0 if model.encoder == "identity" else latents, model.width, generator.device)
    return LearnedModel(encoder, model.width, model.outcomes, model.curiosity, model.caution, generator)


def build_collector(
    config: Config, task: Task, planned: Planned, device: torch.device, stack: ExitStack
) -> tuple[Collector | Copies, Source]:
    """What fills replay, and what draws the model's states from it."""
    codec, encode = task.description.codec, planned.encode
    cut = Cut(config.replay.cut, config.replay.lengthen)
    replay = Replay(codec.spec, min(config.replay.capacity, config.steps or 1), device, config.replay.recency)
    if encode is None:
        recording = Collector(task.env, codec, replay, config.seed, planned.model, cut)
        return recording, from_replay(replay, codec.spec.dtype, lambda at: recording.states(at.states))
    source = from_replay(replay, codec.spec.dtype, lambda at: encode(at.observations, at.legal))
    if config.env.copies == 1:
        return Collector(task.env, codec, replay, config.seed, None, cut), source
    copies = Copies(task.make_env, codec, replay, config.seed, config.env.copies, cut)
    return stack.enter_context(closing(copies)), source
