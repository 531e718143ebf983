"""Every setting, with its type, default, range and meaning.

Each method's file in `configs/method` changes some of these defaults.
"""

from dataclasses import dataclass, field
from typing import Any

OBJECT = "object"  # the name of a part that was given as a Python object
AUTO = 0  # how `auto` is held. No setting that takes it allows a 0.


def setting(default: Any, doc: str, **allowed: Any) -> Any:
    """A field. `allowed` may hold `choices`, and the limits `least`, `most`, `above` and `below`.

    With `own`, a user's `module:Class` is a choice too. With `auto`, the task may decide the value.
    A `function` is written `module:name`.
    """
    return field(default=default, metadata={"doc": doc, **allowed})


def section(factory: Any, doc: str) -> Any:
    return field(default_factory=factory, metadata={"doc": doc})


def one_or_more(doc: str) -> Any:
    return field(default_factory=list, metadata={"doc": doc, "single": True})


def own_arguments() -> Any:
    return section(dict, "Arguments for a `module:Class` of your own.")


@dataclass
class EnvSettings:
    name: str | None = setting(None, "A preset from configs/env; `env=NAME` sets it.")
    id: str | None = setting(None, "A Gymnasium id, `module:Id-v0`, or an .npz file with a tabular MDP.")
    kwargs: dict[str, Any] = section(dict, "Arguments for `gymnasium.make`.")
    wrappers: list[Any] = section(list, "Wrappers, innermost first: names, or `{name: ..., argument: ...}`.")
    repeat: int = setting(1, "Times that each action is applied; `steps` counts them as one.", least=1)
    copies: int = setting(1, "Processes that step a slow environment side by side.", least=1, most=256)
    retrace: bool | None = setting(
        None, "Resume an episode by playing its actions again; null does so in known simulators."
    )


@dataclass
class DataSettings:
    path: str | None = setting(None, "An .npz, .csv or .parquet file, or `minari:ID`; `data=FILE` sets it.")
    observations: list[Any] = one_or_more("A table's columns of what was observed.")
    actions: list[Any] = one_or_more("Its columns of the action then taken.")
    reward: str | None = setting(None, "Its column of the reward that followed.")
    episode: str | None = setting(None, "Its column that labels the episodes.")
    terminated: str | None = setting(None, "Its column that is true where the action ended the task.")
    time: str | None = setting(None, "Its column of times; a gap starts a new episode.")
    discrete: bool = setting(False, "Whether the actions are choices.")
    low: list[Any] = one_or_more("The least of each action, if not the least logged.")
    high: list[Any] = one_or_more("The most of each action, if not the most logged.")


@dataclass
class MirrorSettings:
    name: str = setting("kl", "The mirror map.", choices=("kl", "euclidean"), own=True)
    kwargs: dict[str, Any] = own_arguments()


@dataclass
class StepsizeSettings:
    name: str = setting(
        "constant",
        "The rule for eta_k.",
        choices=("adaptive", "shared", "constant", "geometric", "greedy"),
        own=True,
    )
    kwargs: dict[str, Any] = own_arguments()
    eta: float = setting(0.5, "`constant`, `geometric`: the step size.", above=0)
    growth: float = setting(1.1, "`geometric`: the factor on eta at each iteration.", above=0)
    normalize: bool = setting(True, "`constant`, `geometric`: divide eta by the spread of the advantages.")
    warmup: int = setting(
        1, "With `normalize`: the iterations in which eta grows to its size.", least=1, auto=True
    )
    per_state: bool = setting(
        False, "A step size for each state: `adaptive`, `shared`, or `normalize` with a neural critic."
    )


@dataclass
class ModelSettings:
    name: str = setting("learned", "What lookahead plans in.", choices=("learned", "simulator"), own=True)
    kwargs: dict[str, Any] = own_arguments()
    encoder: str = setting(
        "auto",
        "`auto` learns features, by `conv` on images, but for boards. `identity` has only the observation.",
        choices=("auto", "mlp", "conv", "identity"),
        own=True,
    )
    latents: int | None = setting(None, "Learned features in a state; null is 32.", least=1)
    outcomes: int = setting(
        4, "Next states that a search draws under chance; 1 takes the likeliest.", least=1
    )
    width: int = setting(AUTO, "Units in each of the two hidden layers.", least=1, auto=True)
    curiosity: float = setting(1.0, "How much exploration seeks what the model does not know.", least=0)
    caution: float = setting(
        1.0, "How much the returned policy avoids what the model does not know.", least=0
    )
    unroll: int = setting(1, "Steps unrolled along replayed actions in training.", least=1)
    updates: int = setting(AUTO, "Gradient steps in an iteration.", least=1, auto=True)
    batch: int = setting(AUTO, "Sequences in a gradient step.", least=1, auto=True)
    rate: float = setting(5e-3, "The first learning rate; it falls after 5,000 steps.", above=0)


