"""A run's settings: each part's own dataclass, under the key by which users name it.

Where a key has several parts to choose from, its section holds the settings of them all.
"""

from dataclasses import dataclass, field
from typing import Any

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.settings import (
    CutSettings,
    DiscountSettings,
    GatherSettings,
    OutlierSettings,
    ReplaySettings,
)
from deep_hpmd.declare import AUTO, own_arguments, setting
from deep_hpmd.deep.limits.settings import GuardSettings, PriceSettings
from deep_hpmd.deep.model.settings import BoardSettings, MemorySettings, SurpriseSettings, WorldSettings
from deep_hpmd.deep.policy.settings import BehaviourSettings, CloneSettings, NeuralCriticSettings
from deep_hpmd.deep.search.settings import DepthSettings, GradientSettings, ReplaySamplerSettings
from deep_hpmd.deep.uncertainty.settings import ExplorationSettings, PessimismSettings, UncertaintySettings
from deep_hpmd.deep.value.settings import NetworkLeafSettings, RealValueSettings
from deep_hpmd.envs.settings import EnvSettings
from deep_hpmd.feedback.settings import FeedbackSettings
from deep_hpmd.hpmd.settings import (
    DesignSettings,
    FeatureSettings,
    LinearCriticSettings,
    LookaheadSettings,
    MirrorSettings,
    MultiplierSettings,
    PolicySettings,
    RolloutSettings,
    StepsizeSettings,
)


@dataclass(frozen=True)
class ModelSettings(UncertaintySettings, WorldSettings):
    name: str = setting("learned", "What lookahead plans in.", choices=("learned", "simulator"), own=True)
    kwargs: dict[str, Any] = own_arguments()
    encoder: str = setting(
        "auto",
        "`auto` learns features, by `conv` on images, but for boards. `identity` has only the observation.",
        choices=("auto", "conv", "identity"),
        own=True,
    )


@dataclass(frozen=True)
class ExperienceSettings(CutSettings, GatherSettings, ReplaySettings):
    pass


@dataclass(frozen=True)
class SamplerSettings(DesignSettings, ReplaySamplerSettings):
    name: str = setting("replay", "Where Q_h is estimated.", choices=("all", "design", "replay"))


@dataclass(frozen=True)
class LeafSettings(NetworkLeafSettings, RolloutSettings):
    name: str = setting(
        "network", "The estimator of V^pi.", choices=("solve", "rollouts", "fitted", "network")
    )


@dataclass(frozen=True)
class CriticSettings(NeuralCriticSettings, LinearCriticSettings):
    name: str = setting(
        "neural", "What is fitted to the estimates.", choices=("table", "linear", "neural"), own=True
    )
    kwargs: dict[str, Any] = own_arguments()


@dataclass(frozen=True)
class EvaluationSettings:
    every: int | None = setting(
        None,
        "Steps (offline: iterations) between evaluations; 0 is only at the end, as null is on a plant.",
        ge=0,
    )
    episodes: int | None = setting(
        None,
        "Episodes, seeded from 10000; 0 is off. null is 10, on a plant within a quarter of `steps`.",
        ge=0,
    )
    max_steps: int = setting(5000, "Where an episode is cut if the environment has no time limit.", ge=1)
    copies: int | None = setting(
        None, "Environments opened for it; 0 uses training's, and null is 10 for known simulators.", ge=0
    )
    theory: bool = setting(True, "Measure the gap and its bound, where V* can be computed.")


@dataclass(frozen=True)
class VerdictSettings:
    """Of the verdict on a policy from logs."""

    models: int = 4  # each is fitted to its own share of the logs
    fits: int = 30  # times a model's usual updates
    stretches: int = 128  # of the logs that each replays, at most
    longest: int = 500  # steps in one
    deviations: float = 2.5  # on each side of the estimate. They are measured on few models and stretches.
    resolution: float = 0.025  # of the rewards' mean deviation, added for the errors that all models share
    extrapolation: float = 15.0  # times the logs' own variation, which the policy may depart from them by
    least_departure: float = 0.2  # of the distance between two logged actions, which they must support
    compared: int = 4096  # steps at which actions are compared


@dataclass(frozen=True)
class TakeoverSettings:
    """Of how far the policy acts in a controller's place."""

    longest: int = 200  # steps in a turn, which otherwise ends with its episode
    remembered: int = 8  # of the controller's turns
    slack: float = 0.1  # of the controller's own error, which the policy may add
    doubt: float = 0.25  # of that error: the spread of its turns, until they show their own
    threshold: float = 1.5  # spreads that the policy may fall behind by in all
    first_reach: float = 0.25  # of the controller's mean move
    growth: float = 4.0  # of the reach, after a turn that was as good
    longest_wait: int = 4  # turns that the controller keeps, after the policy has failed as often


@dataclass(frozen=True)
class CheckpointSettings:
    seconds: float = setting(30.0, "Time between checkpoints.", ge=0)
    keep: int | None = setting(None, "The latest critics to keep on disk; null keeps all.", ge=1)


