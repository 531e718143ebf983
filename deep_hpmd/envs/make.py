"""From whatever names a task to environments that follow Gymnasium's interface."""

import copy
import math
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium import Wrapper
from gymnasium.utils import EzPickle

from deep_hpmd.envs.finite import FiniteEnv, load_npz
from deep_hpmd.envs.imports import import_module, importable
from deep_hpmd.envs.layers import layers, without
from deep_hpmd.envs.records import recorded, set_aside
from deep_hpmd.envs.results import ActionRepeat
from deep_hpmd.envs.reward import OwnReward
from deep_hpmd.envs.settings import is_fmu
from deep_hpmd.envs.spaces.codec import ENCODING_OPTIONS, SHOWN, Codec
from deep_hpmd.errors import UserError, one_line, uninstalled
from deep_hpmd.hpmd.protocols import FiniteMDP

Env = gymnasium.Env  # for the layers above, which do not import Gymnasium

OLD_GYM = "Port it to Gymnasium (https://gymnasium.farama.org/introduction/migration_guide/)."

NORMALISERS = (gymnasium.wrappers.NormalizeObservation, gymnasium.wrappers.NormalizeReward)
# Wrappers whose effect outlasts an episode: running statistics, and files.
LASTING = (*NORMALISERS, gymnasium.wrappers.RecordVideo)


class CannotCopy(UserError):
    """A second environment was asked for, and the user gave one instance that cannot be copied."""


class _Given(list[Env]):
    """The environments made so far. Another process starts with none, as they may hold open files."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Given, ()


def env_factory(
    source: Any,
    kwargs: Mapping[str, Any] | None = None,
    wrappers: Sequence[Any] = (),
    repeat: int = 1,
    reward: Callable[..., Any] | None = None,
    refuse_normalisers: bool = True,
    setpoints: Mapping[str, str] | None = None,
) -> Callable[[], Env]:
    """A function that gives an independent environment at each call.

    `source` is an id, an .npz or .fmu path, an environment, a function that makes one, or a tabular MDP.
    Only the first environment writes files. A run whose stored steps are normalised turns
    `refuse_normalisers` off. `setpoints` pay an FMU that has no other reward.
    """
    folder = os.getcwd()
    if isinstance(source, str) and is_fmu(source):
        from deep_hpmd.envs.fmu.env import open_fmu  # it needs FMPy

        path, paid = Path(source).absolute(), reward is not None
        create: Callable[[], Any] = partial(open_fmu, path, dict(kwargs or {}), setpoints or {}, paid)
    else:
        create = _creator(source, dict(kwargs or {}), folder)
    wraps = [_wrapper(entry, folder) for entry in wrappers]
    given, files, made = _Given(), set[str](), False

    def make() -> Env:
        nonlocal made
        with set_aside(files):
            env = _require_env(create())
            if any(env.unwrapped is other for other in given):
                env = _copy(env)
            given.append(env.unwrapped)
            for wrap in wraps:
                env = wrap(env)
        if refuse_normalisers:
            _require_fixed_scales(env)
        if made:
            env = without(env, gymnasium.wrappers.RecordVideo)
        else:
            files.update(recorded(env))
        made = True
        env = ActionRepeat(env, repeat) if repeat > 1 else env
        return OwnReward(env, reward) if reward else env

    return make


def probe(env: Env, stored: Mapping[str, Any] | None = None) -> Codec:
    """The codec for `env`. It resets the environment, and takes no step.

    A run that goes on gives its `stored` codec, which says whether the observation's mask counts, and
    how its learner reads the spaces.
    """
    for name in ("observation_space", "action_space"):
        if not isinstance(getattr(env, name, None), gymnasium.Space):
            raise UserError(f"The environment has no Gymnasium `{name}`. Set it in `__init__`.")
    codec = Codec(env.observation_space, env.action_space, shown=stored is None or SHOWN in stored)
    observation, info = reset(env, seed=0)
    if (mask := read_mask(env, info)) is not None:
        shown = codec.mask_in(observation)
        if shown is None or not np.array_equal(shown, codec.mask(mask).ravel()):  # it is of something else
            codec = codec.with_masks(shown=False)
    return codec.read_as(**{key: stored[key] for key in ENCODING_OPTIONS}) if stored else codec


def reset(env: Env, seed: int) -> tuple[Any, dict[str, Any]]:
    """`env.reset`, refusing the old gym interface."""
    try:
        result = env.reset(seed=seed)
    except TypeError as error:
        if not re.search("unexpected keyword argument '(seed|options)'", str(error)):
            raise
        raise UserError(f"The environment's `reset` must take `seed` and `options`. {OLD_GYM}") from error
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise UserError(f"The environment's `reset` must return (observation, info). {OLD_GYM}")
    return result


def read_mask(env: Env, info: Mapping[str, Any]) -> Any:
    """The environment's own mask for its present state, or None."""
    if (mask := info.get("action_mask")) is not None:
        return mask
    for layer in layers(env):
        if (masks := getattr(layer, "action_masks", None)) is not None:
            return masks() if callable(masks) else masks
    return None


