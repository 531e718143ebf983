"""A policy's gain over logged behaviour, in models that it was not trained in.

A model's errors on the logs are played back as disturbances. The logged actions then earn the logged return
exactly, and the policy meets the same upsets, noise and set points.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.assembly.model import build_model
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.config.values import changed
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.model.fitting import ModelFitter
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.nn.scaling import LIMIT
from deep_hpmd.hpmd.protocols import Policy


class Played(NamedTuple):
    """In one model, over B stretches of the logs that it was not fitted to."""

    gains: Tensor  # [B], in the sum of rewards
    horizons: Tensor  # [B], the steps that they are over
    steps: int  # that were logged in them
    uncertainty: float
    errors: Tensor  # [2]: the unexplained shares of the observations' changes, and of the rewards


def stretches(replay: Replay, longest: int) -> Tensor:
    """For each row, the number [N] of its stretch: an episode, or a part of a longer one."""
    places = torch.arange(replay.size, device=replay.device)
    begins = torch.cat([places[:1] == 0, replay.steps.last[: replay.size - 1]])
    return ((places - (places * begins).cummax(0).values) % longest == 0).cumsum(0) - 1


def play_back(
    config: Config, task: TaskInfo, replay: Replay, policy: Policy, generator: torch.Generator
) -> list[Played]:
    """One for each model, or none if the logs are too short to share among them."""
    settings, count = config.verdict, config.verdict.models
    numbers = stretches(replay, min(settings.longest, max(replay.size // (2 * count), 1)))
    if int(numbers[-1]) + 1 < 2 * count:
        return []
    briefly = changed(config, {"model.first_fit": settings.fits, "model.held_fits": 0})
    lengths, played = numbers.bincount(), []
    firsts = lengths.cumsum(0) - lengths
    # A task that ends may go on for long under a better policy, unless its time limit shows.
    ended = replay.steps.terminated[firsts + lengths - 1]
    timed_out = lengths[~ended & (lengths == lengths.max())]
    horizons = lengths.where(~ended, lengths.max() if len(timed_out) > 1 else settings.longest)
    for share in range(count):
        world = build_model(Usage(briefly), Task(task), generator).world
        assert world is not None
        ModelFitter(world, replay.subset((numbers % count == share).nonzero()[:, 0]))(generator)
        others = torch.randperm(len(firsts), generator=generator, device=replay.device)
        others = others[others % count != share][: settings.stretches]
        played.append(
            _play(world, task, replay, policy, (firsts[others], lengths[others], horizons[others]), generator)
        )
    return played


def _play(
    world: WorldModel,
    task: TaskInfo,
    replay: Replay,
    policy: Policy,
    chosen: tuple[Tensor, Tensor, Tensor],
    generator: torch.Generator,
) -> Played:
    """`chosen` are the stretches' first rows, their lengths, and how long to play each."""
    (firsts, lengths, horizons), encoder, size = chosen, world.encoder, world.encoder.numbers
    states = world.encode(*replay.at(firsts)[1:])
    alive, gains = (states.new_full((len(states),), x, dtype=torch.float64) for x in (1, 0))
    unknown, squares = alive.new_zeros(2), alive.new_zeros(3)

    def paid(now: Tensor, actions: Tensor, following: Tensor, mean: Tensor) -> Tensor:
        return (
            task.reward.imagined(world.decode(now), actions, world.decode(following)) if task.reward else mean
        )

    for t in range(int(horizons.max())):
        logged, rows = t < lengths, firsts + lengths.clamp(max=t + 1) - 1
        real, missed, unpaid = _residuals(world, replay, rows)
        moving = logged & ~replay.steps.terminated[rows]
        errors = (missed[:, :size] / world.numbers.scale).square()
        errors = torch.cat(
            [
                errors,
                *(
                    x.abs().sum(-1, keepdim=True) / 2
                    for x in missed[:, size:].split(world.categories.sizes, -1)
                    if x.numel()
                ),
            ],
            -1,
        )
        squares += torch.stack([errors[moving].mean(-1).sum(), unpaid[logged].square().sum(), logged.sum()])

        actions = policy.update.family.mode(policy(encoder.decode(states), world.legal(states)))
        forecast = world.forecast(states, actions)
        variables = [
            (
                world.numbers.mean(forecast.numbers, states[:, :size]) + missed[:, :size] * moving[:, None]
            ).clamp(-LIMIT, LIMIT)
        ]
        variables += (
            [world.categories.draw(forecast.categories, 1, generator)[0][:, 0]]
            if world.categories.width
            else []
        )
        following = encoder.embed(
            world.trainer.average, encoder.after(states, forecast.actions, torch.cat(variables, -1))
        )
        rewards, going_on = world.reward_head.mean(forecast.reward)
        rewards = paid(states, actions, following, rewards + unpaid * logged)
        alive = alive * (t < horizons)
        gains += alive * rewards - real * logged
        unknown += torch.stack([world.uncertainty(forecast).double() @ alive, alive.sum()])
        states, alive = following, alive * going_on
        if t >= lengths.max() and alive.max() < 1e-6:
            break
    spread = float(replay.steps.reward[: replay.size].var(correction=0)) or 1.0
    return Played(
        gains,
        horizons,
        int(lengths.sum()),
        float(unknown[0] / unknown[1]),
        squares[:2] / squares[2] / squares.new_tensor([1, spread]),
    )


def _residuals(world: WorldModel, replay: Replay, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of the steps in rows [B]: the rewards, and the model's errors in the variables [B, V] and in those."""
    steps, variables = replay.steps, world.encoder.variables
    states = world.encode(*replay.at(rows)[1:])
    forecast = world.forecast(states, steps.action[rows])
    real = world.encode(
        steps.next_observation[rows], None if steps.next_legal is None else steps.next_legal[rows]
    )
    missed = real[:, :variables] - world.following(states, forecast, 1, None)[0][:, 0, :variables]
    return steps.reward[rows], missed, steps.reward[rows] - world.reward_head.mean(forecast.reward)[0]