@dataclass(frozen=True)
class Config:
    method: str = setting(
        "deep", "A preset of parts.", choices=("deep", "linear", "mcts", "monte_carlo", "exact")
    )
    h: int = setting(AUTO, "The depth of the lookahead; 1 is plain PMD.", ge=1, le=100_000, auto=True)
    gamma: float = setting(AUTO, "The discount; `auto` follows the time limit.", gt=0, lt=1, auto=True)
    effort: float = setting(1.0, "Iterations for each real step, relative to the usual.", gt=0, le=100)
    history: int = setting(
        AUTO, "Recent steps that the model and policy see; `auto` finds how many.", ge=1, le=64, auto=True
    )
    seed: int = setting(0, "The one seed behind all randomness.", ge=0, lt=2**63)
    steps: int | None = setting(20_000, "The budget of `deep` and `mcts`: real environment steps.", ge=0)
    iterations: int | None = setting(
        None, "The other methods' budget; with `data` or `start`, those before any step.", ge=0
    )
    target_return: float | None = setting(None, "Finish at the first evaluation that reaches this return.")
    start: str | None = setting(None, "A run whose steps and policy this one begins with.")
    controller: str | None = setting(
        None,
        "f(observation) -> action, where the policy starts, and which `limits` fall back on.",
        function=True,
    )
    reward: str | None = setting(
        None, "g(observations, actions, next_observations), in the place of the rewards.", function=True
    )
    setpoints: dict[str, str] = setting(
        dict, "Which quantity is to follow which, as {temp: wanted}. It gives steps with no reward theirs."
    )
    limits: dict[str, list[float | None]] = setting(
        dict, "For each quantity, the least and the most that it may be, as {temp: [null, 80]}."
    )
    rate_limit: list[float | None] = setting(
        list,
        "The most that a continuous action may change in a step: one number, or one for each.",
        single=True,
    )
    move_penalty: float = setting(0.0, "Taken from the reward for each unit that an action changes by.", ge=0)
    cost_limit: float | None = setting(
        None, "The most that an episode's costs may sum to, on average; on a table, their discounted sum."
    )
    run_dir: str | None = setting(None, "Where the run is written; null is a new folder under runs/.")
    device: str = setting("auto", "`auto` is `cpu`. Others, such as `cuda`, are untested.")
    threads: int = setting(1, "Torch threads.", ge=1, le=1024)
    rank_timeout: float = setting(600.0, "Seconds that one rank waits for another.", gt=0, le=10**6)
    progress: bool = setting(True, "Show a progress bar.")
    env: EnvSettings = setting(EnvSettings, "The task.")
    data: DataSettings = setting(DataSettings, "Logs to learn from.")
    mirror: MirrorSettings = setting(MirrorSettings, "The mirror map.")
    stepsize: StepsizeSettings = setting(StepsizeSettings, "The step size.")
    model: ModelSettings = setting(ModelSettings, "The model. All but `name` and `kwargs` concern `learned`.")
    replay: ExperienceSettings = setting(ExperienceSettings, "Experience, for `deep` and `mcts`.")
    sampler: SamplerSettings = setting(SamplerSettings, "The state-actions that get targets.")
    lookahead: LookaheadSettings = setting(LookaheadSettings, "The search.")
    leaf: LeafSettings = setting(LeafSettings, "The value at the leaves of the search.")
    critic: CriticSettings = setting(CriticSettings, "The critic.")
    features: FeatureSettings = setting(FeatureSettings, "The features of a linear critic.")
    policy: PolicySettings = setting(PolicySettings, "The policy.")
    evaluation: EvaluationSettings = setting(
        EvaluationSettings, "Measurements, which never feed the learner."
    )
    checkpoint: CheckpointSettings = setting(CheckpointSettings, "What is saved.")
    multiplier: MultiplierSettings = field(default_factory=MultiplierSettings)
    guard: GuardSettings = setting(GuardSettings, "What keeps the real steps of training inside `limits`.")
    feedback: FeedbackSettings = setting(FeedbackSettings, "Linear feedback, for loops under a controller.")
    takeover: TakeoverSettings = field(default_factory=TakeoverSettings)
    surprise: SurpriseSettings = field(default_factory=SurpriseSettings)
    verdict: VerdictSettings = field(default_factory=VerdictSettings)
    prices: PriceSettings = field(default_factory=PriceSettings)
    discount: DiscountSettings = field(default_factory=DiscountSettings)
    outliers: OutlierSettings = field(default_factory=OutlierSettings)
    real_value: RealValueSettings = field(default_factory=RealValueSettings)
    board: BoardSettings = field(default_factory=BoardSettings)
    memory: MemorySettings = field(default_factory=MemorySettings)
    pessimism: PessimismSettings = field(default_factory=PessimismSettings)
    exploration: ExplorationSettings = field(default_factory=ExplorationSettings)
    depth: DepthSettings = field(default_factory=DepthSettings)
    gradient: GradientSettings = field(default_factory=GradientSettings)
    clone: CloneSettings = field(default_factory=CloneSettings)
    behaviour: BehaviourSettings = field(default_factory=BehaviourSettings)

    @property
    def first_gamma(self) -> float:
        """A gamma that is still `auto` in a run follows the real episodes, which can only lower it."""
        return self.gamma or self.discount.for_limit(None)

    @property
    def is_given_steps(self) -> bool:
        return bool(self.data.path or self.start)

    @property
    def imitates(self) -> bool:
        """Whether pi_0 is fitted, and not uniform."""
        return self.is_given_steps or bool(self.controller)

    @property
    def online(self) -> bool:
        """Whether the method learns from replay."""
        return self.method in ("deep", "mcts")

    @property
    def budget_key(self) -> str:
        return "steps" if self.online and not (self.steps == 0 and self.is_given_steps) else "iterations"

    @property
    def spent_key(self) -> str:
        """The key of a metrics row that says how much of the budget is spent."""
        return "env_steps" if self.budget_key == "steps" else "iteration"
