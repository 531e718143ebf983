"""The dual step of primal-dual h-PMD: lambda, the price of a cost, from that cost as it was measured."""

import math

from deep_hpmd.hpmd.settings import MultiplierSettings


class Multiplier:
    """With the excess e_k = (cost of pi_k - limit) / scale, and [x]+ = max(x, 0):

        base_k   = [base_k-1 + integral gain_k e_k]+
        lambda_k = [base_k + gain_k e_k]+

    The first line is dual ascent, under which pi_k and lambda_k circle the saddle point for ever. The second
    is the optimistic step, which expects the excess to last, and so damps the circling.

    How strongly the cost answers lambda differs between tasks by orders of magnitude. So the gain shrinks
    when the excess changes its sign, and grows while it keeps it (Kesten's rule, with growth). It grows
    more slowly after each change, or a cycle could regain all that it loses.

    `value` has no unit. It weighs costs against rewards, each divided by a typical size of its own.
    """

    saved = ("value", "base", "gain", "excess", "crossings")

    def __init__(self, limit: float, scale: float, settings: MultiplierSettings) -> None:
        """`scale` is a large difference between two policies' costs."""
        self.limit, self.scale, self.settings = limit, scale, settings
        self.value = self.base = self.excess = 0.0
        self.gain, self.crossings = settings.gain, 0

    def step(self, cost: float) -> float:
        """lambda_k, from the cost of pi_k in the limit's units."""
        if not math.isfinite(cost):
            raise FloatingPointError(f"The policy's cost was measured as {cost}.")
        settings, excess = self.settings, self.excess_of(cost)
        if settings.rise and self.excess:
            excess = math.copysign(min(abs(excess), settings.rise * abs(self.excess)), excess)
        if excess * self.excess < 0:
            self.crossings += 1
            self.gain = max(self.gain * settings.shrink, settings.least_gain)
        elif excess and 0 < self.value < settings.most:
            self.gain *= 1 + settings.growth / (1 + self.crossings)
        self.excess = excess
        self.base = min(max(self.base + settings.integral * self.gain * excess, 0.0), settings.most)
        self.value = min(max(self.base + self.gain * excess, 0.0), settings.most)
        return self.value

    def excess_of(self, cost: float) -> float:
        """e, which is 0 within rounding: the gain would grow until that moved lambda."""
        over = cost - self.limit
        return over / self.scale if abs(over) > self.settings.rounding * (self.scale + abs(cost)) else 0.0
