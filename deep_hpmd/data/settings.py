"""The settings of replay, and of when steps are gathered."""

from dataclasses import dataclass

from deep_hpmd.declare import AUTO, setting


@dataclass(frozen=True)
class ReplaySettings:
    capacity: int = setting(100_000, "Steps kept.", ge=1)
    recency: float = setting(2.0, "How much draws favour new steps; 1 is uniform.", ge=1, le=100)
    opening: int = 20  # the steps that count as an episode's start
    rare_share: float = 1 / 8  # of a model's draws, which treat all kinds of reward and end alike
    stale_steps: int = 500  # that those from before a change of the plant count as, at most and at first
    stale_life: int = 1000  # newer steps, over which that fades by 1 / e
    goal_horizon: int = 1000  # steps of an episode that has not ended, after which they are relabelled


@dataclass(frozen=True)
class DiscountSettings:
    """`gamma=auto` is TD-MPC2's rule: rewards count for about a fifth of an episode."""

    least: float = 0.95
    most: float = 0.99  # with more, a policy that can fall learns to stand still, and values settle slowly
    long_episode: int = 500  # assumed where the length is not known

    def for_limit(self, time_limit: int | None) -> float:
        return min(max(1 - 5 / (time_limit or self.long_episode), self.least), self.most)


@dataclass(frozen=True)
class GatherSettings:
    warmup: int = setting(50, "Steps gathered in the first iteration, if more than `gather`.", ge=0)
    gather: int = setting(AUTO, "Steps gathered in an iteration; `auto` grows from 25.", ge=1, auto=True)
    first_gather: int = 25  # under `auto`
    slowing: float = 1 / 16  # steps added to that with each iteration
    round_steps: int = 500  # an iteration is brought forward to each multiple, where users compare
    image_factor: int = 4  # times as many steps, because an iteration on images takes that much longer
    controller_steps: int = 1000  # that a controller takes, if its first episode does not end before


@dataclass(frozen=True)
class CutSettings:
    cut: int | None = setting(
        AUTO, "Steps after which a training episode is cut, to start afresh.", ge=1, auto=True
    )
    shortest_cut: int = 200  # under `auto`
    cut_share: float = 0.1  # of the steps so far, which an episode may take


@dataclass(frozen=True)
class OutlierSettings:
    reading_reach: float = 5.0  # ranges beyond the others, past which a reading is wild
    reach: float = 20.0  # the same for a reward or a logged action, where a real one would be missed more
    fewest: int = 20  # values, before which all are taken
    common: float = 0.05  # the share of a column past which one value is real, however far
    varied: float = 0.01  # and past which different far values are
    timed_out: int = 3  # episodes that terminate at the same step, unexplained, before that is a time limit
