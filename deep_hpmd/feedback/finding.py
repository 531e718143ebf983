"""Whether some steps are those of loops that are held at set points, more finely than networks could."""

import itertools

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.data.setpoints import Setpoints
from deep_hpmd.data.window import Window
from deep_hpmd.deep.model.linear import ridge
from deep_hpmd.deep.nn.scaling import reciprocal
from deep_hpmd.feedback.loops import Loops
from deep_hpmd.feedback.settings import FeedbackSettings

_ROWS = 4096  # that the rewards are explained on


def find_loops(
    window: Window, replay: Replay, given: Setpoints | None, length: int | None, settings: FeedbackSettings
) -> Loops | None:
    """`length` is the window's, if that is fixed."""
    spec, rows = window.present, replay.newest(settings.most_steps)
    length = length or min(settings.longest, settings.widest // (window.step + 1 - window.marked))
    plain = spec.numbers == spec.actions and not (spec.image or any(spec.categories) or replay.has_ends)
    if not (plain and spec.continuous) or length < settings.least_lags + 2:
        return None
    before, after = (
        window.latest(x[rows]) for x in (replay.steps.observation, replay.steps.next_observation)
    )
    actions = window.applied(window.past_of(replay.steps.observation[rows]), replay.steps.action[rows])
    ages = replay.ages(rows)
    moves = actions.diff(dim=0)[ages[1:] > 0].abs()
    if ages.median() <= settings.least_lags or len(moves) < settings.fewest_steps:
        return None
    if not 0 < moves.mean(0).max() < settings.fine:
        return None
    if (actions.abs() >= 1).all(1).double().mean() > 0.5:  # a switch, which no linear law describes
        return None
    some, rewards = slice(None, None, len(rows) // _ROWS + 1), replay.steps.reward[rows]
    selection, targets = _candidates(before, after, rewards, given)
    # A reward may go by the set point from before a step or after it. Steps that move one are left out.
    moved = ((after != before)[some].double() @ (selection < 0).double()) > 0
    sizes = (after[some] @ selection - targets).abs()
    found = [(*_explained(sizes**x, rewards[some], moved, given, settings), x) for x in (1, 2)]
    left, chosen, weights, base, power = min(found, key=lambda x: x[0])
    if left > 1 - settings.explained:
        return None
    whole = (torch.tensor(x, device=replay.device) for x in (power, length))
    return Loops(selection[:, chosen], targets[chosen], weights, next(whole), base, next(whole))


def restarts_often(replay: Replay, settings: FeedbackSettings) -> bool:
    """Whether episodes have a short time limit. Those that gaps in a log make are of all lengths.

    Such a task is mostly start-ups, which are not linear, and networks learn those better from real steps.
    """
    ages = replay.ages(replay.newest(settings.most_steps))
    limit = replay.time_limit or (int(ages.max()) + 1) * int((ages == ages.max()).sum() > 1)
    return 0 < limit < settings.shortest_episode


def acts_linearly(window: Window, replay: Replay, settings: FeedbackSettings) -> bool:
    """Whether a linear law explains the moves, as it does a PID's, and not those that swing a pendulum up."""
    rows, spec = replay.newest(settings.most_steps), window.present
    places = (replay.ages(rows) >= 2).nonzero()[-_ROWS:, 0]
    if spec.numbers != spec.actions or spec.image or len(places) < settings.fewest_steps:
        return False
    seen, taken = replay.steps.observation, replay.steps.action
    recent = [rows[places - lag] for lag in range(3)]
    now, before = (window.applied(window.past_of(seen[x]), taken[x]).double() for x in recent[:2])
    inputs = torch.cat([window.latest(seen[x]) for x in recent], -1)
    inputs, moves = (x - x.mean(0) for x in (inputs, now - before))
    left = ridge(inputs * reciprocal(inputs.std(0)), moves)[1]
    rounding = (settings.fine / 4) ** 2
    return bool(left.sum() < (1 - settings.explained) * moves.var(0).sum() + rounding)


def _candidates(
    before: Tensor, after: Tensor, rewards: Tensor, given: Setpoints | None
) -> tuple[Tensor, Tensor]:
    """The `selection` [Q, C] and `targets` [C] of every error that a reward might go by."""
    each = torch.eye(before.shape[1]).to(before)
    if given:
        return each[:, given.readings] - each[:, given.wanted], each.new_zeros(len(given.readings))
    held = (after == before).double().mean(0) > 0.5
    still = (after == before).sum(0).tolist()
    pairs = [
        (i, j) for i, j in itertools.permutations(range(len(each)), 2) if held[j] and still[j] > still[i]
    ]
    # A set point that is not observed is where the best rewards are paid, if readings lie on both its sides.
    best = after[rewards.topk(len(rewards) // 100 + 1).indices].quantile(0.5, 0)
    inner = ((after > best).double().mean(0) - 0.5).abs() < 0.4
    selection = torch.cat([*((each[i] - each[j])[None] for i, j in pairs), each[inner]]).T
    return selection, torch.cat([each.new_zeros(len(pairs)), best[inner]])


def _explained(
    sizes: Tensor, rewards: Tensor, moved: Tensor, given: Setpoints | None, settings: FeedbackSettings
) -> tuple[float, list[int], Tensor, Tensor]:
    """The share of the rewards [N] that is left by the best few of sizes [N, C], those, their weights, and
    the reward where they are 0."""

    def fitted(chosen: list[int]) -> tuple[float, list[int], Tensor, Tensor]:
        kept = ~moved[:, chosen].any(1)
        x, y = -sizes[kept][:, chosen], rewards[kept]
        centred, spread = x - x.mean(0), (y - y.mean()).abs().mean()
        weights = torch.linalg.pinv(centred) @ (y - y.mean())
        left = (y - y.mean() - centred @ weights).abs().mean() / spread
        sound = bool((weights > 0).all() and spread > 0)
        return float(left) if sound else 1.0, chosen, weights, (y - x @ weights).mean()

    if given:
        return fitted(list(range(sizes.shape[1])))
    best: tuple[float, list[int], Tensor, Tensor] = 1.0, [], rewards, rewards
    while len(best[1]) < min(settings.most_loops, sizes.shape[1]) and best[0] > 1e-3:
        tried = [fitted([*best[1], i]) for i in range(sizes.shape[1]) if i not in best[1]]
        # Of two that do as well, the first has an observed set point, which may yet move.
        least = min(x[0] for x in tried)
        if least > 0.9 * best[0]:
            break
        best = next(x for x in tried if x[0] <= least + 0.01)
    return best
