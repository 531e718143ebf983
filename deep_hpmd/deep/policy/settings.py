"""The settings of the neural critic, of a fitted pi_0, and of the behaviour."""

from dataclasses import dataclass

from deep_hpmd.declare import AUTO, setting
from deep_hpmd.deep.nn.settings import OptimiserSettings


@dataclass(frozen=True)
class NetworkSettings(OptimiserSettings):
    """Of the neural critic, and of a distilled policy."""

    width: int = setting(AUTO, "`neural`: units in each of the two hidden layers.", ge=1, auto=True)
    updates: int = setting(AUTO, "`neural`: gradient steps in an iteration.", ge=1, auto=True)
    batch: int = setting(AUTO, "`neural`: states in a gradient step.", ge=1, auto=True)
    rate: float = setting(AUTO, "`neural`: the learning rate.", gt=0, auto=True)


@dataclass(frozen=True)
class NeuralCriticSettings(NetworkSettings):
    curvature: float = setting(
        1.2, "`neural`: the least curvature in continuous actions; more takes shorter steps.", gt=0
    )
    # Added to a state's own spread, in overall spreads, so that where nothing matters no huge step is taken.
    least_size: float = 0.5


@dataclass(frozen=True)
class CloneSettings(OptimiserSettings):
    weight_decay: float = 0.01
    passes: int = 40
    fewest_updates: int = 100
    most_updates: int = 3000
    batch: int = 256
    ridge: float = 1e-6
    rounds: int = 4  # of reweighted least squares
    least_outlier: float = 0.02  # deviations of the actions, within which no step is discounted there
    probes: int = 4000  # observations beyond the real ones, at which a teacher is asked
    fade: float = 0.7  # the most that its weight in the policy changes in an iteration, as a factor


@dataclass(frozen=True)
class BehaviourSettings:
    # Pink noise sums draws that are held for 1, 2, 4, ... steps. White noise on a slow plant cancels itself.
    octaves: int = 2
    exploring_octaves: int = 5
    # What an explorer's logit loses each time that an episode takes the action at the same observation. Until
    # the next iteration the model takes that step for unknown, and the explorer would go on taking it.
    repeat_penalty: float = 2.0