@dataclass
class ReplaySettings:
    capacity: int = setting(100_000, "Steps kept.", least=1)
    warmup: int = setting(100, "Steps gathered in the first iteration, if more than `gather`.", least=0)
    gather: int = setting(100, "Steps gathered in an iteration; `auto` grows from 25.", least=1, auto=True)
    explore: float = setting(0.15, "The share of steps that act with pi_0, not pi_k.", least=0, most=1)
    recency: float = setting(3.0, "How much draws favour new steps; 1 is uniform.", least=1, most=100)
    cut: int | None = setting(
        None, "Steps after which a training episode is cut, to start afresh.", least=1, auto=True
    )
    lengthen: float = setting(0.0, "Steps added to `cut` with each episode.", least=0)
    candidates: int = setting(
        1, "Actions drawn from pi_k at a step; a search picks among several.", least=1, auto=True
    )


@dataclass
class SamplerSettings:
    name: str = setting("replay", "Where Q_h is estimated.", choices=("all", "design", "replay"))
    states: int = setting(512, "`replay`: states drawn in an iteration.", least=1, auto=True)
    actions: int = setting(8, "Continuous actions tried at each of those states.", least=2, auto=True)
    pool: int = setting(2048, "`design`: the most states that it chooses from.", least=1)
    tolerance: float = setting(0.01, "`design`: leverages are at most (1 + tolerance) d.", above=0)


@dataclass
class LookaheadSettings:
    name: str = setting(
        "beam", "The estimator of Q_h.", choices=("exact", "monte_carlo", "beam", "mcts"), own=True
    )
    kwargs: dict[str, Any] = own_arguments()
    samples: int = setting(4, "Next states drawn from a simulator for each action: the paper's M.", least=1)
    width: int = setting(2, "`beam`: nodes expanded at each depth, for each pair.", least=1)
    simulations: int = setting(16, "`mcts`: nodes expanded for each pair.", least=1)
    actions: int = setting(3, "Continuous actions: plans that `beam` tries, or `mcts`'s at a node.", least=1)
    precision: str = setting(
        "float32",
        "Of the networks in the search; bfloat16 needs hardware for it.",
        choices=("float32", "bfloat16"),
    )


@dataclass
class LeafSettings:
    name: str = setting(
        "network", "The estimator of V^pi.", choices=("solve", "rollouts", "fitted", "network")
    )
    rollouts: int = setting(16, "`rollouts`, `fitted`: rollouts from a state: the paper's M_0.", least=1)
    horizon: int | None = setting(
        40, "Steps in a rollout, the paper's H; null makes gamma^H 0.001.", least=1, auto=True
    )
    trace: float | None = setting(
        None, "`network`: lambda of its targets; null suits the horizon.", least=0, most=1
    )
    states: int = setting(
        AUTO, "`network`: rollouts in an iteration, and states in a batch.", least=1, auto=True
    )
    width: int = setting(AUTO, "`network`: units in each of the two hidden layers.", least=1, auto=True)
    updates: int = setting(AUTO, "`network`: gradient steps in an iteration.", least=1, auto=True)
    rate: float = setting(4e-3, "`network`: the learning rate.", above=0)


@dataclass
class CriticSettings:
    name: str = setting(
        "neural", "What is fitted to the estimates.", choices=("table", "linear", "neural"), own=True
    )
    kwargs: dict[str, Any] = own_arguments()
    ridge: float = setting(0.0, "`linear`: the penalty on weights, relative to the features' size.", least=0)
    width: int = setting(AUTO, "`neural`: units in each of the two hidden layers.", least=1, auto=True)
    updates: int = setting(AUTO, "`neural`: gradient steps in an iteration.", least=1, auto=True)
    batch: int = setting(AUTO, "`neural`: states in a gradient step.", least=1, auto=True)
    rate: float = setting(3e-3, "`neural`: the learning rate.", above=0)
    curvature: float = setting(
        1.2, "`neural`: the least curvature in continuous actions; more takes shorter steps.", above=0
    )


@dataclass
class FeaturesSettings:
    name: str = setting(
        "auto",
        "`auto` is the environment's own, else `one_hot` for numbered states, else `polynomial`.",
        choices=("auto", "env", "one_hot", "polynomial", "fourier", "rbf", "tiles", "array", "function"),
    )
    order: int = setting(3, "The polynomial's degree, the top frequency, or centres on an axis - 1.", least=1)


