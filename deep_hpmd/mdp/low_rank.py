"""A linear MDP whose steps and features cost the same at any number of states."""

import copy
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.errors import check_size
from deep_hpmd.hpmd.protocols import FiniteMDP, Transition
from deep_hpmd.mdp.tabular import spread_states

SHARPNESS = 3.0  # an action aimed straight at a move makes it 98 times in 100
TURNS = (1, -3)  # of the dial along a rung, for the chances that psi shows and for the hidden ones
LURE = 0.3  # the reward of the bottom rung; the top one pays 1


class LinearMDP(FiniteMDP):
    """P(s'|s,a) = psi(s,a) . mu(s') and r(s,a) = psi(s,a) . w, on a ladder of `dim` rungs.

    A rung is a range of state numbers, and mu_j is uniform on rung j. An action moves a rung down,
    stays or moves a rung up, and psi(s,a) holds the chances of arriving on each rung. They turn
    smoothly with the position of s on its rung, so no two states are alike. Rewards fall on the way
    up and only the top rung pays well, which misleads a short-sighted policy.

    With probability `misspecification`, a move follows other chances that psi does not show.
    """

    deterministic = False

    def __init__(
        self, states: int = 1000, actions: int = 4, dim: int = 8, misspecification: float = 0.0, seed: int = 0
    ) -> None:
        check_size("The linear MDP's expectations", 3 * states * actions, "Lower `states` or `actions`.")
        self.n_states, self.n_actions, self.dim = states, actions, dim
        self.misspecification = misspecification
        self.reward_range = (0.0, 1.0)
        self.initial = torch.tensor(1 / states, dtype=torch.float64).expand(states)
        self.calls = 0
        rungs, generator = torch.arange(dim), torch.Generator().manual_seed(seed)
        self._edges = (torch.arange(dim + 1) * states + dim - 1) // dim  # [d + 1], where rungs begin
        self._arrivals = (rungs[:, None] + torch.tensor([-1, 0, 1])).clamp(0, dim - 1)  # [d, 3]
        self._w = torch.linspace(LURE, 0, dim, dtype=torch.float64).index_fill(0, rungs[-1], 1.0)
        self._phases = torch.rand(2, dim, dtype=torch.float64, generator=generator)  # shown, hidden

    def locate(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The rung of each state, and its position on the rung in [0, 1)."""
        height = (states.double() * self.dim).div_(self.n_states)
        return height.long(), height.frac()

    def features(self, states: Tensor) -> Tensor:
        """psi [B, A, d] of states [B]."""
        rungs, positions = self.locate(states[:, None])
        actions = torch.arange(self.n_actions, device=states.device)
        moves = self._aim(0, rungs, positions, actions).permute(1, 2, 0)
        psi = moves.new_zeros(len(states), self.n_actions, self.dim)
        return psi.scatter_add_(2, self._arrivals[rungs].expand_as(moves), moves)

    def step(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Transition:
        """One sample for each of states [B] and actions [B]: a rung, then a state on it."""
        self.calls += len(states)
        rungs, positions = self.locate(states)
        moves = self._moves(rungs, positions, actions)
        rewards = (moves * self._w[self._arrivals.T].index_select(1, rungs)).sum(0)
        which, where = torch.rand(2, len(states), dtype=moves.dtype, device=moves.device, generator=generator)
        rungs = (rungs - (which < moves[0]).long() + (which >= 1 - moves[2])).clamp_(0, self.dim - 1)
        offsets = (where * self._edges.diff().index_select(0, rungs)).long()
        return Transition(self._edges.index_select(0, rungs) + offsets, rewards, torch.ones_like(rewards))

    def sample(self, state: int, action: int, rng: np.random.Generator) -> tuple[int, float, bool]:
        """The next state, reward and termination of a single step, without the overhead of tensors."""
        rung, position = divmod(state * self.dim / self.n_states, 1)
        arrivals, edges = self._arrivals.numpy()[int(rung)], self._edges.numpy()
        turns = self._phases.numpy()[:, int(rung)] + np.multiply(TURNS, position) + action / self.n_actions
        weights = np.exp(SHARPNESS * np.cos(2 * np.pi * (turns[:, None] - np.arange(3) / 3)))
        moves = (np.array([1 - self.misspecification, self.misspecification]) / weights.sum(1)) @ weights
        arrival = arrivals[moves[:2].cumsum().searchsorted(rng.random())]
        return (
            int(rng.integers(*edges[arrival : arrival + 2])),
            float(moves @ self._w.numpy()[arrivals]),
            False,
        )

    def legal(self, states: Tensor) -> Tensor | None:
        return None

    def observe(self, states: Tensor) -> Tensor:
        return states.double()[:, None]

    def pool(self, size: int, generator: torch.Generator) -> Tensor:
        return spread_states(self.n_states, size, generator).to(self._w.device)

    def backup(self, values: Tensor, gamma: float) -> Tensor:
        """r + gamma P V [S, A] from V [S], which matters only through its mean on each rung."""
        means = torch.stack([part.mean() for part in self._by_rung(values)])
        return self._expect(self._w + gamma * means)

    def evaluate(self, policy: Tensor, gamma: float) -> Tensor:
        """V^pi [S] from probabilities [S, A], by a solve in d unknowns: the worth of reaching each rung."""
        parts = zip(self._by_rung(policy), self._table, strict=True)
        moves = torch.stack([table.flatten(1) @ pi.flatten() / len(pi) for pi, table in parts])
        chain = moves.new_zeros(self.dim, self.dim).scatter_add_(1, self._arrivals, moves)
        worth = torch.linalg.solve(torch.diag(torch.ones_like(self._w)) - gamma * chain, self._w)
        return (policy * self._expect(worth)).sum(1)

    def to(self, device: torch.device) -> "LinearMDP":
        """The same MDP on `device`, with no calls counted."""
        other = copy.copy(self)
        vars(other).update({name: x.to(device) for name, x in vars(self).items() if isinstance(x, Tensor)})
        vars(other).pop("_table", None)
        other.calls = 0
        return other

    def _aim(self, dial: int, rungs: Tensor, positions: Tensor, actions: Tensor) -> Tensor:
        """The chances [3, ...] of the three moves. Moves and actions are each evenly spaced on a dial."""
        turns = self._phases[dial][rungs] + TURNS[dial] * positions + actions.double() / self.n_actions
        weights = torch.stack([turns - move / 3 for move in range(3)])
        weights.mul_(2 * np.pi).cos_().mul_(SHARPNESS).exp_()
        return weights.div_(weights.sum(0))

    def _moves(self, rungs: Tensor, positions: Tensor, actions: Tensor) -> Tensor:
        """The true chances [3, ...] of going down, staying and going up."""
        shown = self._aim(0, rungs, positions, actions)
        if not self.misspecification:
            return shown
        return shown.lerp_(self._aim(1, rungs, positions, actions), self.misspecification)

    @cached_property
    def _table(self) -> list[Tensor]:
        """Each rung's moves [3, its states, A]. Only exact expectations need this O(S) memory."""
        states, actions = (torch.arange(n, device=self._w.device) for n in (self.n_states, self.n_actions))
        return [self._moves(*self.locate(part[:, None]), actions) for part in self._by_rung(states)]

    def _by_rung(self, rows: Tensor) -> tuple[Tensor, ...]:
        return rows.split(self._edges.diff().tolist())

    def _expect(self, worth: Tensor) -> Tensor:
        """The mean [S, A] of worth [d] over the rung that each pair arrives on."""
        parts = zip(worth[self._arrivals], self._table, strict=True)
        return torch.cat([torch.tensordot(near, table, dims=1) for near, table in parts])
