"""The settings of the paper's parts. The defaults are those of `method=deep`, which has no preset."""

from dataclasses import dataclass
from typing import Any

from deep_hpmd.declare import AUTO, own_arguments, setting

ADAPTIVE_RULES = ("adaptive", "shared")


@dataclass(frozen=True)
class MirrorSettings:
    name: str = setting("kl", "The mirror map.", choices=("kl", "euclidean"), own=True)
    kwargs: dict[str, Any] = own_arguments()


@dataclass(frozen=True)
class StepsizeSettings:
    name: str = setting(
        "constant",
        "The rule for eta_k.",
        choices=("adaptive", "shared", "constant", "geometric", "greedy"),
        own=True,
    )
    kwargs: dict[str, Any] = own_arguments()
    eta: float = setting(2.0, "`constant`, `geometric`: the step size.", gt=0)
    growth: float = setting(1.1, "`geometric`: the factor on eta at each iteration.", gt=0)
    normalize: bool = setting(True, "`constant`, `geometric`: divide eta by the spread of the advantages.")
    warmup: int = setting(
        AUTO, "With `normalize`: the iterations in which eta grows to its size.", ge=1, auto=True
    )
    per_state: bool = setting(
        True, "A step size for each state: `adaptive`, `shared`, or `normalize` with a neural critic."
    )


@dataclass(frozen=True)
class DesignSettings:
    pool: int = setting(2048, "`design`: the most states that it chooses from.", ge=1)
    tolerance: float = setting(0.01, "`design`: leverages are at most (1 + tolerance) d.", gt=0)


@dataclass(frozen=True)
class LookaheadSettings:
    name: str = setting(
        "beam", "The estimator of Q_h.", choices=("exact", "monte_carlo", "beam", "mcts"), own=True
    )
    kwargs: dict[str, Any] = own_arguments()
    samples: int = setting(4, "Next states drawn from a simulator for each action: the paper's M.", ge=1)
    width: int = setting(1, "`beam`: nodes expanded at each depth, for each pair.", ge=1)
    simulations: int = setting(16, "`mcts`: nodes expanded for each pair.", ge=1)
    actions: int = setting(
        AUTO, "Continuous actions: plans that `beam` tries, or `mcts`'s at a node.", ge=1, auto=True
    )
    precision: str = setting(
        "float32",
        "Of the networks in the search; bfloat16 needs hardware for it.",
        choices=("float32", "bfloat16"),
    )
    puct: float = 1.25  # the weight of `mcts` on visit counts, for Q scaled to [0, 1] among a node's actions


@dataclass(frozen=True)
class RolloutSettings:
    rollouts: int = setting(16, "`rollouts`, `fitted`: rollouts from a state: the paper's M_0.", ge=1)
    horizon: int | None = setting(
        AUTO, "Steps in a rollout, the paper's H; null makes gamma^H 0.001.", ge=1, auto=True
    )


@dataclass(frozen=True)
class LinearCriticSettings:
    ridge: float = setting(1e-5, "`linear`: the penalty on weights, relative to the features' size.", ge=0)


@dataclass(frozen=True)
class FeatureSettings:
    name: str = setting(
        "auto",
        "`auto` is the environment's own, else `one_hot` for numbered states, else `polynomial`.",
        choices=("auto", "env", "one_hot", "polynomial", "fourier", "rbf", "tiles", "array", "function"),
    )
    order: int = setting(3, "The polynomial's degree, the top frequency, or centres on an axis - 1.", ge=1)


@dataclass(frozen=True)
class PolicySettings:
    name: str = setting("on_demand", "How pi_k is held.", choices=("on_demand", "table", "distilled"))
    beta: float = setting(0.8, "Logits fade by this factor at each step; 1 is the paper's.", gt=0, le=1)
    window: int | None = setting(14, "`on_demand`: the latest critics to use; null uses all.", ge=1)
    min_std: float = setting(
        AUTO, "Continuous actions: the least spread, in half-ranges.", gt=0, le=1, auto=True
    )


@dataclass(frozen=True)
class MultiplierSettings:
    """Of lambda, the price of a cost."""

    gain: float = 0.2  # the first change of lambda for an excess of one scale
    integral: float = 0.4  # the share of that change which lasts
    growth: float = 1.0  # of the gain at each step, as a share, until the cost first crosses the limit
    shrink: float = 0.5  # the factor on the gain when it crosses
    least_gain: float = 0.2  # noise crosses the limit all the time, and must not bring lambda to a halt
    # The most times that an excess counts for the last one, so that a jump of the policy cannot undo the
    # search for lambda. It would bias a noisy cost.
    rise: float | None = None
    most: float = 1e9  # lambda, where the policy cannot reach the limit
    rounding: float = 1e-10  # the share of a cost that is no excess
    starts: int = 16  # first states drawn for each of `leaf.rollouts`, where a table's cost is sampled
    tail: float = 1e-3  # gamma^H of those rollouts
