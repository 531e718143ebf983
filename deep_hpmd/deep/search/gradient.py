"""The lookahead over continuous or factored actions: gradient ascent on the h - 1 after the first."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.deep.search.settings import GradientSettings
from deep_hpmd.hpmd.distributions import Gaussian
from deep_hpmd.hpmd.factored import Factored
from deep_hpmd.hpmd.keys import runs
from deep_hpmd.hpmd.protocols import Estimate, Leaf, Model

_PAIRS = 2048  # searched at once


@dataclass
class GradientLookahead:
    """A plan [h - 1, B, n] holds offsets to the prior's mode, so it still reacts to the state.

    Pairs in a row that have the same state share its plan. The plan is scored on fresh draws, so under
    chance it gains nothing from having seen the draws that it was made for.
    """

    model: Model
    leaf: Leaf
    family: Gaussian | Factored
    gamma: float
    h: int
    plans: int  # tried for each state, the prior's own included
    settings: GradientSettings

    saved = ()

    def __call__(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Estimate:
        sloped = self.model.differentiable and bool(self.family.numbers)
        # Options are compared by their values, so those of a state must meet the same chance.
        compared = isinstance(self.family, Factored) and not self.model.deterministic
        turns = math.gcd(*runs(states)[1].bincount().tolist()) if compared else 1
        size = max(_PAIRS // turns, 1) * turns
        with torch.inference_mode(False):  # which a planner's caller may be in
            parts = zip(states.clone().split(size), actions.clone().split(size), strict=True)
            found = [self._estimate(*part, turns, sloped, generator) for part in parts]
        values, slopes = map(torch.cat, zip(*found, strict=True))
        return Estimate(values, None, slopes[:, -self.family.numbers :] if sloped else None)

    def _estimate(
        self, states: Tensor, actions: Tensor, turns: int, sloped: bool, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Q_h [B] and its slopes [B, n]. Each `turns` pairs in a row are scored on the same draws."""
        first, owners = runs(states)
        centres = actions.new_zeros(int(first.sum()), actions.shape[1]).index_add_(0, owners, actions)
        plans = self._plan(states[first], centres / owners.bincount()[:, None], generator)[:, owners]
        start, columns = generator.get_state(), []
        with torch.set_grad_enabled(sloped):
            actions.requires_grad_(sloped)
            for j in range(turns):
                pairs = states[j::turns], actions[j::turns], plans[:, j::turns]
                columns.append(self._play(*pairs, generator.set_state(start))[0])
            values = torch.stack(columns, 1).flatten()
            slopes = torch.autograd.grad(values.sum(), actions)[0] if values.requires_grad else actions
        return values.detach(), slopes

    @torch.no_grad()
    def _plan(self, states: Tensor, actions: Tensor, generator: torch.Generator) -> Tensor:
        """Steps along the gradient, each kept only if it gains, sized by the secant (Barzilai-Borwein)."""
        plan = actions.new_zeros(self.h - 1, *actions.shape)
        if self.h == 1 or self.plans == 1:
            return plan
        seed, afterwards = torch.randint(2**62, (2,), generator=generator, device=generator.device).tolist()

        def play(offsets: Tensor) -> tuple[Tensor, Tensor]:
            """Every plan meets the same chance."""
            return self._play(states, actions, offsets, generator.manual_seed(seed))

        value, slope = self._score(play, plan, True)
        rate = self.settings.first_step / _size(slope)
        for left in reversed(range(self.plans - 1)):
            move = rate.minimum(self.settings.longest_step / _size(slope)) * slope
            reached, there = self._score(play, plan + move, left > 0)
            if left:
                bend = (move * (slope - there)).sum((0, 2), keepdim=True)
                rate = torch.where(bend > 0, move.square().sum((0, 2), keepdim=True) / bend, 2 * rate)
            gains = (reached > value)[:, None]
            plan, slope, value = plan + gains * move, there.where(gains, slope), value.maximum(reached)
        generator.manual_seed(afterwards)
        return plan

    def _score(
        self, play: Callable[[Tensor], tuple[Tensor, Tensor]], plan: Tensor, sloped: bool
    ) -> tuple[Tensor, Tensor]:
        """A plan's value [B], and if `sloped` its gradient."""
        if sloped and self.model.differentiable:
            with torch.enable_grad():
                value = play(plan := plan.clone().requires_grad_())[0]
                return value.detach(), torch.autograd.grad(value.sum(), plan)[0]
        (value, taken), slope = play(plan), torch.zeros_like(plan)
        # Inwards, as an action at its bound can only leave it.
        nudges = torch.where(taken > 0, -1, 1).to(taken) * self.settings.nudge
        nudges[..., : plan.shape[2] - self.family.numbers] = 1  # an option is taken, or not
        for t in range(len(plan) if sloped else 0):
            for i in range(plan.shape[2]):
                nudged = plan.clone()
                nudged[t, :, i] += nudges[t, :, i]
                slope[t, :, i] = (play(nudged)[0] - value) / nudges[t, :, i]
        return value, slope

    def _play(
        self, states: Tensor, actions: Tensor, plan: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The h rewards and the leaf value, summed [B], and the actions [h - 1, B, n] after the first."""
        total, discount, taken = plan.new_zeros(()), plan.new_ones(()), []
        for t in range(self.h):
            if t:
                actions = self.family.moved(self.leaf.prior(states), plan[t - 1], self.settings.inertia)
            following, rewards, chances = self.model.outcomes(states, actions, 1, generator)
            states, total, discount = (
                following[:, 0],
                total + discount * rewards,
                discount * self.gamma * chances[:, 0],
            )
            taken.append(actions.detach())
        return total + discount * self.leaf(states, generator), torch.stack(taken)[1:]


def _size(slope: Tensor) -> Tensor:
    """The root mean square [1, B, 1] of each plan's gradient."""
    return slope.double().square().mean((0, 2), keepdim=True).sqrt().float().clamp(min=1e-30)
