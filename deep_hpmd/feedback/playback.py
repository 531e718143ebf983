"""Linear laws in linear models, under the upsets of real steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.feedback.loops import Layout


class Observed(NamedTuple):
    """Real steps, with any leading axes."""

    pairs: Tensor  # [..., A + d]
    changes: Tensor  # [..., Q]
    actions: Tensor  # [..., A], the plant's


def observed(layout: Layout, replay: Replay, rows: Tensor) -> Observed:
    window, steps, flat = layout.window, replay.steps, rows.flatten()
    before, actions = steps.observation[flat], steps.action[flat].double()
    changes = window.latest(steps.next_observation[flat]) - window.latest(before)
    found = layout.pairs(before, actions), changes, window.applied(window.past_of(before), actions)
    return Observed(*(x.unflatten(0, rows.shape) for x in found))


def explicable(layout: Layout, replay: Replay, most: int) -> tuple[Tensor, Tensor]:
    """Of the `most` newest rows, those whose past is known; and a pair's ages, with -1 beyond that past.

    What went before an episode is unknown. Short episodes allow few lags, or too few rows would be left.
    """
    rows = replay.newest(most)
    ages = replay.ages(rows)
    lags = min(layout.lags, max(int(ages.median()) - 1, 1))
    return rows[ages > lags], layout.ages().masked_fill(layout.ages() > lags, -1)


def play(
    layout: Layout, laws: Tensor, models: Tensor, upsets: Tensor, real: Observed, inside: Tensor
) -> tuple[Tensor, Tensor]:
    """The summed costs [M, L, S] and the summed sizes of the moves [M, L, S, A] over S stretches [T, S].

    `laws` [L, d, A] give moves, and `models` [M, A + d, Q] the changes, to which `upsets` [M, T, S, Q] add.
    Only steps that are `inside` count.
    """
    count, shape = layout.actions, (len(models), len(laws), inside.shape[1])
    layout = layout.reaching(laws, models)
    laws, models = laws[:, : layout.width], models[:, : count + layout.width]
    states = real.pairs[0, :, count : count + layout.width].expand(*shape, -1)
    actions = (real.actions[0] - real.pairs[0, :, :count]).expand(*shape, -1)
    rates = layout.window.largest_moves().to(laws)
    both = torch.cat(
        [laws.expand(shape[0], -1, -1, -1), models[:, None, count:].expand(-1, shape[1], -1, -1)], -1
    )
    errors, moved = [], []
    for upset in upsets.unbind(1):
        wanted, drift = (states @ both).tensor_split([count], -1)
        moves = (actions + wanted.clamp(-rates, rates)).clamp(-1, 1) - actions
        changes = drift + moves @ models[:, None, :count] + upset[:, None]
        states, actions = layout.advance(states, moves, changes), actions + moves
        errors.append(states[..., : layout.count].clone())
        moved.append(moves)
    counted = inside[:, None, None]
    # A model that has run away has shown a law to be bad, however far it has run.
    costs = layout.loops.costs(torch.stack(errors)).nan_to_num(1e100).clamp(max=1e100)
    travel = torch.stack(moved).abs().nan_to_num(2)
    return costs.where(counted, 0).sum(0), travel.where(counted[..., None], 0).sum(0)


def stretches(
    replay: Replay, rows: Tensor, longest: int, most: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Up to `most` runs of the steps in `rows` [N]: rows [T, S], and which count."""
    places = (replay.ages(rows) % longest == 0).nonzero()[:, 0]
    lengths = places.diff(append=places.new_tensor([len(rows)]))
    chosen = torch.multinomial(lengths.double(), min(most, len(places)), generator=generator)
    times = torch.arange(int(lengths[chosen].max()), device=rows.device)[:, None]
    return rows[(places[chosen] + times).clamp(max=len(rows) - 1)], times < lengths[chosen]
