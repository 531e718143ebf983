"""What can be known of a policy that was learned from logs and never tried."""

import torch
from torch import Tensor

from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.model import build_model
from deep_hpmd.assembly.task import Task, TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.config.usage import Usage
from deep_hpmd.data.replay import Replay
from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.fitting import ModelFitter
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.hpmd.protocols import Policy
from deep_hpmd.store.reading import Row

HELD_OUT = 5  # every such episode, or that part of the steps if there are fewer
MOST_STEPS, MOST_EPISODES, LONGEST = 4096, 100, 1000
_NUMBERS = 2**22  # in the observations that are read at once


def conclusions(config: Config, task: TaskInfo, parts: Parts, tried: bool) -> Row:
    """What the summary says of where a run's returns come from."""
    notes = ["Rewards and returns are those of your `reward` function."] if config.reward else []
    learner = parts.learner
    if tried or not (parts.replay and task.given_steps and learner.policy.iteration):
        return {"notes": notes}
    found = _estimates(config, task, parts.bundle.world, parts.replay, learner.policy)
    return {"estimates": found, "notes": notes + _described(found, task.codec.spec.numbers > 0)}


@torch.no_grad()
def _estimates(
    config: Config, task: TaskInfo, world: WorldModel | None, replay: Replay, policy: Policy
) -> Row:
    generator = torch.Generator(replay.device).manual_seed(config.seed)
    found = {"action_change": _action_change(task.codec.window, replay, policy, generator)}
    if world is None or world.spec.has_latent_code:
        return found
    return found | _held_out(config, task, replay, generator) | _returns(world, replay, policy, generator)


def _described(found: Row, continuous: bool) -> list[str]:
    change = found["action_change"]
    moved = f"by {change:.1%} of their range, on average" if continuous else f"in {change:.1%} of the steps"
    lines = [f"The policy has not been tried. Its actions differ from the logged ones {moved}."]
    if "held_out_error" in found:
        lines.append(
            f"A model fitted without {found['held_out_steps']:,} held-out steps leaves "
            f"{found['held_out_error']:.1%} of their changes unexplained, "
            f"and {found['held_out_reward_error']:.1%} of their rewards."
        )
    if "model_return" in found:
        lines.append(
            f"Estimate, in the model that it was trained on: a return of {found['model_return']:.4g}, "
            f"where the logs have {found['logged_return']:.4g}. Mean uncertainty: {found['uncertainty']:.2f}."
        )
    return lines


def _some(rows: Tensor, most: int, generator: torch.Generator) -> Tensor:
    return rows[torch.randperm(len(rows), generator=generator, device=rows.device)[:most]]


def _action_change(window: Window, replay: Replay, policy: Policy, generator: torch.Generator) -> float:
    rows = _some(replay.newest(replay.size), min(MOST_STEPS, _NUMBERS // replay.spec.width + 1), generator)
    _, observations, legal = replay.at(rows)
    both = policy.update.family.mode(policy(observations, legal)), replay.steps.action[rows]
    chosen, logged = (window.applied(window.past_of(observations), actions) for actions in both)
    if replay.spec.numbers:
        return float((chosen - logged)[:, replay.spec.options :].abs().mean() / 2)
    return float((chosen != logged).view(len(rows), -1).any(-1).float().mean())


def _held_out(config: Config, task: TaskInfo, replay: Replay, generator: torch.Generator) -> Row:
    """The errors of a second model, so that the run's own loses none of the logs."""
    rows = replay.newest(replay.size)
    episodes = replay.steps.last[rows].cumsum(0) - replay.steps.last[rows].long()
    held = episodes % HELD_OUT == HELD_OUT - 1
    if not held.any():
        held[len(rows) - len(rows) // HELD_OUT :] = True
    tested = _some(rows[held], MOST_STEPS, generator)
    moving = ~replay.steps.terminated[tested]
    if moving.sum() < 2:
        return {}
    world = build_model(Usage(config), Task(task), generator).world
    assert world is not None
    ModelFitter(world, replay.subset(rows[~held]))(generator)
    _, before, legal = replay.at(tested)
    states, after = world.encode(before, legal), replay.steps.next_observation[tested].to(before)
    forecast = world.forecast(states, replay.steps.action[tested])
    predicted = world.encoder.decode(world.following(states, forecast, 1, None)[0][:, 0])
    before, after, predicted = map(task.codec.window.latest, (before, after, predicted))
    errors = _unexplained((predicted - before)[moving], (after - before)[moving])
    categories = world.encoder.inputs.one_hot.columns
    errors[categories] = (predicted != after)[moving][:, categories].to(errors).mean(0)
    rewards = _unexplained(world.reward_head.mean(forecast.reward)[0], replay.steps.reward[tested])
    shares = {"held_out_error": float(errors.mean()), "held_out_reward_error": float(rewards)}
    return shares | {"held_out_steps": int(held.sum())}


def _unexplained(predicted: Tensor, real: Tensor) -> Tensor:
    """The mean squared error [...] of rows [B, ...], over their variance, or a floor if they are steady."""
    size = real.var(0, correction=0).maximum(1e-6 * real.square().mean(0))
    return (predicted - real).square().mean(0) / size.where(size > 0, 1)


def _returns(world: WorldModel, replay: Replay, policy: Policy, generator: torch.Generator) -> Row:
    """From the starts of logged episodes, for as long as each was, or as the longest if it terminated."""
    rows = replay.newest(replay.size)
    ends = replay.steps.last[rows].nonzero()[:, 0]
    lengths = ends.diff(prepend=ends.new_full((1,), -1))
    firsts, lengths = ends - lengths + 1, lengths.clamp(max=LONGEST)
    horizons = lengths.where(~replay.steps.terminated[rows[ends]], lengths.max())
    chosen = _some(torch.arange(len(ends), device=ends.device), MOST_EPISODES, generator)
    firsts, lengths, horizons = firsts[chosen], lengths[chosen], horizons[chosen]
    paid = torch.cat([replay.steps.reward.new_zeros(1), replay.steps.reward[rows].cumsum(0)])
    states = world.encode(*replay.at(rows[firsts])[1:])
    alive, sums = paid.new_ones(len(states)), paid.new_zeros(3)
    for t in range(int(horizons.max())):
        actions = policy.update.family.mode(policy(world.encoder.decode(states), world.legal(states)))
        forecast, alive = world.forecast(states, actions), alive * (t < horizons)
        rewards, going_on = world.reward_head.mean(forecast.reward)
        sums += torch.stack([rewards, world.uncertainty(forecast), torch.ones_like(rewards)]).double() @ alive
        states = world.following(states, forecast, 1, None if world.deterministic else generator)[0][:, 0]
        alive = alive * going_on
    return {
        "model_return": float(sums[0]) / len(states),
        "logged_return": float((paid[firsts + lengths] - paid[firsts]).mean()),
        "uncertainty": float(sums[1] / sums[2]),
    }
