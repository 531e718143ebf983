"""What can be known of a policy that was learned from logs and never tried, and whether to return it.

- `verdict`: "better" if the logs are `excited` and the whole interval is above 0, else "not shown".
- `improvement`, `interval`: the last policy's gain in reward for each step, over the logged behaviour. A step
  after a termination pays 0.
- `excited`: whether the logged actions vary enough, beyond what the clone foretells, to show what others
  would do: by a fifteenth of the policy's departure from them. Under linear feedback, a set point that moves
  is enough.
- `action_change`, `clone_error`: how far the last policy's actions, and the clone's, are from the logged
  ones: the mean share of their range, or the share of choices that differ.
- `held_out_error`, `held_out_reward_error`: the unexplained share of the variance of an observation's change,
  and of the reward, on `held_out_steps` steps that a model was not fitted to.
- `logged_return`: the mean return of a logged episode.
- `uncertainty`: the models' mean uncertainty about the policy's steps.

Four new models are each fitted to a quarter of the logs, and play the policy from the starts of stretches of
the other quarters, for up to 500 steps. A model's errors there are played back as disturbances. The interval
is Student's at 95% for the models' mean, joined with 2.5 deviations of the chance in the stretches, and wider
by a fortieth of the rewards' mean deviation. Under linear feedback, two models are drawn from the posterior
of each of four halves of the logs: the low and the high actions, and the early and the late steps. Each plays
all the stretches. They share steps, so the interval takes 2.5 deviations of their spread.
"""

import copy
import math
from statistics import fmean, stdev

import torch
from scipy.special import stdtrit
from torch import Tensor

from deep_hpmd.assembly.learner import Parts
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config, VerdictSettings
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.policy.regularised import PriorRegularisedPolicy
from deep_hpmd.diagnostics.linear_playback import play_back_law
from deep_hpmd.diagnostics.playback import Played, play_back
from deep_hpmd.feedback.policy import LinearPolicy
from deep_hpmd.hpmd.protocols import Policy
from deep_hpmd.store.reading import Row

BETTER, NOT_SHOWN = "better", "not shown"
_NUMBERS = 2**22  # in the observations that are read at once


@torch.no_grad()
def conclusions(config: Config, task: TaskInfo, parts: Parts, tried: bool) -> Row:
    """What the summary says of where a run's returns come from."""
    notes = ["Rewards and returns are those of your `reward` function."] if config.reward else []
    policy, replay, world = parts.learner.policy, parts.replay, parts.bundle.world
    if tried or not (replay and task.given_steps and policy.iteration):
        return {"notes": notes}
    generator = torch.Generator(replay.device).manual_seed(config.seed)
    found = _departures(config, task, replay, policy, generator)
    found |= {"improvement": None, "interval": None}
    played, spreads = [], config.verdict.deviations
    if isinstance(policy, LinearPolicy):
        played = play_back_law(config.verdict, parts.bundle.model, replay, policy.gains, generator)
        found["excited"] = parts.bundle.model.excited
    elif world and not world.spec.has_latent_code:
        played, count = play_back(config, task, replay, policy, generator), config.verdict.models
        spreads = stdtrit(count - 1, 0.975) / count**0.5  # they share no steps, so their errors average out
    if played:
        found |= _gain(played, spreads, replay.steps.reward[: replay.size], config.verdict) | _logged(replay)
    shown = found["excited"] and found["interval"] and found["interval"][0] > 0
    found["verdict"] = BETTER if shown else NOT_SHOWN
    return {"estimates": found, "notes": notes + _described(found, task.spec.numbers > 0, policy.iteration)}


def _departures(
    config: Config, task: TaskInfo, replay: Replay, policy: Policy, generator: torch.Generator
) -> Row:
    """How far the policy's and the clone's actions are from the logged ones.

    The logs show what other actions do only where theirs vary beyond what the clone can foretell.
    """
    assert isinstance(policy, PriorRegularisedPolicy | LinearPolicy)
    (clone := copy.copy(policy)).recover(0, [])
    spec, window = replay.spec, task.codec.window
    most = min(config.verdict.compared, _NUMBERS // spec.width + 1)
    rows = torch.randperm(replay.size, generator=generator, device=replay.device)[:most]
    _, observations, legal = replay.at(rows)
    actions = [
        *(x.update.family.mode(x(observations, legal)) for x in (policy, clone)),
        replay.steps.action[rows],
    ]
    chosen, cloned, logged = (window.applied(window.past_of(observations), x) for x in actions)

    def distances(one: Tensor, other: Tensor) -> Tensor:
        if spec.numbers:
            return (one - other)[:, spec.options :].abs().mean(-1) / 2
        return (one != other).view(len(rows), -1).any(-1).float()

    missed = distances(cloned, logged)
    # A clone also errs at a few jumps of a controller, which are no variation.
    varied = missed.quantile(0.75) if spec.numbers else missed.mean()
    # A policy that hardly departs would otherwise pass on the clone's own rounding.
    departure = max(
        distances(chosen, cloned).mean(),
        config.verdict.least_departure * distances(logged, logged.roll(1, 0)).mean(),
    )
    return {
        "action_change": float(distances(chosen, logged).mean()),
        "clone_error": float(missed.mean()),
        "excited": bool(config.verdict.extrapolation * varied >= departure),
    }


def _gain(played: list[Played], spreads: float, rewards: Tensor, settings: VerdictSettings) -> Row:
    """The interval allows for so many `spreads` of the models, and for the chance in one's stretches."""
    gains = [float(x.gains.sum() / x.horizons.sum()) for x in played]
    chance = fmean(
        float((x.gains - gain * x.horizons).norm() / x.horizons.sum())
        for x, gain in zip(played, gains, strict=True)
    )
    gain, reach = fmean(gains), math.hypot(spreads * stdev(gains), settings.deviations * chance)
    reach += settings.resolution * float((rewards - rewards.mean()).abs().mean())
    changes, unpaid = torch.stack([x.errors for x in played]).mean(0).tolist()
    return {
        "improvement": gain,
        "interval": [gain - reach, gain + reach],
        "held_out_error": changes,
        "held_out_reward_error": unpaid,
        "held_out_steps": round(fmean(int(x.lengths.sum()) for x in played)),
        "uncertainty": fmean(x.uncertainty for x in played),
    }


def _logged(replay: Replay) -> Row:
    steps, size = replay.steps, replay.size
    return {"logged_return": float(steps.reward[:size].sum() / steps.last[:size].sum().clamp(min=1))}


def _described(found: Row, continuous: bool, last: int) -> list[str]:
    unit = "of their range" if continuous else "of the steps"
    lines = [
        f"The improved policy has not been tried. Its actions differ from the logged ones by "
        f"{found['action_change']:.1%} {unit}, and the clone's by {found['clone_error']:.2%}."
    ]
    if found["interval"]:
        lines.append(
            f"In models that it was not trained in, it gains {found['improvement']:.3g} a step over the logs "
            "({:.3g} to {:.3g}).".format(*found["interval"])
        )
    else:
        lines.append("Its gain cannot be estimated: that takes more steps, and a model that predicts them.")
    if not found["excited"]:
        lines.append(
            "The logs have too little excitation to tell: their actions follow from the readings, so they do "
            "not show what others would do. Log some steps with noise on the actions."
        )
    if found["verdict"] == BETTER:
        return [*lines, "Verdict: better. The run's policy is the improved one."]
    return [*lines, f"Verdict: not shown. The run's policy is the clone, and policy.at({last}) the other."]
