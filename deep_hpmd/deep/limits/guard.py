"""A predictive safety filter (Wabersich and Zeilinger, 2021) on the real actions of training."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from deep_hpmd.deep.limits.margins import Margins
from deep_hpmd.deep.model.fused import FusedStep
from deep_hpmd.hpmd.distributions import Categorical
from deep_hpmd.hpmd.factored import Family
from deep_hpmd.hpmd.streams import random_uniform


class Plans(NamedTuple):
    """P ways to go on. Where a plan `follows` the policy, its own action does not count."""

    actions: Tensor  # [H, P, ...]
    follows: Tensor  # [H, P]


class Guard:
    """It vouches for an action if some plan after it keeps the limits in the model, by the margin."""

    def __init__(self, margins: Margins, prior: Callable[[Tensor], Tensor], plans: Plans) -> None:
        """`prior` gives the policy's likeliest actions at latent states."""
        self.margins, self.prior, self.plans, self.world = margins, prior, plans, margins.world
        self._step, self._reachable = FusedStep(self.world), margins.reachable()
        self._kept, self._usual = margins.at_each_depth()[:, None], margins.usual_change()

    def __call__(
        self, row: Tensor, legal: Tensor | None, action: Tensor, fallback: Tensor | None, in_charge: bool
    ) -> tuple[Tensor, bool]:
        """For one row [1, W]: the action [1, ...] to take, and whether it is the controller's `fallback`.

        A controller that is `in_charge` has brought the plant here by itself. It is overruled only beyond a
        limit, or by a model that knows its step and vouches for another or sees it cross.
        """
        proposed, limits = [action] if fallback is None else [action, fallback], self.margins.limits
        first, danger, crossed, unknown = self._try(self.world.encode(row, legal), proposed, legal)
        if danger[0].min() <= 0:
            return action, False
        if fallback is not None:
            unsure = unknown[1, 0] > self.margins.settings.known or not (
                danger.min() <= 0 or crossed[1].all()
            )
            if danger[1].min() <= 0 or (in_charge and unsure and not limits.are_crossed(row[0])):
                return fallback, True
        if danger[-1].min() > 0 or not first.is_floating_point():
            return first[danger[-1].argmin(), None], False
        # A full retreat would take the plant far from where it is to work.
        distances = (first - action).square().sum(-1).masked_fill(danger[-1] > 0, torch.inf)
        return first[distances.argmin(), None], False

    def _try(self, state: Tensor, proposed: list[Tensor], legal: Tensor | None) -> tuple[Tensor, ...]:
        """Each plan after each of the proposed actions, and in the last row at once.

        Gives the plans' first actions [P, ...], and for those rows [R, P] how far in all the margin is
        entered, or else minus the least clearance; whether the limit itself is crossed; and the
        uncertainty of the first step.
        """
        world, margins, count = self.world, self.margins, self.plans.follows.shape[1]
        states, hidden = [state.expand((len(proposed) + 1) * count, -1)], []
        late = (torch.cat([x[:1], x[:-1]]) for x in self.plans)
        planned, follows = (
            torch.cat([y] * len(proposed) + [x], 1) for x, y in zip(self.plans, late, strict=True)
        )
        planned[0, :-count], follows[0, :-count] = (
            torch.cat(proposed).repeat_interleave(count, 0).to(planned),
            False,
        )
        if legal is not None:
            follows[0] |= ~legal[0, planned[0]]
        follows = follows.view(*follows.shape, *[1] * (planned.dim() - 2))
        for own, following_policy in zip(planned, follows, strict=True):
            actions = torch.where(following_policy, self.prior(states[-1]), own, out=own)
            following, last = self._step(states[-1], actions)
            states.append(following)
            hidden.append(last)
        values = margins.values(torch.stack(states))
        changes, unknown = values.diff(dim=0), world.leverage(torch.stack(hidden))[..., None]
        doubt = margins.settings.doubt * (unknown.square() * (changes.abs() + self._usual)).cumsum(0)
        excess = margins.limits.excess(values[1:])
        # A plan that ends on its way to a limit must have room to go on as long again.
        further = excess[-1] + len(changes) * (excess[-1] - margins.limits.excess(values[-2]))
        entered = torch.cat(
            [(excess + self._kept + doubt).maximum(self._reachable.excess(values[1:])), further[None]]
        ) / self._usual.clamp(min=1e-30)
        entered = entered.nan_to_num(1e30)  # a model that has failed vouches for nothing
        danger = entered.relu().sum((0, 2)) + entered.amax((0, 2)).clamp(max=0)
        return (
            planned[0, -count:],
            danger.view(-1, count),
            (excess > 0).any(-1).any(0).view(-1, count),
            unknown[0].view(-1, count),
        )


def simple_plans(
    family: Family, depth: int, basics: int, holds: tuple[int, ...], device: torch.device
) -> Plans:
    """The policy; and each basic action, held for ever, or for a while before the policy or rest."""
    generator, draws = torch.Generator(device).manual_seed(0), 32 * basics
    pi = family.from_outputs(torch.zeros(draws, family.width, device=device, dtype=torch.float32), None)
    if isinstance(family, Categorical):
        actions = family.sample(pi, generator)
    else:  # each number at a bound or in the middle
        noise = (3 * random_uniform(generator, draws, 1, family.numbers)).floor() - 1
        actions = family.sample(pi, generator, noise)
    actions = actions.unique(dim=0)
    actions = actions[
        torch.linspace(0, len(actions) - 1, min(basics, len(actions)), device=device).round().long()
    ]
    rests = actions.clone()
    if not isinstance(family, Categorical) and family.numbers:
        rests[:, -family.numbers :] = 0
    kinds = [(depth, False), *((hold, True) for hold in holds)]
    kinds += [] if rests.equal(actions) else [(hold, False) for hold in holds]
    planned, follows = (
        [actions[:1].expand(depth, *actions[:1].shape)],
        [torch.ones(depth, 1, device=device, dtype=torch.bool)],
    )
    for hold, then_follows in kinds:
        later = torch.arange(depth, device=device) >= hold
        planned.append(torch.stack([rests if x else actions for x in later]))
        follows.append((later & then_follows)[:, None].expand(-1, len(actions)))
    return Plans(torch.cat(planned, 1), torch.cat(follows, 1))
