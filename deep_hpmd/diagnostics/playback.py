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
from deep_hpmd.deep.model.heads import NEVER
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.hpmd.protocols import Policy


class Stretches(NamedTuple):
    """B runs of logged steps: episodes, or parts of longer ones."""

    firsts: Tensor  # their first rows
    lengths: Tensor
    horizons: Tensor  # the steps to play each for


class Played(NamedTuple):
    """In one model, over stretches that it was not fitted to."""

    lengths: Tensor  # [B], of their logged steps
    horizons: Tensor  # [B], the steps that were played
    gains: Tensor  # [B], in the sum of rewards
    uncertainty: float
    errors: Tensor  # [2]: the unexplained shares of the observations' changes, and of the rewards


def play_back(
    config: Config, task: TaskInfo, replay: Replay, policy: Policy, generator: torch.Generator
) -> list[Played]:
    """One for each model, or none if the logs are too short to share among them."""
    settings, count, played = config.verdict, config.verdict.models, []
    every = _stretches(replay, min(settings.longest, max(replay.size // (2 * count), 1)), settings.longest)
    if len(every.firsts) < 2 * count:
        return []
    briefly = changed(config, {"model.first_fit": settings.fits, "model.held_fits": 0})
    shares = torch.arange(len(every.firsts), device=replay.device) % count
    for share in range(count):
        world = build_model(Usage(briefly), Task(task), generator).world
        assert world is not None
        fitted = (shares == share).repeat_interleave(every.lengths)
        ModelFitter(world, replay.subset(fitted.nonzero()[:, 0]), config.surprise)(generator)
        others = _some(shares != share, settings.stretches, generator)
        chosen = Stretches(*(x[others] for x in every))
        errors = (
            ModelFitter(world, replay, config.surprise)
            .errors(_some(~fitted, settings.compared, generator))[0]
            .mean(0)
        )
        found = _play(world, task, replay, policy, chosen, generator)
        played.append(
            Played(chosen.lengths, chosen.horizons, *found, torch.stack([errors[:-1].mean(), errors[-1]]))
        )
    return played


def _stretches(replay: Replay, longest: int, unlimited: int) -> Stretches:
    """A task that ends may go on for `unlimited` steps under a better policy, unless its time limit shows."""
    places = torch.arange(replay.size, device=replay.device)
    firsts = places[replay.ages(places) % longest == 0]
    lengths = firsts.diff(append=places[-1:] + 1)
    ended = replay.steps.terminated[firsts + lengths - 1]
    limited = (~ended & (lengths == lengths.max())).sum() > 1
    return Stretches(firsts, lengths, lengths.where(~ended, lengths.max() if limited else unlimited))


def _some(among: Tensor, most: int, generator: torch.Generator) -> Tensor:
    places = among.nonzero()[:, 0]
    return places[torch.randperm(len(places), generator=generator, device=places.device)[:most]]


def _play(
    world: WorldModel,
    task: TaskInfo,
    replay: Replay,
    policy: Policy,
    stretches: Stretches,
    generator: torch.Generator,
) -> tuple[Tensor, float]:
    """The gains [B], and the model's mean uncertainty on the way."""
    firsts, lengths, horizons = stretches
    states, alive = world.encode(*replay.at(firsts)[1:]), torch.ones_like(firsts, dtype=torch.float64)
    gains, unknown = torch.zeros_like(alive), alive.new_zeros(2)
    for t in range(int(horizons.max())):
        logged, rows = t < lengths, firsts + lengths.clamp(max=t + 1) - 1
        missed, unpaid = _residuals(world, replay, rows)
        actions = policy.update.family.mode(policy(world.encoder.decode(states), world.legal(states)))
        forecast = world.forecast(states, actions)
        # The residuals take the place of the numbers' own noise. Categories are drawn.
        means = forecast.numbers[:, : world.encoder.numbers] + missed * logged[:, None]
        disturbed = forecast._replace(numbers=torch.cat([means, torch.full_like(means, NEVER)], -1))
        following = world.following(states, disturbed, 1, generator)[0][:, 0]
        rewards, going_on = world.reward_head.mean(forecast.reward)
        rewards = rewards + unpaid * logged
        if task.reward:
            rewards = task.reward.imagined(world.decode(states), actions, world.decode(following))
        alive = alive * (t < horizons)
        gains += alive * rewards - logged * replay.steps.reward[rows]
        unknown += torch.stack([world.uncertainty(forecast).double() @ alive, alive.sum()])
        states, alive = following, alive * going_on
        if t >= lengths.max() and alive.max() < 1e-6:
            break
    return gains, float(unknown[0] / unknown[1])


def _residuals(world: WorldModel, replay: Replay, rows: Tensor) -> tuple[Tensor, Tensor]:
    """What the model misses of the steps in rows [B]: of the scaled changes [B, N], and of the rewards."""
    steps, size = replay.steps, world.encoder.numbers
    states = world.encode(*replay.at(rows)[1:])
    forecast = world.forecast(states, steps.action[rows])
    legal = None if steps.next_legal is None else steps.next_legal[rows]
    real = world.encode(steps.next_observation[rows], legal)
    missed = world.numbers.scaled(states[:, :size], real[:, :size]) - forecast.numbers[:, :size]
    unpaid = steps.reward[rows] - world.reward_head.mean(forecast.reward)[0]
    return missed * ~steps.terminated[rows, None], unpaid
