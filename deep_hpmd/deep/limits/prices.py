"""What is taken from the reward in planning: the Lagrangian r - lambda c, and the penalty on moves."""

from dataclasses import dataclass

from torch import Tensor

from deep_hpmd.data.limits import Limits
from deep_hpmd.data.replay import Replay
from deep_hpmd.deep.limits.margins import Margins
from deep_hpmd.deep.model.world import Forecast, WorldModel


@dataclass
class Prices:
    """A limit's cost is log(1 + x), where a step ends x `widths` beyond the distance of one width from it.

    So it has a slope everywhere outside, and far excursions do not drown the values near the limit.
    """

    world: WorldModel
    moves: Tensor | None  # [A], the penalty on a change in each entry of an action vector
    margins: Margins | None
    edges: Tensor | None = None  # [3, K]: the least and the most that the model can see, and the widths
    of_limits: float = 0.0
    of_costs: float = 0.0

    saved = ("edges", "of_limits", "of_costs")

    def imagined(self, states: Tensor, forecast: Forecast, following: Tensor) -> Tensor:
        """[B], for steps from states [B, L] to any of `following` [B, C, L]."""
        values = self.margins.values(following) if self.margins else None
        past = self.world.encoder.past_of(states)
        return self._charged(past, forecast.actions, values, self.world.cost(forecast))

    def real(self, replay: Replay, rows: Tensor) -> Tensor:
        """For the steps in `rows` of replay, in their shape."""
        window, steps, flat = self.world.encoder.window, replay.steps, rows.flatten()
        past = window.past_of(replay.at(flat).observations)
        actions = window.applied(past, window.spec.vectors(steps.action[flat]))
        values = steps.next_observation[flat][:, None, self.margins.limits.columns] if self.margins else None
        costs = steps.cost[flat] if self.world.cost_head else None
        return self._charged(past, actions, values, costs).view(rows.shape)

    def _charged(self, past: Tensor, actions: Tensor, values: Tensor | None, costs: Tensor | None) -> Tensor:
        charged = past.new_zeros(len(past)) if costs is None else self.of_costs * costs
        if self.moves is not None:
            last, begun = self.world.encoder.window.last_action(past)
            charged = charged + ((actions - last).abs() * begun) @ self.moves.to(past)
        if self.margins and self.edges is not None:
            low, high, widths = self.edges
            entered = (Limits(None, low, high).excess(values) / widths + 1).relu()
            charged = charged + self.of_limits * entered.log1p().sum(-1).mean(-1)
        return charged.float()
