"""The settings of `leaf=network`."""

from dataclasses import dataclass

from deep_hpmd.declare import AUTO, setting
from deep_hpmd.deep.nn.settings import OptimiserSettings


@dataclass(frozen=True)
class NetworkLeafSettings(OptimiserSettings):
    trace: float | None = setting(
        None, "`network`: lambda of its targets; null suits the horizon.", ge=0, le=1
    )
    states: int = setting(
        AUTO, "`network`: rollouts in an iteration, and states in a batch.", ge=1, auto=True
    )
    width: int = setting(AUTO, "`network`: units in each of the two hidden layers.", ge=1, auto=True)
    updates: int = setting(AUTO, "`network`: gradient steps in an iteration.", ge=1, auto=True)
    rate: float = setting(4e-3, "`network`: the learning rate.", gt=0)
    weight_decay: float = 0.01
    catch_up: int = 15  # refreshes in one, for a head that is new to a policy that is not
    imitated: int = 4  # batches of states at which the prior is shown pi_k
    shortest: int = 4  # steps in a rollout, however little the model is relied on
    levelled: int = 512  # states on which the level of the values is set


@dataclass(frozen=True)
class RealValueSettings(OptimiserSettings):
    """Of the value that is fitted to real returns. Its sizes are factors on the leaf's."""

    width: float = 1.5
    updates: float = 2.0
    batch: float = 0.75
    rate: float = 2e-3
    weight_decay: float = 0.01
    steps: int = 3  # real rewards in a target. More would tell of older policies.
    recency: float = 1.5
    priced: int = 2000  # of the newest steps, which bound the values where rewards are charged
    checked: int = 64  # of the newest steps, at which the value is compared with their returns
    checked_steps: int = 50  # real rewards in those returns
    levelled: int = 512  # pairs on which the level of the values is set