@dataclass
class PolicySettings:
    name: str = setting("on_demand", "How pi_k is held.", choices=("on_demand", "table", "distilled"))
    beta: float = setting(0.92, "Logits fade by this factor at each step; 1 is the paper's.", above=0, most=1)
    window: int | None = setting(32, "`on_demand`: the latest critics to use; null uses all.", least=1)
    min_std: float = setting(
        0.1, "Continuous actions: the least spread, in half-ranges.", above=0, most=1, auto=True
    )


@dataclass
class EvaluationSettings:
    every: int = setting(
        500, "Steps (offline: iterations) between evaluations; 0 is only at the end.", least=0
    )
    episodes: int = setting(10, "Episodes, seeded from 10000; 0 turns evaluation off.", least=0)
    max_steps: int = setting(5000, "Where an episode is cut if the environment has no time limit.", least=1)
    copies: int | None = setting(
        None, "Environments opened for it; 0 uses training's, and null is 10 for known simulators.", least=0
    )
    theory: bool = setting(True, "Measure the gap and its bound, where V* can be computed.")


@dataclass
class CheckpointSettings:
    seconds: float = setting(30.0, "Time between checkpoints.", least=0)
    keep: int | None = setting(None, "The latest critics to keep on disk; null keeps all.", least=1)


@dataclass
class Config:
    method: str = setting(
        "deep", "A preset of parts.", choices=("deep", "linear", "mcts", "monte_carlo", "exact")
    )
    h: int = setting(3, "The depth of the lookahead; 1 is plain PMD.", least=1, most=100_000, auto=True)
    gamma: float = setting(0.99, "The discount; `auto` follows the time limit.", above=0, below=1, auto=True)
    effort: float = setting(1.0, "Iterations for each real step, relative to the usual.", above=0, most=100)
    history: int = setting(
        1, "Recent steps that the model and policy see; `auto` finds how many.", least=1, most=64, auto=True
    )
    seed: int = setting(0, "The one seed behind all randomness.", least=0, below=2**63)
    steps: int | None = setting(20_000, "The budget of `deep` and `mcts`: real environment steps.", least=0)
    iterations: int | None = setting(
        None, "The other methods' budget; with `data` or `start`, those before any step.", least=0
    )
    target_return: float | None = setting(None, "Finish at the first evaluation that reaches this return.")
    start: str | None = setting(None, "A run whose steps and policy this one begins with.")
    controller: str | None = setting(
        None, "f(observation) -> action, where the policy starts.", function=True
    )
    reward: str | None = setting(
        None, "g(observations, actions, next_observations), in the place of the rewards.", function=True
    )
    run_dir: str | None = setting(None, "Where the run is written; null is a new folder under runs/.")
    device: str = setting("auto", "`auto` is `cpu`. Others, such as `cuda`, are untested.")
    threads: int = setting(1, "Torch threads.", least=1, most=1024)
    rank_timeout: float = setting(600.0, "Seconds that one rank waits for another.", above=0, most=10**6)
    progress: bool = setting(True, "Show a progress bar.")
    env: EnvSettings = section(EnvSettings, "The task.")
    data: DataSettings = section(DataSettings, "Logs to learn from.")
    mirror: MirrorSettings = section(MirrorSettings, "The mirror map.")
    stepsize: StepsizeSettings = section(StepsizeSettings, "The step size.")
    model: ModelSettings = section(ModelSettings, "The model. All but `name` and `kwargs` concern `learned`.")
    replay: ReplaySettings = section(ReplaySettings, "Experience, for `deep` and `mcts`.")
    sampler: SamplerSettings = section(SamplerSettings, "The state-actions that get targets.")
    lookahead: LookaheadSettings = section(LookaheadSettings, "The search.")
    leaf: LeafSettings = section(LeafSettings, "The value at the leaves of the search.")
    critic: CriticSettings = section(CriticSettings, "The critic.")
    features: FeaturesSettings = section(FeaturesSettings, "The features of a linear critic.")
    policy: PolicySettings = section(PolicySettings, "The policy.")
    evaluation: EvaluationSettings = section(
        EvaluationSettings, "Measurements, which never feed the learner."
    )
    checkpoint: CheckpointSettings = section(CheckpointSettings, "What is saved.")


def is_given_steps(config: Config) -> bool:
    return bool(config.data.path or config.start)


def imitates(config: Config) -> bool:
    """Whether pi_0 is fitted, and not uniform."""
    return is_given_steps(config) or bool(config.controller)