def time_limit(env: Env) -> int | None:
    """The most steps in an episode, if a wrapper says. Steps that one wrapper repeats count once."""
    limit = math.inf
    for layer in reversed(layers(env)):
        if isinstance(layer, gymnasium.wrappers.TimeLimit):
            limit = min(limit, layer._max_episode_steps)
        elif isinstance(layer, gymnasium.wrappers.RepeatAction):
            limit /= layer.num_repeats
        elif isinstance(layer, gymnasium.wrappers.MaxAndSkipObservation):
            limit /= layer._skip
    return math.ceil(limit) if limit < math.inf else None


def variable_names(env: Env | None) -> tuple[list[str], list[str]]:
    """An FMU's, of each number that is observed and set. A wrapper that changes a space ends its names."""
    if env is None or not type(fmu := cast(Any, env.unwrapped)).__module__.startswith("deep_hpmd.envs.fmu"):
        return [], []
    return (
        fmu.observation_names if env.observation_space is fmu.observation_space else [],
        fmu.action_names if env.action_space is fmu.action_space else [],
    )


def plain_id(env: Env | None) -> str | None:
    """The id that `env` was made from, if no wrapper changes how it moves."""
    spec = None if env is None else env.spec
    return spec.id if spec and all(x.name == OwnReward.__name__ for x in spec.additional_wrappers) else None


def is_simulation(env: Env) -> bool:
    """Whether all of `env` is Gymnasium's code or ours, with nothing that a second instance would disturb."""
    return all(
        type(layer).__module__.partition(".")[0] in ("gymnasium", "deep_hpmd")
        and not isinstance(layer, LASTING)
        for layer in layers(env)
    )


def _creator(source: Any, kwargs: dict[str, Any], folder: str) -> Callable[[], Any]:
    if isinstance(source, str | os.PathLike):
        name = os.fspath(source)
        if not name.lower().endswith(".npz"):
            return partial(_make, name, kwargs, folder)
        source = load_npz(name, kwargs.pop("layout", None))
    if callable(source) and not isinstance(source, Env):
        return partial(_call, getattr(source, "__name__", "The environment's function"), source, kwargs)
    if kwargs:
        raise UserError("env.kwargs apply only to an id or a function. Leave them out, or use env.wrappers.")
    return partial(FiniteEnv, source) if isinstance(source, FiniteMDP) else lambda: source


def _require_env(env: Any) -> Env:
    if isinstance(env, Env):
        return env
    if hasattr(env, "num_envs"):
        raise UserError("A vector environment was given. Pass one of its kind, and set env.copies.")
    if hasattr(env, "step"):
        raise UserError(f"{type(env).__name__} is not a gymnasium.Env; it may be for the old gym. {OLD_GYM}")
    raise UserError(
        f"A {type(env).__name__} is not an environment. "
        "Pass a Gymnasium id, an environment, a function that returns one, or a TabularMDP."
    )


def _require_fixed_scales(env: Env) -> None:
    """Under statistics that drift, stored steps contradict each other, and a policy fits only the last."""
    running = [x for x in layers(env) if isinstance(x, NORMALISERS) and x.update_running_mean]
    if running:
        raise UserError(
            f"The running statistics of {' and '.join(type(x).__name__ for x in running)} would make stored "
            "steps disagree.\nRemove the wrapper, as the learner does its own scaling, "
            "or freeze it with `update_running_mean = False`."
        )


