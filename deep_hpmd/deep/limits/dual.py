"""The dual step in the learned model: a price rises while the policy breaks its limit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.limits.margins import Margins
from deep_hpmd.deep.limits.prices import Prices
from deep_hpmd.deep.limits.settings import PriceSettings
from deep_hpmd.deep.model.world import Forecast


@dataclass
class DualStep:
    prices: Prices
    replay: Replay
    act: Callable[[Tensor], Tensor]  # the policy's likeliest actions at latent states
    cost_limit: float | None
    gamma: float  # of the costs in an episode
    given: int  # steps of replay that the run did not take
    settings: PriceSettings
    for_limits: float = 0.0  # lambda, in the units of `settings`
    for_costs: float = 0.0

    saved = ("prices", "for_limits", "for_costs")

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        unit, metrics = _deviation(self.replay.steps.reward[: self.replay.size]), dict[str, float]()
        if self.prices.margins:
            metrics |= self._price_limits(self.prices.margins, unit, generator)
        if self.cost_limit is not None:
            metrics |= self._price_costs(self.cost_limit, unit, generator)
        return metrics

    def _price_limits(self, margins: Margins, unit: float, generator: torch.Generator) -> dict[str, float]:
        """The guard keeps real steps from showing a crossing, so the policy is tried in the model."""
        settings, kept = self.settings, margins.at_each_depth()
        widths = kept[: margins.settings.certain_steps][-1] + settings.clearance * margins.deviations()
        self.prices.widths = widths = widths.minimum(margins.room()).clamp(min=1e-30)
        states = self._states(self.replay.sample(settings.rollouts, generator))
        path = torch.stack([states, *(x for x, _ in self._rollouts(states, len(kept), None))])
        near = (margins.limits.excess(margins.values(path)) > -widths / 2).any(-1)
        share = float((near.any(0) & ~near[0]).float().mean())
        wanted = self.for_limits * (settings.growth if share else settings.decay)
        self.for_limits = min(max(wanted, settings.least), settings.most)
        self.prices.of_limits = unit * self.for_limits
        return {
            "limits/price": self.prices.of_limits,
            "limits/imagined_crossings": share,
            "limits/margin": float(kept.max()),
        }

    def _price_costs(self, limit: float, unit: float, generator: torch.Generator) -> dict[str, float]:
        replay, settings, trust = self.replay, self.settings, self.prices.world.trust
        rows = replay.newest(replay.size)
        rows = rows[replay.is_real(rows)]
        firsts = torch.cat([rows.new_zeros(1), replay.steps.last[rows[:-1]].nonzero()[:, 0] + 1])
        places = torch.arange(len(rows), device=rows.device)
        ages = places - firsts[torch.searchsorted(firsts, places, right=True) - 1]
        weights, costs = self.gamma ** ages.double(), replay.steps.cost[rows]
        recent = max(settings.recent, len(rows) // 20)
        # The last ten whole episodes, or the one that has not ended, tell how many steps count.
        ended = slice(int(firsts[-11:][0]), int(firsts[-1]) or None)
        length, longest = float(weights[ended].sum()) / max(len(firsts[-11:]) - 1, 1), int(ages.max()) + 1
        real = length * float((weights * costs)[-recent:].sum() / weights[-recent:].sum().clamp(min=1e-300))
        reliance = trust.reliance if replay.real > self.given else 1.0
        cost = real
        if reliance:
            whole = longest <= settings.longest or self.gamma**settings.longest < 0.01
            starts = rows[firsts] if whole else rows[-recent:]
            drawn = torch.randint(len(starts), (settings.rollouts,), generator=generator, device=rows.device)
            total, steps = self._imagined_cost(starts[drawn], min(longest, settings.longest), generator)
            cost += reliance * ((total if whole else length * total / steps) - real)
        spread, aim = _deviation(costs), limit - (1 - settings.aim) * abs(limit)
        excess = min(max((cost - aim) / (abs(limit) or spread), -1.0), 1.0)
        self.for_costs = min(
            max(self.for_costs + settings.rate * excess * max(self.for_costs, 1) ** 0.5, 0.0), settings.most
        )
        self.prices.of_costs = self.for_costs * unit / spread
        return {"costs/price": self.prices.of_costs, "costs/expected": cost}

    def _imagined_cost(self, rows: Tensor, length: int, generator: torch.Generator) -> tuple[float, float]:
        """The mean sum of costs from the steps in `rows`, and of the steps that count."""
        world, states = self.prices.world, self._states(rows)
        weights, sums = states.new_ones(len(states)), states.new_zeros(2)
        for _, forecast in self._rollouts(states, length, None if world.deterministic else generator):
            costs = world.cost(forecast)
            assert costs is not None
            sums += torch.stack([(weights * costs).mean(), weights.mean()])
            weights = weights * self.gamma * world.reward_head.mean(forecast.reward)[1]
        return float(sums[0]), float(sums[1])

    def _rollouts(
        self, states: Tensor, length: int, generator: torch.Generator | None
    ) -> Iterator[tuple[Tensor, Forecast]]:
        world = self.prices.world
        for _ in range(length):
            forecast = world.forecast(states, self.act(states))
            states = world.following(states, forecast, 1, generator)[0][:, 0]
            yield states, forecast

    def _states(self, rows: Tensor) -> Tensor:
        return self.prices.world.encode(*self.replay.at(rows)[1:])


def _deviation(values: Tensor) -> float:
    return float(values.std(correction=0)) or float(values.abs().max()) or 1.0
