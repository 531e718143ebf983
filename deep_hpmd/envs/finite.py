"""Finite MDPs as Gymnasium environments, and back. Importing this module registers the built-in ones.

Each is listed by its preset, its id and its `env.kwargs`:

- `deep_sea`, `deep_hpmd/DeepSea-v0`, `size=10 stochastic=false seed=0`: bsuite's. Each step sinks a row.
  Going right costs 0.01 / size, and pays 1 in the last column. If stochastic, it fails once in `size` times,
  and the bottom corners' rewards have unit normal noise.
- `catch`, `deep_hpmd/Catch-v0`, `rows=10 columns=5`: bsuite's. A catch pays 1 and a miss -1.
- `gridworld`, `deep_hpmd/Gridworld-v0`, `size=8 slip=0.1`: four moves, replaced by a random one with
  probability `slip`. The far corner pays 1 and ends the episode.
- `linear_mdp`, `deep_hpmd/LinearMDP-v0`, `states=1000 actions=4 dim=8 misspecification=0 seed=0`: a ladder of
  `dim` rungs. The top pays 1, and the bottom 0.3. With probability `misspecification`, a move follows chances
  that the features do not show.
- `queue`, `deep_hpmd/Queue-v0`, `size=50 servers=4 arrivals=2`: open 0 to `servers` servers, which finish a
  job each, before a Poisson number arrive. A step costs 2.5 (jobs / size)^2 + 0.1 (open servers)^2, and 1 for
  each job that finds no room.
- `inventory`, `deep_hpmd/Inventory-v0`, `size=50 lots=4 lot=5 demand=6`: order 0 to `lots` lots, which come
  before a Poisson demand. A unit sells for 1, and costs 0.5, and 0.05 a night. An order costs 2. Overflow and
  unmet demand are lost.

`queue` and `inventory` start in a uniformly drawn state. The presets in `configs/env` also set gamma, h and
the sample sizes of the analysed methods.
"""

import inspect
import zipfile
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import wrappers
from gymnasium.spaces import Discrete
from torch import Tensor

from deep_hpmd.envs import grids, operations
from deep_hpmd.errors import UserError, check_size, one_line
from deep_hpmd.hpmd.protocols import FiniteMDP
from deep_hpmd.mdp.tabular import TabularMDP

PASSIVE_WRAPPERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
)


class FiniteEnv(gymnasium.Env):
    """Plays `mdp`. Observations are state numbers; `coordinates` [S, n] places them in the unit cube."""

    def __init__(self, mdp: FiniteMDP, coordinates: Tensor | None = None) -> None:
        self.mdp = mdp.to(torch.device("cpu"))
        self.coordinates = coordinates
        self.observation_space = Discrete(mdp.n_states)
        self.action_space = Discrete(mdp.n_actions)
        self._masked = self.mdp.legal(torch.tensor([0])) is not None
        self._costs = mdp.costs if isinstance(mdp, TabularMDP) else None
        self._state = 0

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = int(self._starts.searchsorted(self.np_random.random() * self._starts[-1], side="right"))
        return self._state, self._info()

    def step(self, action: Any) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if not 0 <= action < self.mdp.n_actions or action != int(action):
            raise UserError(f"{action} is not an action. Give a whole number below {self.mdp.n_actions}.")
        paid = {} if self._costs is None else {"cost": float(self._costs[self._state, int(action)])}
        self._state, reward, terminated = self.mdp.sample(self._state, int(action), self.np_random)
        return self._state, reward, terminated, False, self._info() | paid

    def get_state(self) -> int:
        return self._state

    def set_state(self, state: int) -> None:
        self._state = int(state)

    @cached_property
    def _starts(self) -> np.ndarray:
        return self.mdp.initial.numpy().cumsum()

    def _info(self) -> dict[str, Any]:
        legal = self.mdp.legal(torch.tensor([self._state])) if self._masked else None
        return {} if legal is None else {"action_mask": legal[0].numpy().astype(np.int8)}