def _make(name: str, kwargs: dict[str, Any], folder: str) -> Env:
    home, _, env_id = name.rpartition(":")
    if env_id.startswith("dm_control/") and not home:
        _register_control_suite(folder)
    if home:
        module = import_module(home, folder)
        if env_id not in gymnasium.registry and hasattr(module, "register_envs"):
            module.register_envs()
    try:
        with importable(folder):
            # Every observation is checked at the boundary, with messages that name the remedy.
            return _call(name, partial(gymnasium.make, env_id, disable_env_checker=True), kwargs)
    except (gymnasium.error.DependencyNotInstalled, ImportError) as error:
        raise UserError(
            f"{name} needs a package that is missing: {one_line(error)}\nInstall it, or use a newer id."
        ) from error
    except gymnasium.error.Error as error:
        raise UserError(
            f"Cannot make {name}: {one_line(error)}\nUse a current id, or `my_module:MyEnv-v0` for your own."
        ) from error
    except TypeError as error:
        if "gymnasium.Env" not in str(error):
            raise
        raise UserError(f"{name} is not a gymnasium.Env; it may be for the old gym. {OLD_GYM}") from error


def _register_control_suite(folder: str) -> None:
    if not all(map(find_spec, ("dm_control", "shimmy"))):
        raise uninstalled("DeepMind Control", "dm-control shimmy")
    with warnings.catch_warnings():  # it looks for a renderer as it is imported, and training needs none
        warnings.filterwarnings("ignore", module="glfw")
        import_module("shimmy", folder)


def _call(name: str, function: Callable[..., Any], kwargs: dict[str, Any]) -> Any:
    """`function(**kwargs)`, refusing bad arguments. Other faults keep their traceback."""
    try:
        return function(**copy.deepcopy(kwargs))
    except UserError:
        raise
    except (TypeError, ValueError, LookupError, AssertionError) as error:
        if not kwargs and "required" not in str(error):
            raise
        reason = one_line(error).partition(" was raised from the environment creator")[0]
        raise UserError(
            f"{name} refused the arguments {kwargs}: {reason}\nCorrect them in env.kwargs or env.wrappers."
        ) from error


def _wrapper(entry: Any, folder: str) -> Callable[[Env], Env]:
    arguments = dict(entry) if isinstance(entry, Mapping) else {"name": entry}
    found = name = arguments.pop("name", None)
    if isinstance(name, str):
        home, _, attribute = name.rpartition(":")
        found = getattr(import_module(home, folder) if home else gymnasium.wrappers, attribute, None)
    if not (isinstance(found, type) and issubclass(found, Wrapper)):
        raise UserError(
            f"env.wrappers: {entry!r} names no gymnasium.Wrapper. "
            "Write a name from gymnasium.wrappers, `module:Name`, or `{name: ..., argument: ...}`."
        )
    return lambda env: _call(found.__name__, partial(found, env), arguments)


def _copy(env: Env) -> Env:
    # An environment's own copying code may raise anything.
    with suppress(Exception):
        twin = copy.deepcopy(env)
        if all(map(_independent, layers(env), layers(twin))):
            return twin
    with suppress(Exception):
        twin = gymnasium.make(env.spec)  # type: ignore[arg-type]
        alike = (twin.observation_space, twin.action_space) == (env.observation_space, env.action_space)
        if alike and twin.unwrapped is not env.unwrapped:
            return twin
    raise CannotCopy(
        f"{type(env.unwrapped).__name__} cannot be copied, and model=simulator and env.copies need that. "
        "Pass a function that makes a new environment at each call."
    )


def _independent(layer: Env, twin: Env) -> bool:
    if isinstance(layer, EzPickle):  # built anew by its constructor, so it shares only constants
        return layer is not twin
    mutable = list | dict | set | np.ndarray | np.random.Generator
    shared = (value for name, value in vars(layer).items() if value is vars(twin).get(name))
    return layer is not twin and not any(isinstance(value, mutable) for value in shared)
