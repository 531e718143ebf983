"""A policy's episodes in the run's model."""

from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.assembly.model import ModelBundle
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.hpmd.pairs import States
from deep_hpmd.trained.formats.program import Greedy
from deep_hpmd.trained.model import encoded


class Imagined(NamedTuple):
    """B rollouts of T steps."""

    rows: Tensor  # [T + 1, B, W]
    legal: Tensor | None  # [T + 1, B, A]
    reached: Tensor  # [T, B], the chance that the episode has not ended before a step
    rewards: Tensor  # [T, B]
    costs: Tensor  # [T, B], 0 without a `cost_limit`

    def visited(self) -> States:
        """The states that are likelier reached than not."""
        kept = self.reached > 0.5
        return States(
            rows := self.rows[:-1][kept], rows, None if self.legal is None else self.legal[:-1][kept]
        )


def imagine(
    bundle: ModelBundle, codec: Codec, act: Greedy, starts: States, length: int, seed: int
) -> Imagined:
    """With the model's noise, which is the same for each policy under one `seed`."""
    world, model, generator = bundle.world, bundle.model, torch.Generator().manual_seed(seed)
    states, going_on = encoded(bundle, codec, starts), torch.ones(len(starts.states), dtype=torch.float32)
    rows, masks, steps = [starts.observations], [starts.legal], []
    for _ in range(length):
        actions, costs = act(rows[-1], masks[-1]), None
        if world:  # `model` would charge for uncertainty and for limits too
            forecast = world.forecast(states, actions)
            states, costs = world.following(states, forecast, 1, generator)[0][:, 0], world.cost(forecast)
            rewards, chances = world.reward_head.mean(forecast.reward)
        else:
            states, rewards, chances = model.step(states, actions, generator)
        rows.append(world.decode(states) if world else states.to(rows[0]))
        masks.append(model.legal(states))
        steps.append((going_on, rewards, torch.zeros_like(rewards) if costs is None else costs))
        going_on = going_on * chances
    legal = None if starts.legal is None else torch.stack([x for x in masks if x is not None])
    return Imagined(torch.stack(rows), legal, *map(torch.stack, zip(*steps, strict=True)))
