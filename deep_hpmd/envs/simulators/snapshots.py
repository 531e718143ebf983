"""Getting and setting the state of a Gymnasium environment, and giving it fresh randomness.

The first of these that applies says what the state is:

- With `get_state()` and `set_state(state)`: whatever those exchange, deep-copied both ways.
- Gymnasium's classic control and toy text classes: their few state attributes. Blackjack's hidden card is
  dealt anew for every sample.
- Gymnasium's MuJoCo classes: the integration state and body positions, which repeat a step bit for bit.
- Other MuJoCo environments: the whole `MjData`, through `mj_copyData`, and the other attributes.
- DeepMind Control through Shimmy: the integration state, and the places and sizes that a reset draws.
- Anything else, subclasses of the above included: `copy.deepcopy`.

A wrapper's state is its own hooks, or else its attributes. Time limits, checkers, episode statistics and
recorders are left out.

Each sample gets fresh randomness, derived from the run's seed. This covers `np_random`, generators held up to
five attributes or items deep, and the global ones of `random`, NumPy and torch, which are put back.
"""

import inspect
import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from copy import copy, deepcopy
from functools import partial, reduce
from itertools import pairwise
from operator import attrgetter, itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import torch
from gymnasium import Env, Space, Wrapper, wrappers
from gymnasium.envs import classic_control, toy_text
from gymnasium.envs.registration import EnvSpec
from gymnasium.envs.toy_text.blackjack import draw_card

from deep_hpmd.envs.finite import PASSIVE_WRAPPERS
from deep_hpmd.envs.layers import layers
from deep_hpmd.envs.records import files_in

# These change no observation, reward or termination, so simulation leaves them out.
BYPASSED = (*PASSIVE_WRAPPERS, wrappers.RecordVideo, wrappers.RenderCollection, wrappers.HumanRendering)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
MAX_DEPTH = 5  # attributes and items followed in search of generators
# The parts of a model that DeepMind Control's tasks change, to place a target for instance.
DRAWN_AT_RESET = (
    "body_pos",
    "body_quat",
    "dof_damping",
    "geom_pos",
    "geom_size",
    "site_pos",
    "site_size",
    "wrap_prm",
)

Path = tuple[Callable[[Any], Any], ...]


class Strategy(NamedTuple):
    """How to get and set the state of one layer: an environment or a wrapper."""

    get: Callable[[Any], Any]
    set: Callable[[Any, Any], Any]  # returns the layer to use from now on, if that is a new object
    native: bool = False  # the class is known: it draws only from np_random, and its observations are new


class Packed(bytes):
    """A pickled state. It passes between ranks as it is, and loading it makes the copy that a step needs."""


@contextmanager
def global_generators_kept() -> Iterator[None]:
    saved = random.getstate(), np.random.get_state(), torch.get_rng_state()
    try:
        yield
    finally:
        random.setstate(saved[0])
        np.random.set_state(saved[1])
        torch.set_rng_state(saved[2])


