"""The model, and the replay that its states come from."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deep_hpmd.assembly.adapters import OwnModel, own_encoder
from deep_hpmd.assembly.auto import plays_on_a_board
from deep_hpmd.assembly.compatibility import check_network
from deep_hpmd.assembly.policy import own_part
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.usage import Usage
from deep_hpmd.data.replay import Replay
from deep_hpmd.data.settings import GatherSettings, ReplaySettings
from deep_hpmd.deep.model.board import BoardModel
from deep_hpmd.deep.model.encoder import Encoder
from deep_hpmd.deep.model.settings import BoardSettings, FitSettings, WorldSettings
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.search.sources import from_replay
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel
from deep_hpmd.deep.uncertainty.rewarded import WithReward
from deep_hpmd.deep.uncertainty.settings import PessimismSettings
from deep_hpmd.hpmd.pairs import Source, States


class ModelBundle(NamedTuple):
    """A model, and what the parts around it must know of its kind."""

    model: Any
    state_size: int  # numbers in a state
    outcomes: int  # the most next states that a search keeps for an action
    # From observations and masks to states. An environment's state is more than its observation.
    encode: Callable[[Tensor, Tensor | None], Tensor] | None
    decode: Callable[[Tensor], Tensor] | None  # from states to observations
    world: WorldModel | None = None  # the learned model behind `model`


def build_model(take: Usage, task: Task, generator: torch.Generator) -> ModelBundle:
    config, described, device = take.config, task.description, generator.device
    window, spec, fit = described.codec.window, described.spec, config.model
    reward = described.reward.imagined if described.reward else None

    def sampled(model: Any, size: int, encode: Any) -> ModelBundle:
        outcomes = 1 if model.deterministic else config.lookahead.samples
        return ModelBundle(model, size, outcomes, encode, model.observe)

    if "model" in described.own:
        made = own_part(take, described, "model", generator)
        own = OwnModel(made, spec, config.leaf.name != "network", reward)
        return sampled(own, spec.width, lambda observations, _: observations)
    if fit.name == "simulator" and task.mdp:
        return sampled(task.mdp.to(device), 1, lambda observations, _: observations[:, 0].long())
    if fit.name == "simulator":
        assert task.open_simulator is not None
        return sampled(task.open_simulator(device), 32 + spec.width, None)  # a snapshot is a Python object
    check_network(spec, "model", fit.width, fit.batch * fit.unroll)
    identity = take("model.encoder") == "identity"
    if plays_on_a_board(config, window.present):
        board = BoardModel(window, take.part(FitSettings), take.part(BoardSettings), generator)
        return sampled(board, spec.width, lambda observations, _: observations)
    module = described.own.get("encoder")
    make_own = None if module is None else partial(own_encoder, module, take("model.kwargs"), generator)
    # A search takes `outcomes` if it draws so many. The model only asks whether there is to be one.
    settings = take.part(WorldSettings, "latents", "outcomes" * (fit.outcomes > 1))
    encoder = Encoder(window, 0 if identity else take("model.latents"), settings, device, make_own)
    world = WorldModel(encoder, generator, costs=config.cost_limit is not None)
    caution = config.first_gamma, take("model.caution"), take.part(PessimismSettings).power
    cautious = PenalisedModel(world, *caution, curious=False)
    if reward and not spec.has_latent_code:
        cautious = WithReward(world, *caution, reward)
    decode = None if spec.has_latent_code else encoder.decode
    return ModelBundle(cautious, encoder.width, fit.outcomes, world.encode, decode, world)


def build_replay(
    take: Usage, bundle: ModelBundle, device: torch.device, task: TaskInfo
) -> tuple[Replay, Source]:
    """Replay, with more room for given and relabelled steps, and what draws the model's states from it."""
    config, given = take.config, task.given_steps
    given = min(given, config.feedback.most_steps) if task.loops else given
    if config.steps == 0:  # in logs, no step is the policy's own
        settings = replace(config.replay, capacity=given or 1, recency=1.0)
    else:
        take.part(GatherSettings)
        take("effort")
        own = min(take.part(ReplaySettings).capacity, config.steps or sys.maxsize)
        settings = replace(config.replay, capacity=own * (2 if task.goals else 1) + given)
    replay = Replay(task.spec, settings, device)

    def states(at: States) -> Tensor:
        if bundle.encode:
            return bundle.encode(at.observations, at.legal)
        return bundle.model.pack(replay.places(at.states), at.observations, at.legal)

    return replay, from_replay(replay, states, config.sampler.start_share * (config.critic.name == "neural"))