class GridEnv(FiniteEnv):
    """Draws a state whose coordinates are (row, column), or a ball's and then a paddle's column."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012 (Gymnasium's own attribute)

    def render(self) -> Any:
        if self.render_mode is None or self.coordinates is None:
            return None
        cells = [len(axis.unique()) for axis in self.coordinates.T]
        row, column, *paddle = np.unravel_index(self._state, cells)
        picture = np.full((*cells[:2], 3), 235, np.uint8)
        picture[-1, paddle[0] if paddle else -1] = (230, 159, 0)  # the paddle, or the goal
        picture[row, column] = (0, 114, 178)
        side = 2 * max(200 // max(cells), 2)
        picture = picture.repeat(side, 0).repeat(side, 1)
        picture[::side] = picture[:, ::side] = 255
        return picture


def coordinates_of(env: gymnasium.Env) -> Tensor | None:
    """Where the numbered states lie [S, n], if the environment says so."""
    return getattr(env.unwrapped, "coordinates", None)


def finite_mdp(env: gymnasium.Env) -> FiniteMDP | None:
    """The MDP that `env` plays, with states and actions counted from 0, or None if no table surely says."""
    while isinstance(env, gymnasium.Wrapper):
        if type(env) not in PASSIVE_WRAPPERS:
            return None
        env = env.env
    # A subclass with a step of its own no longer plays the table that it inherits.
    for parent in type(env).__mro__[1:]:
        tabled = parent is FiniteEnv or parent.__module__.startswith("gymnasium.envs.")
        if tabled and type(env).step is not getattr(parent, "step", None):
            return None
    return env.mdp if isinstance(env, FiniteEnv) else _toy_text(env)


def _toy_text(env: Any) -> TabularMDP | None:
    """The MDP of a table `P[s][a]` that lists (probability, next state, reward, terminated)."""
    spaces, table = (env.observation_space, env.action_space), getattr(env, "P", None)
    if not isinstance(table, Mapping | Sequence) or not all(isinstance(space, Discrete) for space in spaces):
        return None
    mask = getattr(env, "action_mask", None)
    # Taxi's fickle passenger is not in its table, nor are masks that are known for the current state only.
    if getattr(env, "fickle_passenger", False) or (hasattr(env, "action_masks") and not callable(mask)):
        return None
    states, actions = (range(space.start, space.start + space.n) for space in spaces)
    try:
        outcomes = [
            (i * len(actions) + j, chance, target - states.start, reward, terminated)
            for i, state in enumerate(states)
            for j, action in enumerate(actions)
            for chance, target, reward, terminated in table[state][action]
        ]
        legal = [mask(state) for state in states] if callable(mask) else None
    except (LookupError, TypeError, ValueError):  # the same names, with another meaning
        return None
    return TabularMDP._from_outcomes(
        (len(states), len(actions)),
        *np.array(outcomes, dtype=float).reshape(-1, 5).T,
        initial=getattr(env, "initial_state_distrib", None),
        legal=legal,
    )


def load_npz(path: str | Path, layout: str | None = None) -> TabularMDP:
    """The MDP of the arrays `transitions`, `rewards` and, if there, `costs`, `initial`, `legal`."""
    remedy = "Write it with numpy.savez(path, transitions=P, rewards=R), where both are arrays of numbers."
    try:
        with zipfile.ZipFile(path) as archive:
            members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
            if (
                not {"transitions", "rewards"}
                <= set(members)
                <= {"transitions", "rewards", "costs", "initial", "legal"}
            ):
                raise UserError(f"it holds the arrays {sorted(members)}. {remedy}")
            arrays = {}
            for name, member in members.items():
                check_size(name, member.file_size // 8, "Use fewer states, or a sparse TabularMDP in Python.")
                with archive.open(member) as file:
                    arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
        return TabularMDP(**arrays, layout=layout)
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    except OSError as error:
        raise UserError(
            f"{path} cannot be read: {error.strerror or error}. Give the path of an .npz file."
        ) from None
    except Exception as error:  # zipfile and NumPy raise a dozen kinds on a damaged file
        raise UserError(f"{path} is not a usable .npz file ({one_line(error)}).\n{remedy}") from None


def built_in(task: str, render_mode: str | None = None, **kwargs: Any) -> FiniteEnv:
    """The environment of the function `task` in `grids` or `operations`."""
    build = getattr(grids, task, None) or getattr(operations, task)
    known = inspect.signature(build).parameters
    if unknown := sorted(set(kwargs) - set(known)):
        raise UserError(f"{task} has no argument {unknown[0]!r}. Choose from {', '.join(known)}.")
    env = (GridEnv if task in ("deep_sea", "catch", "gridworld") else FiniteEnv)(*build(**kwargs))
    if render_mode not in (None, *env.metadata["render_modes"]):
        raise UserError(f"{task} cannot be rendered as {render_mode!r}. Leave out render_mode.")
    env.render_mode = render_mode
    return env


for _name, _task, _limit in (
    ("DeepSea", "deep_sea", None),
    ("Catch", "catch", None),
    ("Gridworld", "gridworld", 500),
    ("LinearMDP", "linear_mdp", 100),
    ("Queue", "queue", 100),
    ("Inventory", "inventory", 100),
):
    gymnasium.register(
        f"deep_hpmd/{_name}-v0", f"{__name__}:built_in", max_episode_steps=_limit, kwargs={"task": _task}
    )
