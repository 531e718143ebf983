"""Rollouts of a fixed policy in a transition table, in NumPy: its gathers and random bits beat torch's."""

import numpy as np

BITS = 31  # random bits behind a sampled outcome
BLOCK = 65_536  # rollouts run side by side, few enough to stay in the cache


def random_bits(count: int, rng: np.random.Generator) -> np.ndarray:
    """int32 [count], uniform below 2^BITS."""
    return rng.bit_generator.random_raw((count + 1) // 2).view(np.int32)[:count] & (2**BITS - 1)


class Chain:
    """A policy folded into an alias table, so that one draw picks the action and its outcome together.

    State s owns the slots from rows[s] to rows[s + 1]. Slot i holds outcomes 2i and 2i + 1, and a point
    below cuts[i] means the first. `targets`, `rewards`, `goes_on` and the reward's `noise` are by outcome.
    """

    def __init__(
        self,
        rows: np.ndarray,
        cuts: np.ndarray,
        targets: np.ndarray,
        rewards: np.ndarray,
        goes_on: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self.cuts, self.rewards, self.goes_on, self.noise = cuts, rewards, goes_on, noise
        # Gathers are the cost, so a state travels as one code: its first slot, then its other slots' number.
        self.codes = (rows[:-1] << BITS) + np.diff(rows) - 1
        # The complement marks the few outcomes that need more than a reward added.
        self.following = np.where(goes_on & (noise == 0), self.codes[targets], ~self.codes[targets])

    def returns(
        self, states: np.ndarray, gamma: float, horizon: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, int]:
        """The discounted return [B] of one rollout from each of states [B], and the steps that they took."""
        blocks = [
            self._block(states[start : start + BLOCK], gamma, horizon, rng)
            for start in range(0, len(states), BLOCK)
        ]
        return np.concatenate([returns for returns, _ in blocks]), sum(steps for _, steps in blocks)

    def _block(
        self, states: np.ndarray, gamma: float, horizon: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, int]:
        codes, running, steps = self.codes.take(states), np.arange(len(states)), 0
        finished, returns = np.empty(len(states)), np.zeros(len(states))
        for t in range(horizon):
            steps += len(codes)
            points = codes & (2**BITS - 1)
            points += 1
            points *= random_bits(len(codes), rng)
            points += codes
            drawn = points >> BITS
            second = points >= self.cuts.take(drawn, mode="clip")
            drawn += drawn
            drawn += second
            rewards, codes = self.rewards.take(drawn, mode="clip"), self.following.take(drawn, mode="clip")
            rewards *= gamma**t
            returns += rewards
            if len(marked := (codes < 0).nonzero()[0]):
                drawn = drawn[marked]
                noisy = self.noise[drawn].nonzero()[0]
                returns[marked[noisy]] += (
                    gamma**t * self.noise[drawn[noisy]] * rng.standard_normal(len(noisy))
                )
                codes[marked[noisy]] ^= -self.goes_on[drawn[noisy]].astype(np.int64)
                ended = marked[~self.goes_on[drawn]]
                finished[running[ended]] = returns[ended]
                # The last rollouts move into the gaps, which costs only as much as there are gaps.
                left = len(codes) - len(ended)
                gaps, movers = ended[ended < left], left + (codes[left:] >= 0).nonzero()[0]
                for column in (codes, returns, running):
                    column[gaps] = column[movers]
                codes, returns, running = codes[:left], returns[:left], running[:left]
                if not left:
                    break
        finished[running] = returns
        return finished, steps
