"""Wild numbers among good ones, such as a logger's -9999: far from all others, and confirmed by none.

This asks no model, because replay must follow from the journal alone.
"""

from collections import defaultdict

import numpy as np

from deep_hpmd.data.settings import OutlierSettings


class Ranges:
    """The range of the accepted values in each of C columns. A value is far if it is `reach` ranges beyond.

    Far values are accepted after all if they keep changing, or are common: a sensor's code does neither.
    """

    def __init__(self, reach: float, settings: OutlierSettings) -> None:
        self.reach, self.settings, self.count = reach, settings, 0
        self.low = self.high = np.zeros(0)
        self._doubted: dict[int, list[tuple[int, float]]] = defaultdict(
            list
        )  # each column's, with their rows

    def far(self, values: np.ndarray) -> np.ndarray:
        """Which of the next values [N, C] are wild. The others are accepted."""
        first, self.count = self.count, self.count + len(values)
        if not values.size:
            return np.zeros(values.shape, bool)
        if not first:
            shares = self.settings.common, 1 - self.settings.common
            self.low, self.high = np.quantile(values, shares, axis=0, method="nearest")
        far = self._grow(values)
        if self.count < self.settings.fewest:
            self.accept(values)
        for column in np.flatnonzero(far.any(0)).tolist():
            doubted = self._doubted[column]
            doubted += [(first + row, values[row, column]) for row in np.flatnonzero(far[:, column]).tolist()]
            if confirmed := self._confirmed(*map(np.array, zip(*doubted, strict=True))):
                self.low[column], self.high[column] = (
                    min(self.low[column], *confirmed),
                    max(self.high[column], *confirmed),
                )
                doubted.clear()
        return self._grow(values)

    def accept(self, values: np.ndarray) -> None:
        self.low, self.high = np.minimum(self.low, values.min(0)), np.maximum(self.high, values.max(0))

    def beyond(self, values: np.ndarray) -> np.ndarray:
        """How far [N, C] values lie outside the range."""
        return np.maximum(np.maximum(self.low - values, values - self.high), 0)

    def _grow(self, values: np.ndarray) -> np.ndarray:
        while True:
            beyond = self.beyond(values)
            # A column that has not varied has only its size to go by, and one of zeros takes the nearest.
            nearest = np.where(beyond > 0, beyond, np.inf).min(0)
            size = np.where(self.high > self.low, self.high - self.low, abs(self.high))
            far = beyond > np.where(size > 0, self.reach * size, nearest)
            if not (beyond[~far] > 0).any():
                return far
            self.accept(np.where(far, self.low, values))

    def _confirmed(self, rows: np.ndarray, values: np.ndarray) -> list[float]:
        """Of a column's far values so far, in those rows."""
        settings, (kinds, counts) = self.settings, np.unique(values, return_counts=True)
        moves = (np.diff(rows) == 1) & (np.diff(values) != 0)
        if len(moving := np.flatnonzero(moves[:-1] & moves[1:])):
            return values[moving[0] : moving[0] + 3].tolist()
        if len(kinds) > max(settings.varied * self.count, 3):
            return [kinds[abs(kinds).argsort()[len(kinds) // 2]]]
        return kinds[counts > settings.common * self.count].tolist()
