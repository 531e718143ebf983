"""The distance to keep from each limit, for the model's measured error."""

from dataclasses import dataclass

import torch
from torch import Tensor

from deep_hpmd.data.limits import Limits
from deep_hpmd.deep.limits.settings import GuardSettings
from deep_hpmd.deep.model.world import WorldModel
from deep_hpmd.deep.nn.scaling import LIMIT, reciprocal


@dataclass
class Margins:
    """All are in the quantities' own units."""

    world: WorldModel
    limits: Limits
    settings: GuardSettings

    def __post_init__(self) -> None:
        assert self.world.drift is not None
        self.drift, self.places = self.world.drift, self.world.drift.places

    def values(self, states: Tensor) -> Tensor:
        """The limited quantities [..., K] of latent states."""
        return self.world.encoder.measures(states, self.places)

    def deviations(self) -> Tensor:
        """[K], over all real steps."""
        return reciprocal(self.world.encoder.scaling[1, self.places])

    def usual_change(self) -> Tensor:
        """The root mean square [K] in a step."""
        changes = self.world.numbers.changes
        return changes.mean.hypot(changes.std)[self.places]

    def room(self) -> Tensor:
        """The most [K] that any margin may take of the space between two bounds."""
        return self.settings.band_share * (self.limits.high - self.limits.low)

    def reachable(self) -> Limits:
        """The limits, brought in towards the extremes so far: the model is untested on the way there."""
        limits, kept = self.limits, 1 - self.settings.advance
        least, most = self.world.numbers.box[:, limits.columns]
        low = limits.low.where(limits.low.isinf(), limits.low + kept * (least - limits.low).relu())
        high = limits.high.where(limits.high.isinf(), limits.high - kept * (limits.high - most).relu())
        seen = self.visible()
        return Limits(limits.columns, low.maximum(seen.low), high.minimum(seen.high))

    def visible(self) -> Limits:
        """The limits, brought in to where the model can see. It clips a quantity that is many deviations out.

        Under a good controller the deviation is small, and a limit comes into view only as steps spread.
        """
        limits, (mean, gain) = self.limits, self.world.encoder.scaling[:, self.places]
        reach = self.settings.sight * LIMIT / gain
        low = limits.low.where(limits.low.isinf(), limits.low.maximum(mean - reach))
        high = limits.high.where(limits.high.isinf(), limits.high.minimum(mean + reach))
        return Limits(limits.columns, low, high)

    def at_each_depth(self) -> Tensor:
        """[H, K]."""
        margins = self.settings.margin * self.drift.errors()
        widest = torch.minimum(self.settings.widest * self.deviations(), self.room())
        return margins.clamp(max=widest.maximum(margins[: self.settings.certain_steps][-1]))