class Sandbox:
    """A private environment that can be put in the state of another from the same factory."""

    def __init__(self, env: Env, fast: bool) -> None:
        self.layers = _active(env)
        self._link()
        self.strategies = [_strategy(layer, fast) for layer in self.layers]
        self.native = len(self.layers) == 1 and self.strategies[0].native
        self._cards = isinstance(env.unwrapped, toy_text.BlackjackEnv)
        self._stream = random.Random(0)
        self._paths: list[Path] = [(itemgetter(0), attrgetter("np_random"))]
        if not self.native:
            seen = set(map(id, self.layers))
            starts = (((itemgetter(i),), layer) for i, layer in enumerate(self.layers))
            self._paths = [path for start, layer in starts for path in _generator_paths(layer, start, seen)]

    def capture(self, env: Env) -> Any:
        """The state of another environment."""
        if self.native:
            return self.strategies[0].get(env.unwrapped)
        return tuple(way.get(layer) for way, layer in zip(self.strategies, _active(env), strict=True))

    def take(self) -> Any:
        """The sandbox's own state. The next call must be `restore`, which saves a second deep copy."""
        if self.native:
            return self.strategies[0].get(self.layers[0])
        pairs = zip(self.strategies, self.layers, strict=True)
        return tuple(layer if way is COPY else way.get(layer) for way, layer in pairs)

    def pack(self, state: Any) -> Any:
        """`state` for another process. Only whole environments are pickled ahead, as they are slow to."""
        if isinstance(state, Packed) or COPY not in self.strategies:
            return state
        try:
            return Packed(pickle.dumps(state))
        except (pickle.PicklingError, AttributeError, TypeError):
            with suppress(pickle.PicklingError, TypeError):  # sending it will say why not
                return Packed(cloudpickle.dumps(state))
        return state

    def take_packed(self) -> Any:
        return self.pack(self.take())

    def restore(self, state: Any) -> Env:
        """The environment in `state`, with a future of its own."""
        if self.native:
            self.strategies[0].set(self.layers[0], state)
        else:
            new = isinstance(state, Packed)
            triples = zip(self.strategies, self.layers, pickle.loads(state) if new else state, strict=True)
            self.layers = [x if new and way is COPY else way.set(own, x) or own for way, own, x in triples]
            self._link()
        return self.shuffle()

    def shuffle(self) -> Any:
        """The environment, with what is to come drawn anew."""
        if not self.native:  # a restored state may have brought its generators along
            self._reseed()
        if self._cards:
            table: Any = self.layers[-1]
            table.dealer = [table.dealer[0], draw_card(table.np_random)]
        return self.layers[0]

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """Inside, all chance derives from `seed`. Global generators are put back as they were."""
        with nullcontext() if self.native else global_generators_kept():
            self.seed(seed)
            yield

    def seed(self, seed: int) -> None:
        """Only inside `seeded`."""
        self._stream.seed(seed)
        if self.native:
            self._reseed()
        else:
            random.seed(self._stream.getrandbits(63))
            np.random.seed(self._stream.getrandbits(32))
            torch.default_generator.manual_seed(self._stream.getrandbits(63))

    def peek(self) -> list[float]:
        """The next number of each generator in reach, which changes whenever a step draws from it."""
        shared: list[Any] = [] if self.native else [random, np.random, torch.default_generator]
        return [
            torch.rand((), generator=source).item()
            if isinstance(source, torch.Generator)
            else source.random()
            for source in (*self._generators(), *shared)
        ]

    def _link(self) -> None:
        for outer, inner in pairwise(self.layers):
            outer.env = inner

    def _generators(self) -> Iterator[Any]:
        for path in self._paths:
            with suppress(AttributeError, LookupError):  # whatever held it is gone in this state
                yield reduce(lambda holder, step: step(holder), path, self.layers)

    def _reseed(self) -> None:
        bits = self._stream.getrandbits
        for generator in self._generators():
            if isinstance(generator, torch.Generator):
                generator.manual_seed(bits(63))
            elif isinstance(generator, np.random.RandomState | random.Random):
                generator.seed(bits(32))
            elif type(engine := generator.bit_generator) is np.random.PCG64:  # far quicker than a new one
                words = {"state": bits(128), "inc": bits(128) | 1}
                engine.state = {"bit_generator": "PCG64", "state": words, "has_uint32": 0, "uinteger": 0}  # type: ignore[typeddict-item]
            else:
                engine.state = type(engine)(bits(63)).state


def _active(env: Env) -> list[Any]:
    return [layer for layer in layers(env) if type(layer) not in BYPASSED]


def _generator_paths(holder: Any, path: Path, seen: set[int]) -> Iterator[Path]:
    """The ways from `holder` to the random generators in it."""
    children: list[tuple[Callable[[Any], Any], Any]] = []
    if isinstance(holder, dict | list | tuple):
        items = holder.items() if isinstance(holder, dict) else enumerate(holder)
        children = [(itemgetter(key), value) for key, value in items]
    elif not isinstance(holder, type | ModuleType | EnvSpec):
        lazy = {"np_random": holder.np_random} if isinstance(holder, Env | Space) else {}
        attributes = sorted(
            {**getattr(holder, "__dict__", {}), **lazy}.items(), key=lambda item: str(item[0])
        )
        children = [(attrgetter(name), value) for name, value in attributes if name != "_np_random"]
    for step, child in children:
        if isinstance(child, GENERATORS):
            yield (*path, step)
        elif len(path) < MAX_DEPTH and id(child) not in seen:
            seen.add(id(child))
            yield from _generator_paths(child, (*path, step), seen)


def _strategy(layer: Any, fast: bool) -> Strategy:
    if _has_hooks(layer):
        return HOOKS
    if isinstance(layer, Wrapper):
        files = tuple(name for name, value in vars(layer).items() if files_in(value))
        return Strategy(partial(_variables, skip=files), lambda own, state: vars(own).update(deepcopy(state)))
    if fast and type(layer) in NATIVE:  # the exact class, because a subclass may hold more state
        return NATIVE[type(layer)]
    if type(getattr(layer, "data", None)).__name__ == "MjData":
        return _mujoco(fast and type(layer).__module__.startswith("gymnasium.envs.mujoco."))
    if fast and type(getattr(layer, "_env", None)).__module__ == "dm_control.rl.control":
        return _control_suite()
    return COPY


