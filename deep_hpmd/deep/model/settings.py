"""The settings of the learned models."""

from dataclasses import dataclass

from deep_hpmd.declare import AUTO, setting
from deep_hpmd.deep.nn.settings import OptimiserSettings


@dataclass(frozen=True)
class FitSettings(OptimiserSettings):
    """Of every learned model."""

    width: int = setting(AUTO, "Units in each of the two hidden layers.", ge=1, auto=True)
    updates: int = setting(AUTO, "Gradient steps in an iteration.", ge=1, auto=True)
    batch: int = setting(AUTO, "Sequences in a gradient step.", ge=1, auto=True)
    rate: float = setting(5e-3, "The first learning rate; it falls after 5,000 steps.", gt=0)
    weight_decay: float = 0.1
    averaged_updates: int = 50  # behind the weights that a model predicts with
    first_fit: int = 4  # times the usual updates, at least
    most_updates: int = 5000
    slows_after: int = 5000  # real steps

    def first_updates(self, steps: int) -> int:
        """For the first fit, which may meet many steps at once."""
        return max(self.first_fit * self.updates, min(steps // 8, self.most_updates))

    def pace(self, steps: int) -> float:
        """The factor on the rate after so many real steps.

        A rate that fits the first steps quickly would in the end throw a well-fitted model far off, for good.
        """
        return min(max(self.slows_after / steps, 0.1), 1.0) ** 0.5


@dataclass(frozen=True)
class TrustSettings:
    """Errors are squared, and 1 is the variance of a variable's change."""

    largest_error: float = 4.0  # that one variable counts with at one step
    chance: float = 0.3  # the error on fitted steps from which a quantity is taken to be random
    category_chance: float = 0.02  # the same for a category or a flag, where a rare value may be far worse
    least_memory: int = 80  # steps that the error is a mean over
    memory_share: float = 0.1  # or this share of all
    distrust: float = 4.0  # times the error is lost of the trust in a prediction, at each imagined step
    few_steps: int = 2000  # real ones, at which that loss is halved
    value_depth: int = 24  # imagined steps that a value stands for
    negligible: float = 0.05  # a trust this near to 0 or 1 counts as that, which spares fitting a value
    reliance_step: float = 0.15  # the most that the values' weights move in an iteration
    held_out: int = 10  # one in so many blocks of given steps is left out of the first fits, to test them
    held_fits: int = 16
    block: int = 20  # steps

    def memory(self, real: int) -> float:
        return max(self.least_memory, self.memory_share * real)


@dataclass(frozen=True)
class WorldSettings(TrustSettings, FitSettings):
    latents: int | None = setting(None, "Learned features in a state; null is 32.", ge=1)
    outcomes: int = setting(
        4, "Next states that a tree search draws under chance; 1 takes the likeliest.", ge=1
    )
    unroll: int = setting(1, "Steps unrolled along replayed actions in training.", ge=1)
    widest_linear: int = 300  # inputs of the linear path, past which there is none
    nearly_linear: float = 0.1  # the error of least squares, in deviations of a change, below which it counts
    least_share: float = 0.02  # of a change that is left to the network
    code: int = 64  # numbers that an image or a wide vector is reduced to
    thumbnail: int = 12  # the longest side of the picture that the code must redraw
    reward_levels: int = 16
    surest: float = 0.05  # the least error that a prediction is weighted for, in deviations of a change
    flag_margin: float = 0.02  # how near to one of its two values a flag is taken to be at it
    leverage_ridge: float = 0.3  # a direction counts as known once this share of a usual step has it
    measured_steps: int = 3000  # that stand for replay, for the leverage and the logged errors


@dataclass(frozen=True)
class BoardSettings:
    reach: int = 2  # cells that a cell sees on each side: enough for a thing that moves by one, and its trail
    rare: float = 5.0  # minus the logit that a change of a cell starts from
    stray: float = 0.02  # a piece never goes to a cell with under this share of its likeliest cell's chance


@dataclass(frozen=True)
class MemorySettings(OptimiserSettings):
    """Of the small networks that find how much history a task needs."""

    rate: float = 1e-2
    weight_decay: float = 0.1
    width: int = 64
    updates: int = 100
    batch: int = 64
    hidden: float = 0.05  # the unexplained share of a change from which memory can matter
    noisy: float = 0.2  # and from which less than halving counts, as noise may be most of it
    level: float = 0.15  # the relative fall in error that is worth a longer window
    lawful: float = 0.05  # the share of its error that a window leaves of a controller which remembers
    longest_law: int = 3  # steps, which a PID needs
    first_choice: int = 100  # real steps
    fewest_steps: int = 40  # that are fitted
    most_steps: int = 4096
    block: int = 8  # steps that are held out together
    side: int = 10  # that an image is pooled to
    columns: int = 128  # and a wide vector


@dataclass(frozen=True)
class SurpriseSettings:
    block: int = 16  # steps whose errors are summed
    compared: int = 1000  # steps before the new ones, which show what is usual
    fewest: int = 300  # of those; and the steps after a change, before the model can have caught up
    known: float = 0.1  # the uncertainty of a step, past which its error is no news
    unusual: float = 3.0  # or this many times a usual step's, as many steps make every uncertainty small
    alarm: float = 3.0  # times the largest usual sum
    slight: float = 0.25  # a sum of errors that is always usual, however exact the model is
    patience: int = 128  # steps for which a network's errors are then watched, since a false alarm is costly
    lasting: float = 0.67  # the share of those at which the sum must be unusual
    caught_up: float = 1.5  # the surprise below which it has

    def familiar(self, usual: float) -> float:
        return min(self.known, self.unusual * usual)
