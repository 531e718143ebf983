"""The settings of linear feedback."""

from dataclasses import dataclass

from deep_hpmd.declare import setting


@dataclass(frozen=True)
class FeedbackSettings:
    enabled: bool = setting(
        True,
        "Where the given behaviour holds readings close to set points, learn a linear law, not networks.",
    )
    # When it applies.
    fine: float = 0.08  # half-ranges, which the behaviour's actions move by less than, on average
    explained: float = 0.9  # the share of the rewards' variation that the errors must account for
    fewest_steps: int = 50
    shortest_episode: int = 300
    most_loops: int = 8
    # The model.
    longest: int = 48  # steps in the window
    widest: int = 300  # numbers in it
    most_steps: int = 50_000  # of the newest, which are learned from
    least_lags: int = 4  # with fewer, a PID's own law would pass for the plant's
    blur: float = 0.03  # the least noise in a change. With none, many lags would fit what is not linear.
    excited: float = 0.005  # the share of the moves' variance that must not follow from the plant's past
    outlier: float = 4.0  # deviations, past which a step's error weighs less
    checked: int = 64  # states at which the critic and the policy are measured
    # The price of moves.
    prices: int = 5  # that are tried in an iteration
    spacing: float = 2.0  # the factor between them
    travel: float = 2.7  # times the given behaviour's, which the actions may have at most
    earned: float = 1.35  # the same, times the factor by which a law lowers the error
    draws: int = 6  # of models that the data allows
    gain_margin: float = 1.4  # the factor that the plant's gain may change by
    harm: float = 1.25  # times the behaviour's error, which a law may have after such a change
    ringing: float = 1.1  # times the bound on its travel, which holds then
    least_gain: float = 0.02  # the share of the error that a law must be shown to save
    stretches: int = 10  # of real steps, whose upsets are played back
    stretch: int = 300  # steps in one
    dither: float = 0.3  # of the behaviour's drift, while no gain is shown
    drift: int = 16  # steps that it is measured over
