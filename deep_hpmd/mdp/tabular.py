"""A finite MDP held as the list of outcomes of every state-action pair."""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.protocols import FiniteMDP, Outcomes, Transition
from deep_hpmd.hpmd.streams import numpy_generator
from deep_hpmd.mdp.arrays import numbers, read_rewards, read_transitions
from deep_hpmd.mdp.chain import BITS, Chain, random_bits
from deep_hpmd.mdp.solve import solve

ROUNDING = 1e-5  # how far from 1 probabilities may sum: enough for float32
BLOCK = 32_768  # samples drawn together on a CPU: larger temporaries cost more in page faults than in work
NARROW = 8  # outcomes of a pair up to which draws are quicker to count than to list


class TabularMDP(FiniteMDP):
    """A finite MDP in float64, to pass to `train`. Its observations are state numbers.

    Rewards and costs for each transition are averaged, and the environment gives a pair's cost as
    `info["cost"]`. With as many actions as states, an array is read as [S, A, S], and a list as one matrix
    for each action. If they are dense, a warning says so. An .npz file holds dense arrays under the
    arguments' names, and takes the layout as `env.kwargs.layout`.

    Args:
        transitions: Probabilities [S, A, S], [A, S, S], a list of one dense or sparse [S, S] for each action,
            or SciPy sparse [S*A, S] with (s, a) in row s*A + a.
        rewards: [S, A], or [S], or one for each transition, laid out as those are. -inf forbids an action.
        costs: For `cost_limit`, in any layout that rewards may have.
        initial: The distribution of the first state [S]; uniform by default.
        legal: The actions that each state allows [S, A]; all by default. The others' rows may be empty.
        layout: "SAS" or "ASS", the order of the axes, where the shape does not show it.
    """

    costs: np.ndarray | None = None  # [S, A], the mean of each pair

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        *,
        costs: Any = None,
        initial: Any = None,
        legal: Any = None,
        layout: str | None = None,
    ) -> None:
        table, layout = read_transitions(transitions, layout)
        rewards = read_rewards(rewards, table, layout)
        if not (allowed := rewards != -np.inf).all():
            legal = allowed if legal is None else allowed & _legal(legal, rewards.shape)
        pairs = table.row
        chances = np.where(allowed.ravel()[pairs], table.data, 0)
        self._fill(
            rewards.shape, [pairs, chances, table.col, rewards.ravel()[pairs], False, 0.0], initial, legal
        )
        if costs is not None:
            self.costs = _checked_costs(read_rewards(costs, table, layout, "costs"), self._legal)

    @classmethod
    def _from_outcomes(
        cls,
        shape: tuple[int, int],
        pairs: Any,
        chances: Any,
        targets: Any,
        rewards: Any,
        terminated: Any,
        *,
        noise: Any = 0.0,
        initial: Any = None,
        legal: Any = None,
    ) -> "TabularMDP":
        """The MDP of `shape` (S, A) in which pair s*A + a leads, with some chance, to a target state.

        The columns are broadcast together. `noise` is the deviation of Gaussian noise on the reward.
        """
        mdp = cls.__new__(cls)
        mdp._fill(shape, [pairs, chances, targets, rewards, terminated, noise], initial, legal)
        return mdp

    def _fill(self, shape: tuple[int, int], columns: list[Any], initial: Any, legal: Any) -> None:
        S, A = self.n_states, self.n_actions = shape
        self.calls = 0
        self.initial = torch.from_numpy(_initial(initial, S))
        self._legal = None if legal is None else torch.from_numpy(_legal(legal, shape))

        columns = [column.ravel() for column in np.broadcast_arrays(*columns)]
        columns = [column[columns[1] != 0] for column in columns]
        if self._legal is not None:  # an illegal pair with no outcome stays where it is
            idle = np.setdiff1d(np.flatnonzero(~self._legal.numpy()), columns[0])
            stays = np.broadcast_arrays(idle, 1.0, idle // A, 0.0, False, 0.0)
            columns = [np.concatenate(both) for both in zip(columns, stays, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        kinds = (np.int64, float, np.int64, float, bool, float)
        pairs, chances, targets, rewards, ends, noise = (
            column[order].astype(kind, copy=False) for column, kind in zip(columns, kinds, strict=True)
        )
        chances = _checked_chances(shape, pairs, chances, targets, rewards)

        self._rows = np.searchsorted(pairs, np.arange(S * A + 1))
        self._chances, self._widest = chances, np.diff(self._rows).max()
        self._outcomes = (targets, rewards, 1.0 - ends)
        self._noise = noise if noise.any() else None
        self._P = sparse.csr_array((chances * ~ends, targets, self._rows), shape=(S * A, S))
        self._r = np.bincount(pairs, chances * rewards)
        self.n_outcomes = len(chances)
        jumps = targets - pairs // A
        self._reach, self._onward = int(np.abs(jumps).max()), bool((jumps[~ends] >= 0).all())
        paid = np.append(self._r, 0.0) if ends.any() else self._r
        self.reward_range = (float(paid.min()), float(paid.max()))
        self.deterministic = bool(self._widest == 1) and self._noise is None

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        """One sample for each of states [B] and actions [B], at a cost that no row's length changes."""
        self.calls += len(states)
        out = Transition(*(_empty(len(states), column) for column in self._columns[:3]))
        block = BLOCK if states.is_cpu else len(states) + 1
        for start in range(0, len(states), block):
            part = slice(start, start + block)
            index = self._draw(torch.add(actions[part], states[part], alpha=self.n_actions), generator)
            for column, result in zip(self._columns[:3], out, strict=True):
                torch.index_select(column, 0, index, out=result[part])
            if self._noise is not None:  # normal draws are slow, and few outcomes need one
                is_noisy, deviations = self._columns[3:]
                noisy = is_noisy.index_select(0, index).nonzero()[:, 0]
                noise = torch.normal(0.0, deviations[index[noisy]], generator=generator)
                out.rewards[part].index_add_(0, noisy, noise)
        return out

    def tally(self, states: Tensor, actions: Tensor, samples: int, generator: torch.Generator) -> Outcomes:
        """`samples` draws for each of B pairs, equal ones counted together where that saves time."""
        if self.deterministic or self._widest > min(NARROW, samples) or not states.is_cpu:
            return self.outcomes(states, actions, samples, generator)
        self.calls += samples * len(states)
        rng, pairs = numpy_generator(generator), states.numpy() * self.n_actions + actions.numpy()
        cuts, targets, rewards, goes_on, *noise = (table.take(pairs, axis=1) for table in self._padded)
        shares, rows = np.zeros(targets.shape), max(4 * BLOCK // max(len(pairs), 1), 1)
        for start in range(0, samples, rows):
            count = min(rows, samples - start)
            bits = random_bits(count * len(pairs), rng).reshape(count, -1)
            for share, cut in zip(shares[:-1], cuts, strict=True):
                share += (bits <= cut).sum(0, dtype=np.int32)
        shares[-1] = samples
        shares[1:] -= shares[:-1].copy()
        shares /= samples
        means = (shares * rewards).sum(0)
        if noise:  # the mean of normal draws is normal
            variances = (shares * noise[0] ** 2).sum(0) / samples
            some = (variances > 0).nonzero()[0]
            means[some] += np.sqrt(variances[some]) * rng.standard_normal(len(some))
        return Outcomes(*map(torch.from_numpy, (targets.T, means, (shares * goes_on).T)))

    def under(self, policy: Tensor) -> Chain:
        """The Markov chain of probabilities [S, A], for rollouts. Whoever runs them adds to `calls`."""
        chances = self._chances * np.repeat(policy.numpy(force=True).ravel(), np.diff(self._rows))
        kept = np.flatnonzero(chances)
        rows = np.searchsorted(kept, self._rows[:: self.n_actions])
        cuts, choices = _alias_tables(chances[kept], rows)
        targets, rewards, discounts = (column[kept[choices]] for column in self._outcomes)
        noise = np.zeros(len(choices)) if self._noise is None else self._noise[kept[choices]]
        return Chain(rows, cuts, targets, rewards, discounts > 0, noise)

    def sample(self, state: int, action: int, rng: np.random.Generator) -> tuple[int, float, bool]:
        """The next state, reward and termination of a single step, without the overhead of tensors."""
        pair = state * self.n_actions + action
        index, last = self._rows[pair], self._rows[pair + 1] - 1
        if last > index:
            index += self._chances[index:last].cumsum().searchsorted(rng.random(), side="right")
        target, reward, discount = (column[index] for column in self._outcomes)
        if self._noise is not None:
            reward = rng.normal(reward, self._noise[index])
        return int(target), float(reward), not discount

    def legal(self, states: Tensor) -> Tensor | None:
        return None if self._legal is None else self._legal[states]

    def observe(self, states: Tensor) -> Tensor:
        return states.double()[:, None]

    def pool(self, size: int, generator: torch.Generator) -> Tensor:
        return spread_states(self.n_states, size, generator).to(self.initial.device)

    def backup(self, values: Tensor, gamma: float) -> Tensor:
        """r + gamma P V [S, A] from V [S]: the paper's operator J."""
        q = self._r + gamma * (self._P @ values.numpy(force=True))
        return torch.from_numpy(q.reshape(self.n_states, self.n_actions)).to(values.device)

    def evaluate(self, policy: Tensor, gamma: float) -> Tensor:
        """V^pi [S] from probabilities [S, A]: the solution of (I - gamma P^pi) V = r^pi."""
        S, A = self.n_states, self.n_actions
        weights = policy.numpy(force=True).ravel()
        average = sparse.csr_array((weights, np.arange(S * A), np.arange(S + 1) * A), shape=(S, S * A))
        system = sparse.eye_array(S, format="csr") - gamma * (average @ self._P)
        values = solve(system, average @ self._r, self._reach, self._onward)
        return torch.from_numpy(values).to(policy.device)

    def to(self, device: torch.device) -> "TabularMDP":
        """The same MDP, sampled on `device`, with no calls counted. Expectations stay with SciPy."""
        other = copy.copy(self)
        other.calls, other.initial = 0, self.initial.to(device)
        other._legal = None if self._legal is None else self._legal.to(device)
        if other.initial.device != self.initial.device:
            for cached in ("_lookups", "_columns"):
                vars(other).pop(cached, None)
        return other

    def paying(self, rewards: np.ndarray) -> "TabularMDP":
        """The same moves with other rewards [S, A], and no calls counted."""
        other = self.to(self.initial.device)
        other._pay(rewards)
        return other

    def _pay(self, rewards: np.ndarray) -> None:
        """Change the rewards to [S, A], and nothing that a copy shares."""
        (targets, _, discounts), self._r = self._outcomes, rewards.ravel()
        self._outcomes = (targets, np.repeat(self._r, np.diff(self._rows)), discounts)
        paid = self._r if discounts.all() else np.append(self._r, 0.0)
        self.reward_range = (float(paid.min()), float(paid.max()))
        for cached in ("_padded", "_columns"):
            vars(self).pop(cached, None)

    def _draw(self, pairs: Tensor, generator: torch.Generator) -> Tensor:
        """The number of a random outcome of each of pairs [B]."""
        if self._widest == 1:
            return pairs
        bits = torch.empty_like(pairs, dtype=torch.int32).random_(generator=generator)
        if self._widest == 2:  # a coin is half the work of an alias table
            starts, cuts = self._lookups
            return starts.index_select(0, pairs).add_(bits.gt_(cuts.index_select(0, pairs)))
        starts, counts, cuts, choices = self._lookups
        points = counts.index_select(0, pairs).mul_(bits).add_(starts.index_select(0, pairs))
        slots = points >> BITS
        return choices.index_select(0, points.ge_(cuts.index_select(0, slots)).add_(slots, alpha=2))

    @cached_property
    def _lookups(self) -> list[Tensor]:
        starts = self._rows[:-1]
        if self._widest == 2:
            tables = [starts, (np.ceil(self._chances[starts] * 2.0**BITS) - 1).astype(np.int32)]
        else:
            tables = [starts << BITS, np.diff(self._rows), *_alias_tables(self._chances, self._rows)]
        return [torch.from_numpy(table).to(self.initial.device) for table in tables]

    @cached_property
    def _padded(self) -> list[np.ndarray]:
        """The last bits [C - 1, S*A] that mean each outcome or an earlier one, and the outcomes [C, S*A]."""
        places = self._rows[:-1] + np.arange(self._widest)[:, None]
        last, places = places >= self._rows[1:] - 1, np.minimum(places, self._rows[1:] - 1)
        totals = np.where(last, 1.0, self._chances[places].cumsum(0).clip(max=1))
        columns = self._outcomes if self._noise is None else (*self._outcomes, self._noise)
        return [(np.ceil(totals[:-1] * 2.0**BITS) - 1).astype(np.int32), *(x[places] for x in columns)]

    @cached_property
    def _columns(self) -> list[Tensor]:
        noise = () if self._noise is None else (self._noise > 0, self._noise)
        return [torch.from_numpy(column).to(self.initial.device) for column in (*self._outcomes, *noise)]


def spread_states(n_states: int, size: int, generator: torch.Generator) -> Tensor:
    """Every state if `size` allows, else one drawn from each of `size` equal ranges, in O(size) memory."""
    if n_states <= size:
        return torch.arange(n_states, device=generator.device)
    edges = torch.arange(size + 1, device=generator.device) * n_states // size
    return edges[:-1] + torch.randint(2**62, (size,), generator=generator, device=edges.device) % edges.diff()


def _empty(size: int, like: Tensor) -> Tensor:
    """On a CPU it comes from NumPy, whose huge pages make large batches a third faster."""
    return torch.from_numpy(np.empty(size, like.numpy().dtype)) if like.is_cpu else like.new_empty(size)


def _alias_tables(chances: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walker's alias tables for all rows at once, in integers so that no rounding crosses between rows.

    Outcome i owns the slot [i, i + 1) * 2^BITS. A point in it means choices[2i] if it is below
    cuts[i], and otherwise choices[2i + 1].
    """
    full, counts, own = 1 << BITS, np.diff(rows), np.arange(len(chances))
    mass = (chances * np.repeat(counts, counts) * full).astype(np.int64)
    peaks = own[mass == np.repeat(np.maximum.reduceat(mass, rows[:-1]), counts)]
    mass[peaks[np.searchsorted(peaks, rows[:-1])]] += counts * full - np.add.reduceat(mass, rows[:-1])
    # Light slots are topped up in order by the heavy ones; one that gives too much is topped up by the next.
    light, heavy = own[mass < full], own[mass > full]
    taken, spare = np.append(0, np.cumsum(full - mass[light])), np.cumsum(mass[heavy] - full)
    alias = own.copy()
    alias[light] = heavy[np.searchsorted(spare, taken[:-1], side="right")]
    alias[heavy[:-1]] = heavy[1:]
    mass[heavy] = full - (taken[np.searchsorted(taken, spare)] - spare)
    return own * full + mass, np.stack([own, alias], axis=1).ravel()


def _initial(given: Any, n_states: int) -> np.ndarray:
    initial = np.full(n_states, 1 / n_states) if given is None else numbers("initial", given).astype(float)
    if initial.shape != (n_states,):
        raise UserError(
            f"initial has shape {initial.shape}. Give one probability for each of {n_states} states."
        )
    if not (initial.min() >= 0 and abs(initial.sum() - 1) <= ROUNDING):
        raise UserError(
            f"initial sums to {initial.sum():.6g} and its least entry is {initial.min():.6g}. "
            "Give probabilities that sum to 1."
        )
    return initial / initial.sum()


def _legal(given: Any, shape: tuple[int, int]) -> np.ndarray:
    legal = numbers("legal", given)
    if legal.shape != shape or not np.isin(legal, (0, 1)).all():
        raise UserError(
            f"legal is not a table of booleans of shape {shape}. Give one for each state and action."
        )
    if not legal.any(axis=1).all():
        raise UserError(f"State {legal.any(axis=1).argmin()} has no legal action. Allow at least one.")
    return legal.astype(bool)


def _checked_costs(costs: np.ndarray, legal: Tensor | None) -> np.ndarray:
    """Costs [S, A], with 0 for whatever was given for an illegal action."""
    costs = costs if legal is None else np.where(legal.numpy(), costs, 0.0)
    for state, action in np.argwhere(~np.isfinite(costs)):
        raise UserError(
            f"At state {state}, action {action}, the cost is {costs[state, action]}. "
            "Give finite costs, and forbid an action with `legal`."
        )
    return costs


def _checked_chances(
    shape: tuple[int, int], pairs: np.ndarray, chances: np.ndarray, targets: np.ndarray, rewards: np.ndarray
) -> np.ndarray:
    """The chances without their rounding error. A fault is refused with its state and action."""
    S, A = shape
    totals = np.bincount(pairs, chances, minlength=S * A)
    for owners, values, valid, fault in (
        (pairs, chances, chances >= 0, "a transition has probability {}. Give numbers from 0 to 1."),
        (
            range(S * A),
            totals,
            abs(totals - 1) <= ROUNDING,
            "probabilities sum to {:.6g}. They must sum to 1.",
        ),
        (
            pairs,
            targets,
            (targets >= 0) & (targets < S),
            f"the next state is {{}}. States run from 0 to {S - 1}.",
        ),
        (pairs, rewards, np.isfinite(rewards), "the reward is {}. Give finite rewards."),
    ):
        if not valid.all():
            state, action = divmod(owners[valid.argmin()], A)
            raise UserError(f"At state {state}, action {action}, " + fault.format(values[valid.argmin()]))
    return chances / totals[pairs]