def _has_hooks(layer: Any) -> bool:
    try:
        inspect.signature(layer.get_state).bind()
        inspect.signature(layer.set_state).bind("state")  # MuJoCo's own takes qpos and qvel
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def _set_by_hook(env: Any, state: Any) -> None:
    env.set_state(deepcopy(state))


def _copy(env: Any) -> Any:
    return deepcopy(env, {id(env.spec): env.spec})


def _variables(layer: Any, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    """Copies of the attributes that can be state. Callables stay, since they may be bound to their layer."""
    names = [
        name
        for name, value in vars(layer).items()
        if not (isinstance(value, Env | Space | EnvSpec) or callable(value))
        and name not in (*skip, "_saved_kwargs", "_cached_spec", "_metadata", "metadata")
    ]
    return deepcopy({name: vars(layer)[name] for name in names})


def _attributes(*names: str) -> Strategy:
    """For a class whose `step` rebinds these attributes and never changes their values in place."""
    return Strategy(
        lambda env: tuple(map(vars(env).get, names)),
        lambda env, state: vars(env).update(zip(names, state, strict=True)),
        native=True,
    )


def _set_hands(env: Any, state: tuple[tuple[int, ...], int]) -> None:
    env.player, env.dealer = list(state[0]), [state[1]]  # `shuffle` deals the hidden card


def _mujoco(stock: bool) -> Strategy:
    import mujoco

    def get_all(env: Any) -> Any:
        return copy(env.data), _variables(env, skip=("model", "data", "mujoco_renderer"))

    def set_all(env: Any, state: Any) -> None:
        mujoco.mj_copyData(env.data, env.model, state[0])
        vars(env).update(deepcopy(state[1]))

    # A hundredth of a whole MjData, and as exact for Gymnasium's tasks: the inputs of mj_step, and the body
    # positions that their rewards read before it, which lag qpos and so cannot be recomputed.
    inputs = mujoco.mjtState.mjSTATE_INTEGRATION

    def get_inputs(env: Any) -> Any:
        vector = np.empty(mujoco.mj_stateSize(env.model, inputs))
        mujoco.mj_getState(env.model, env.data, vector, inputs)
        return vector, env.data.xpos.copy(), env.data.xipos.copy()

    def set_inputs(env: Any, state: Any) -> None:
        vector, env.data.xpos[:], env.data.xipos[:] = state
        mujoco.mj_setState(env.model, env.data, vector, inputs)

    return Strategy(get_inputs, set_inputs, native=True) if stock else Strategy(get_all, set_all)


def _control_suite() -> Strategy:
    """Shimmy's DeepMind Control. A copy of its model, with the textures, would take megabytes."""
    import mujoco

    inputs = mujoco.mjtState.mjSTATE_INTEGRATION

    def get(env: Any) -> Any:
        model, data = env._env.physics.model.ptr, env._env.physics.data.ptr
        vector = np.empty(mujoco.mj_stateSize(model, inputs))
        mujoco.mj_getState(model, data, vector, inputs)
        return vector, *(getattr(model, name).copy() for name in DRAWN_AT_RESET)

    def set_(env: Any, state: Any) -> None:
        model, data = env._env.physics.model.ptr, env._env.physics.data.ptr
        for name, array in zip(DRAWN_AT_RESET, state[1:], strict=True):
            getattr(model, name)[:] = array
        mujoco.mj_setState(model, data, state[0], inputs)
        mujoco.mj_step1(model, data)  # its step begins with the second half of MuJoCo's
        env._env._step_count, env._env._reset_next_step = 0, False  # a time limit does not end lookahead

    return Strategy(get, set_, native=True)


HOOKS = Strategy(lambda env: deepcopy(env.get_state()), _set_by_hook)
COPY = Strategy(_copy, lambda _, state: _copy(state))
NATIVE = {
    classic_control.AcrobotEnv: _attributes("state"),
    classic_control.CartPoleEnv: _attributes("state", "steps_beyond_terminated"),
    classic_control.Continuous_MountainCarEnv: _attributes("state"),
    classic_control.MountainCarEnv: _attributes("state"),
    classic_control.PendulumEnv: _attributes("state"),
    toy_text.BlackjackEnv: Strategy(lambda env: (tuple(env.player), env.dealer[0]), _set_hands, native=True),
    toy_text.CliffWalkingEnv: _attributes("s"),
    toy_text.FrozenLakeEnv: _attributes("s"),
    toy_text.TaxiEnv: _attributes("s", "fickle_step"),
}
