"""What a run is trained on: its spaces, its table or simulator if it has one, and the user's own parts."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from deep_hpmd.assembly.auto import adapted, settle
from deep_hpmd.assembly.own import METHODS, find, find_function, is_own
from deep_hpmd.config.schema import Config
from deep_hpmd.data.setpoints import Setpoints
from deep_hpmd.data.spec import Spec
from deep_hpmd.envs.finite import coordinates_of, finite_mdp
from deep_hpmd.envs.goals import Goals
from deep_hpmd.envs.identity import identity
from deep_hpmd.envs.make import Env, probe, time_limit
from deep_hpmd.envs.reward import Reward
from deep_hpmd.envs.simulators.simulator import GymSimulator
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError, check_size
from deep_hpmd.feedback.loops import Loops
from deep_hpmd.hpmd.critics.features import Features, check_count
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.mdp.low_rank import LinearMDP
from deep_hpmd.parallel.ranks import join

NAMED = 12  # of the quantities, in a message


@dataclass
class TaskInfo:
    """All that a policy needs of its task. The run folder holds everything but the user's code."""

    codec: Codec
    # `features` [S, A, d], `coordinates` [S, n] and `legal` [S, A], where the task has them
    arrays: dict[str, Tensor] = field(default_factory=dict)
    function: Features | None = None
    own: dict[str, Any] = field(default_factory=dict)  # the user's classes or objects, by the part's name
    reward: Reward | None = None
    given_steps: int = 0  # from logs or another run
    identity: list[str] | None = None  # of the environment
    columns: list[str] = field(default_factory=list)  # the names that a table gave to the observed numbers
    goals: Goals | None = None  # if steps are to be relabelled
    loops: Loops | None = None  # if the policy is a linear feedback law

    @property
    def spec(self) -> Spec:
        """Of the rows that the learner sees, which hold its history."""
        return self.codec.window.spec

    def remembering(self, length: int) -> "TaskInfo":
        """The same task through a window of at least that many steps."""
        if length <= self.codec.window.length:
            return self
        codec = self.codec.read_as(history=length)
        return replace(self, codec=codec, reward=self.reward and replace(self.reward, codec=codec))

    def regulating(self, loops: Loops) -> "TaskInfo":
        """Its window marks each step, as one at rest in the middle of the actions' range is all zeros."""
        codec = self.codec.read_as(history=int(loops.length), rates=self.codec.options.get("rates") or [0.0])
        return replace(
            self, codec=codec, reward=self.reward and replace(self.reward, codec=codec), loops=loops
        )

    def places(self, setting: str, name: str) -> list[int]:
        """The columns of an observation that a quantity's name stands for."""
        known, spec = self.codec.quantities(), self.codec.spec
        if len(self.columns) == len(spec.categories) and not spec.image:
            known |= {str(x): [i] for i, x in enumerate(self.columns) if i in spec.quantities}
        if name not in known:
            names = sorted(known, key=lambda x: x not in self.columns)
            listed = ", ".join(names[:NAMED]) + ", ..." * (len(names) > NAMED)
            remedy = f"Choose from {listed}." if known else "Observe it as a number in a Box."
            raise UserError(f"`{setting}` names `{name}`, which is no observed quantity. {remedy}")
        return known[name]

    def setpoints(self, config: Config) -> Setpoints | None:
        readings, wanted = list[int](), list[int]()
        for name, other in config.setpoints.items():
            own, others = self.places("setpoints", name), self.places("setpoints", other)
            if len(own) != len(others) or set(own) & set(others):
                raise UserError(
                    f"`{name}` cannot follow `{other}`. Give `setpoints` another quantity of its size."
                )
            readings, wanted = readings + own, wanted + others
        return Setpoints(readings, wanted) if readings else None

    def take_own(self, config: Config, objects: dict[str, Any]) -> None:
        """Take the user's features and parts: their `objects`, or else the classes that `config` names."""
        wanted, features = _wanted_features(config), objects.get("features")
        if wanted == "array" and features is not None and "features" not in self.arrays:
            self.arrays["features"] = _numbers("The feature array", features)
        if wanted == "function":
            self.function = feature_function(features, self.codec)
        self.own = {part: find(config, part, objects) for part in METHODS if is_own(config, part)}
        if config.reward:
            self.reward = Reward(find_function(config, "reward", objects), self.codec)


