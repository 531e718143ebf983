"""The settings of the guard, and of the prices of limits and costs."""

from dataclasses import dataclass

from deep_hpmd.declare import setting


@dataclass(frozen=True)
class GuardSettings:
    depth: int = setting(16, "Steps looked ahead. It must cover the time to stop the plant.", ge=1, le=1000)
    margin: float = setting(4.0, "The distance kept from a limit, in the model's measured errors.", ge=0)
    doubt: float = 0.5  # of a wholly unknown step's movement is added to that
    advance: float = 0.5  # of the way from a quantity's extreme to its limit, which one model may go
    sight: float = 0.8  # of the range in which the model tells values apart
    known: float = 0.2  # the uncertainty of a controller's step, below which the model may overrule it
    in_charge: int = 16  # a controller that took so many steps in a row has brought the plant here
    certain_steps: int = (
        3  # past which the margin stops growing at `widest`, as later errors can be corrected
    )
    widest: float = 2.0  # deviations of the quantity
    band_share: float = 0.25  # and no more than this of the room between two bounds
    basic_actions: int = 9  # that plans are made of
    short_hold: int = 3  # steps for which a plan holds its action, before the policy or rest takes over
    long_hold: int = 8
    blind_spread: float = 0.3  # of the usual exploration, while there is no model
    tested: int = 128  # sequences on which the model's error is measured in an iteration


@dataclass(frozen=True)
class PriceSettings:
    """Prices are in deviations of the reward, for a cost of its usual size."""

    clearance: float = 0.05  # deviations of a quantity, which a policy pays for coming within of the margin
    least: float = 4.0  # of a limit. With less, a policy that has kept clear for a while edges over it.
    most: float = 30.0
    gain: float = 0.5  # of the multiplier. It does not grow, because the policy answers late.
    tolerated: float = 0.002  # the share of imagined rollouts that may come within half a width of a limit
    alarming: float = 0.02  # and the share past that, from which the price rises fastest
    aim: float = 0.8  # the share of `cost_limit` that is aimed at, as a policy swings about it
    recent: int = 300  # real steps that the policy's cost is measured on, at least
    rollouts: int = 128
    longest: int = 100  # steps in one
