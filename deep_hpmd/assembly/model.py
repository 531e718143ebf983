"""The model, and the replay that its states come from."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deep_hpmd.assembly.adapters import OwnModel, own_encoder
from deep_hpmd.assembly.auto import plays_on_a_board
from deep_hpmd.assembly.compatibility import check_network
from deep_hpmd.assembly.policy import own_part
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.board import BoardModel
from deep_hpmd.deep.model.encoder import Encoder
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.nn.scaling import InputGains
from deep_hpmd.deep.search.sources import from_replay
from deep_hpmd.deep.uncertainty.penalised import PenalisedModel
from deep_hpmd.deep.uncertainty.rewarded import WithReward
from deep_hpmd.hpmd.pairs import Source, States

FEATURES = 32
STARTS = 1 / 16  # the share of states from the beginnings of episodes, for networks


class ModelBundle(NamedTuple):
    """A model, and what the parts around it must know of its kind."""

    model: Any
    state_size: int  # numbers in a state
    outcomes: int  # the most next states that a search keeps for an action
    # From observations and masks to states. An environment's state is more than its observation.
    encode: Callable[[Tensor, Tensor | None], Tensor] | None
    decode: Callable[[Tensor], Tensor] | None  # from states to observations
    world: WorldModel | None = None  # the learned model behind `model`
    emphasis: InputGains | None = None  # a learned model's


def build_model(config: Config, task: Task, generator: torch.Generator) -> ModelBundle:
    window, fit, device = task.description.codec.window, config.model, generator.device
    spec = window.spec
    reward = task.description.reward.imagined if task.description.reward else None

    def sampled(model: Any, size: int, encode: Any) -> ModelBundle:
        return ModelBundle(
            model, size, 1 if model.deterministic else config.lookahead.samples, encode, model.observe
        )

    if "model" in task.description.own:
        own = OwnModel(
            own_part(config, task.description, "model", generator),
            spec,
            config.leaf.name != "network",
            reward,
        )
        return sampled(own, spec.width, lambda observations, _: observations)
    if fit.name == "simulator" and task.mdp:
        return sampled(task.mdp.to(device), 1, lambda observations, _: observations[:, 0].long())
    if fit.name == "simulator":
        assert task.open_simulator is not None
        return sampled(task.open_simulator(device), 32 + spec.width, None)  # a snapshot is a Python object
    check_network(spec, "model", fit.width, fit.batch * fit.unroll)
    if plays_on_a_board(config, window.present):
        board = BoardModel(window, fit.width, fit.updates, fit.batch, fit.rate, generator)
        bundle = sampled(board, spec.width, lambda observations, _: observations)
        return bundle._replace(emphasis=board.emphasis)
    module = task.description.own.get("encoder")
    make_own = None if module is None else partial(own_encoder, module, fit.kwargs, generator)
    encoder = Encoder(
        window, 0 if fit.encoder == "identity" else fit.latents or FEATURES, fit.width, device, make_own
    )
    world = WorldModel(encoder, fit.width, fit.outcomes, fit.rate, generator)
    cautious = PenalisedModel(world, config.gamma, fit.caution, curious=False)
    if reward and not spec.has_latent_code:
        cautious = WithReward(world, config.gamma, fit.caution, reward)
    decode, emphasis = None if spec.has_latent_code else encoder.decode, encoder.inputs.emphasis
    return ModelBundle(cautious, encoder.width, fit.outcomes, world.encode, decode, world, emphasis)


def build_replay(
    config: Config, bundle: ModelBundle, device: torch.device, task: TaskInfo
) -> tuple[Replay, Source]:
    """Replay, with more room for given and relabelled steps, and what draws the model's states from it."""
    spec, given, capacity = task.spec, task.given_steps, config.replay.capacity
    if config.steps is not None:
        capacity = min(capacity, config.steps or int(not given))
    recency = 1.0 if config.steps == 0 else config.replay.recency  # in logs, no step is the policy's own
    replay = Replay(spec, capacity * (2 if task.goals else 1) + given, device, recency)

    def states(at: States) -> Tensor:
        if bundle.encode:
            return bundle.encode(at.observations, at.legal)
        return bundle.model.pack(replay.places(at.states), at.observations, at.legal)

    return replay, from_replay(replay, spec.dtype, states, STARTS * (config.critic.name == "neural"))
