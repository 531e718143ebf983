"""The dual step in the learned model: a price rises while the policy breaks its limit."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.limits.margins import Margins
from deep_hpmd.deep.limits.prices import Prices
from deep_hpmd.deep.limits.settings import PriceSettings
from deep_hpmd.deep.model.world import Forecast
from deep_hpmd.hpmd.multiplier import Multiplier
from deep_hpmd.hpmd.settings import MultiplierSettings


@dataclass
class Pricing:
    prices: Prices
    replay: Replay
    act: Callable[[Tensor], Tensor]  # the policy's likeliest actions at latent states
    cost_limit: float | None
    gamma: float  # of the costs in an episode
    given: int  # steps of replay that the run did not take
    settings: PriceSettings

    saved = ("prices", "for_limits", "for_costs")

    def __post_init__(self) -> None:
        gain = self.settings.gain
        steps = MultiplierSettings(gain=gain, least_gain=gain, growth=0, most=self.settings.most)
        self.for_limits, self.for_costs = Multiplier(0, 1, steps), Multiplier(0, 1, steps)

    def __call__(self, generator: torch.Generator) -> dict[str, float]:
        rewards, metrics = self.replay.steps.reward[: self.replay.size], dict[str, float]()
        unit = float(rewards.std(correction=0)) or _size(rewards)
        if self.prices.margins:
            metrics |= self._price_limits(self.prices.margins, unit, generator)
        if self.cost_limit is not None:
            metrics |= self._price_costs(self.cost_limit, unit, generator)
        return metrics

    def crossings(self, generator: torch.Generator, clearance: Tensor | float = 0.0) -> float:
        """The share of the policy's rollouts from replayed states that come within `clearance` of a limit."""
        margins, count = self.prices.margins, self.settings.rollouts // 2
        assert margins is not None
        states = self._states(
            torch.cat([self.replay.sample(count, generator), self.replay.sample_starts(count, generator)])
        )
        path = torch.stack([states, *(x for x, _ in self._rollouts(states, margins.settings.depth, None))])
        near = (margins.visible().excess(margins.values(path)) > -clearance).any(-1)
        return float((near.any(0) & ~near[0]).float().mean())

    def _price_limits(self, margins: Margins, unit: float, generator: torch.Generator) -> dict[str, float]:
        """The guard keeps real steps from showing a crossing, so the policy is tried in the model."""
        settings, kept = self.settings, margins.at_each_depth()
        widths = kept[: margins.settings.certain_steps][-1] + settings.clearance * margins.deviations()
        widths, seen = widths.minimum(margins.room()).clamp(min=1e-30), margins.visible()
        self.prices.edges = torch.stack([seen.low, seen.high, widths])
        share = self.crossings(generator, widths / 2)
        excess = min((share - settings.tolerated) / settings.alarming, 1)
        self.prices.of_limits = unit * (settings.least + self.for_limits.step(excess))
        return {
            "limits/price": self.prices.of_limits,
            "limits/imagined_crossings": share,
            "limits/margin": float(kept.max()),
        }

    def _price_costs(self, limit: float, unit: float, generator: torch.Generator) -> dict[str, float]:
        cost, size = self._expected_cost(generator), _size(self.replay.steps.cost[: self.replay.size])
        excess = (cost - limit + (1 - self.settings.aim) * abs(limit)) / (abs(limit) or size)
        self.prices.of_costs = self.for_costs.step(min(max(excess, -1), 1)) * unit / size
        return {"lambda": self.prices.of_costs, "policy/expected_cost": cost}

    def _expected_cost(self, generator: torch.Generator) -> float:
        """Of an episode: in the model as far as that is relied on, and else from the newest real steps."""
        replay, settings = self.replay, self.settings
        rows = replay.newest(replay.size)
        rows = rows[replay.is_real(rows)]
        firsts = ((ages := replay.ages(rows)) == 0).nonzero()[:, 0]
        weights, longest = self.gamma ** ages.double(), int(ages.max()) + 1
        # The last ten whole episodes, or the one that has not ended, tell how many steps count.
        ended = weights[int(firsts[-11:][0]) : int(firsts[-1]) or None]
        length = float(ended.sum()) / max(len(firsts[-11:]) - 1, 1)
        recent = slice(-max(settings.recent, len(rows) // 20), None)
        real = length * float(weights[recent] @ replay.steps.cost[rows[recent]] / weights[recent].sum())
        if not (reliance := self.prices.world.trust.reliance if replay.real > self.given else 1.0):
            return real
        whole = longest <= settings.longest or self.gamma**settings.longest < 0.01
        starts = rows[firsts] if whole else rows[recent]
        drawn = torch.randint(len(starts), (settings.rollouts,), generator=generator, device=rows.device)
        total, steps = self._imagined_cost(starts[drawn], min(longest, settings.longest), generator)
        return real + reliance * ((total if whole else length * total / steps) - real)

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


def _size(values: Tensor) -> float:
    """The root mean square of those that are not 0."""
    return math.sqrt(float(values.square().sum() / values.count_nonzero().clamp(min=1))) or 1.0