@dataclass
class Task:
    """What the parts are built from. An environment gets no further than `open_task`."""

    description: TaskInfo
    mdp: FiniteMDP | None = None
    open_simulator: Callable[[torch.device], GymSimulator] | None = None


def open_task(
    config: Config,
    env: Env,
    make_env: Callable[[], Env],
    objects: dict[str, Any],
    stack: ExitStack,
    stored: dict[str, Any] | None = None,
) -> tuple[Config, Task]:
    """With a new run's `auto` settings settled. `stack` closes a simulator, if the parts open one.

    A run that resumes gives its `stored` spaces.
    """
    wanted, known_as = _wanted_features(config), identity(env)  # before a reset changes anything
    codec, arrays = probe(env, stored), {}
    # A policy with memory is no table over the states.
    mdp = finite_mdp(env) if max(config.history, codec.window.length) == 1 else None
    codec = codec if stored else adapted(config, codec, mdp is not None)
    if mdp is not None:
        states = torch.arange(mdp.n_states)
        if (legal := mdp.legal(states)) is not None:
            arrays["legal"] = legal
        elif codec.spec.masked:
            mdp = None  # the table does not know the masks, so it is not this task
    if mdp is not None:
        if wanted and (coordinates := coordinates_of(env)) is not None:
            arrays["coordinates"] = coordinates
        if wanted in ("auto", "env") and isinstance(mdp, LinearMDP):
            size = mdp.n_states * mdp.features(states[:1]).numel()
            check_size("The stored copy of the environment's features", size, "Use fewer states.")
            arrays["features"] = torch.cat([mdp.features(part) for part in states.split(2**16)])
    config = config if stored else settle(config, codec.spec, time_limit(env), mdp is not None)
    description = TaskInfo(codec, arrays, identity=known_as)
    description.take_own(config, objects)
    if config.model.name == "learned" and not config.reward:
        description.goals = Goals.of(env, codec)
    return config, Task(
        description,
        mdp,
        lambda device: stack.enter_context(closing(GymSimulator(make_env, codec, device, join()))),
    )


def _wanted_features(config: Config) -> str | None:
    return config.features.name if config.critic.name == "linear" else None


def feature_function(function: Any, codec: Codec) -> Features:
    """Wrap psi(observations) -> [B, A, d] or [B, d], or psi(observation, action) -> [d]."""
    if not callable(function):
        raise UserError("This run's features are a function, which is not stored. Pass it as features=.")
    try:
        inspect.signature(function).bind(None)
        actions = None
    except TypeError:
        actions = codec.decode_each(np.arange(codec.spec.actions))

    def psi(rows: Tensor, frame: Tensor) -> Tensor:
        observations = codec.observations(rows)
        given = (
            function(observations)
            if actions is None
            else [[function(x, a) for a in actions] for x in observations]
        )
        features = _numbers("The feature function's result", given)
        if (
            features.shape[:-1] not in ((len(rows),), (len(rows), codec.spec.actions))
            or not features.isfinite().all()
        ):
            raise UserError(
                f"The feature function gave NaN, or shape {tuple(features.shape)} for {len(rows)} rows. "
                "Return [B, actions, d] from a batch, or [d] from an observation and an action."
            )
        check_count("The function's features", features.shape[-1], "Return fewer.")
        return features.to(rows.device)

    return psi


def _numbers(what: str, given: Any) -> Tensor:
    try:
        return torch.from_numpy(
            np.array(given.numpy(force=True) if isinstance(given, Tensor) else given, float)
        )
    except (TypeError, ValueError):
        raise UserError(
            f"{what} is not an array of numbers. Give one of shape [states, actions, d]."
        ) from None
