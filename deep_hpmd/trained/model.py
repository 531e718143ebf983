"""`run.model`: the learned model, in the environment's own units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from deep_hpmd.assembly.model import ModelBundle
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError
from deep_hpmd.feedback.model import ChangeModel
from deep_hpmd.hpmd.pairs import States
from deep_hpmd.hpmd.precision import full_precision
from deep_hpmd.trained.reader import Reader


@dataclass(frozen=True)
class Predicted:
    """A prediction in the environment's own units. Each field has the leading axes of the actions.

    Attributes:
        next_observation: The likeliest, nested as its space is. None for a wide vector, and for an image that
            is not a board.
        reward: The mean.
        termination: The chance that this step ends the task, if it is reached.
        uncertainty: From 0 among many similar steps to 1 far from any. None for a board or your own model.
        cost: The mean, in a run with `cost_limit`. Otherwise None.
    """

    next_observation: Any
    reward: Any
    termination: Any
    uncertainty: Any
    cost: Any = None


class TrainedModel:
    """The model that a run learned, as `Run.model` gives it. It runs on the CPU."""

    def __init__(self, bundle: ModelBundle, task: TaskInfo) -> None:
        self._bundle, self._task, self._read = bundle, task, Reader(task)

    def predict(
        self, observation: Any, action: Any, action_masks: Any = None, state: Any = None
    ) -> Predicted:
        """Predict one step.

        Args:
            observation: One observation or a batch.
            action: One action or a batch. One observation may go with a batch of actions, and the reverse.
            action_masks: The legal actions at `observation`, [A] or [B, A]. By default all are.
            state: With `history`, what the policy's `predict` gave a step earlier. None begins an episode.

        Returns:
            A `Predicted` with the leading axes [] or [B].
        """
        at, actions, batched = paired(self._task.codec, *self._read(observation, action_masks, state), action)
        return self._followed(at, actions[:, None], lambda x: x[:, 0] if batched else x[0, 0])

    def rollout(
        self, observation: Any, actions: Any, action_masks: Any = None, state: Any = None
    ) -> Predicted:
        """Predict each step of a plan from the prediction before it, also past a likely termination.

        Args:
            observation: One observation or a batch.
            actions: A plan [T, ...], or for a batch plans [B, T, ...].
            action_masks, state: As for `predict`.

        Returns:
            A `Predicted` with the leading axes [T] or [B, T].
        """
        codec, (at, batched) = self._task.codec, self._read(observation, action_masks, state)
        plans = [codec.encode_actions(plan) for plan in (actions if batched else [actions])]
        shapes = {plan.shape[:1] if listed else (0,) for plan, listed in plans}
        if len(plans) != len(at.states) or len(shapes) != 1 or (0,) in shapes:
            raise UserError("The plans do not fit. Give a list of actions for each observation, all as long.")
        return self._followed(at, torch.stack([plan for plan, _ in plans]), lambda x: x if batched else x[0])

    @torch.no_grad()
    @full_precision()
    def _followed(self, at: States, plans: Tensor, shaped: Callable[[np.ndarray], Any]) -> Predicted:
        """For plans [B, T, ...]. `shaped` drops the axes of an array [B, T, ...] that were not asked for."""
        states, steps = encoded(self._bundle, self._task.codec, at), []
        generator = torch.Generator().manual_seed(0)  # for a user's own model, which gives only samples
        for actions in plans.unbind(1):
            states, *step = self._step(states, actions, generator)
            steps.append(step)
        rows, *numbers = (
            None if x[0] is None else torch.stack(x, 1).numpy() for x in zip(*steps, strict=True)
        )
        following = None
        if rows is not None:
            flat = self._task.codec.stacked_observations(rows.reshape(-1, rows.shape[-1]))
            following = tree_map(lambda x: shaped(x.reshape(*rows.shape[:2], *x.shape[1:])), flat)
        return Predicted(following, *(None if x is None else shaped(x.astype(float)) for x in numbers))

    def _step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> tuple[Any, ...]:
        """The next states, and the fields of `Predicted` with observations as rows."""
        world, reward, window = self._bundle.world, self._task.reward, self._task.codec.window
        if world is None:
            model, actions = self._bundle.model, window.moves(window.past_of(states), actions)
            following, rewards, chances = model.outcomes(states, actions, 1, generator)
            unknown = model.uncertainty(states, actions) if isinstance(model, ChangeModel) else None
            return following[:, 0], window.latest(following[:, 0]), rewards, 1 - chances[:, 0], unknown, None
        actions = window.moves(world.encoder.past_of(states), actions)
        forecast = world.forecast(states, actions)
        following, rows = world.following(states, forecast, 1, None)[0][:, 0], None
        rewards, going_on = world.reward_head.mean(forecast.reward)
        if not world.spec.has_latent_code:
            rows = world.decode(following)
            rewards = reward.imagined(world.decode(states), actions, rows) if reward else rewards
            rows = window.latest(rows)
        return following, rows, rewards, 1 - going_on, world.uncertainty(forecast), world.cost(forecast)


def encoded(bundle: ModelBundle, codec: Codec, at: States) -> Tensor:
    """The model's states. Where no mask was given, every action is legal."""
    assert bundle.encode is not None
    everything = torch.ones(len(at.observations), codec.spec.actions, dtype=torch.bool)
    legal = (everything if at.legal is None else at.legal) if codec.spec.masked else None
    return bundle.encode(at.observations, legal)


def paired(codec: Codec, at: States, batched: bool, action: Any) -> tuple[States, Tensor, bool]:
    """As many states as the learner's actions [B] or [B, n], and whether either was a batch."""
    actions, listed = codec.encode_actions(action)
    if batched and listed and len(actions) != len(at.states):
        raise UserError(
            f"There are {len(at.states)} observations and {len(actions)} actions. Give one for each."
        )
    rows, chosen = torch.broadcast_tensors(torch.arange(len(at.states)), torch.arange(len(actions)))
    return at.rows(rows), actions[chosen], batched or listed
