"""`env.id=plant.fmu`: variables of the FMU are observed and set, once in each communication step."""

import inspect
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from deep_hpmd.envs.fmu import variables
from deep_hpmd.envs.fmu.instance import FMICallException, Instance, read_description
from deep_hpmd.errors import UserError

KEPT = "Narrow low and high, or shorten dt. A new run takes over the steps so far with start=RUN."


def open_fmu(path: Path, kwargs: dict[str, Any], setpoints: Mapping[str, str], paid: bool) -> gymnasium.Env:
    """`paid` says that a function gives the rewards."""
    known = [*inspect.signature(Fmu).parameters][2:]
    if "render_mode" in kwargs:
        raise UserError("An FMU draws no pictures. Leave out --video and render_mode.")
    if unknown := [key for key in kwargs if key not in known]:
        raise UserError(f"An FMU has no env.kwargs.{unknown[0]}. Choose from {', '.join(known)}.")
    if not (kwargs.get("reward") or setpoints or paid):
        raise UserError(
            "An FMU pays no reward of its own. Give setpoints=, reward=, or an output as env.kwargs.reward."
        )
    env = Fmu(path, setpoints, **kwargs)
    return gymnasium.wrappers.TimeLimit(env, env.steps)


class Fmu(gymnasium.Env):
    """The arguments after the star are `env.kwargs`. Where one is None, the FMU's description decides."""

    def __init__(
        self,
        path: Path,
        setpoints: Mapping[str, str],
        *,
        observations: Any = None,
        actions: Any = None,
        low: Any = None,
        high: Any = None,
        dt: Any = None,
        duration: Any = None,
        initial: Any = None,
        reward: Any = None,
    ) -> None:
        description = read_description(path)
        self._set_times(description.defaultExperiment, dt, duration)
        known, initial = variables.described(description), {} if initial is None else initial
        if not isinstance(initial, Mapping):
            raise UserError(f"env.kwargs.initial is {initial}. Write it as {{name: [least, most]}}.")

        def usual(key: str, given: Any, causality: str, taken: Any) -> Any:
            """All of that causality, each under one of its names."""
            own = {x.reference: x.name for x in reversed(known.values()) if x.causality == causality}
            if not (names := given or [x for x in known if x in own.values() and x not in taken]):
                raise UserError(f"The FMU has no {causality} for env.kwargs.{key}. Export it with one.")
            return names

        observations = usual("observations", observations, "output", [reward])
        observed = variables.chosen(known, "observations", observations, "numeric variable", bool)
        paying = variables.chosen(known, "reward", [reward] if reward else [], "single number", _is_single)
        inputs = usual("actions", actions, "input", initial)
        inputs = variables.chosen(known, "actions", inputs, "input", lambda x: x.causality == "input")
        drawn = variables.chosen(known, "initial", [*initial], "start value", lambda x: x.has_start)
        self.observation_space = variables.observation_space(observed)
        self.action_space = variables.action_space(inputs, low, high)
        self.observation_names, self.action_names, self._read_names = (
            [name for name, _ in variables.each_number(x)] for x in (observed, inputs, observed + paying)
        )
        self._ranges = [
            (x.whole, *variables.start_range(x, initial[x.name])) for _, x in variables.each_number(drawn)
        ]
        self._pairs = [(self._place(name), self._place(other)) for name, other in setpoints.items()]
        self._pays, self._taken = bool(paying), 0
        self._fmu = fmu = Instance(path, description)
        self._read, self._act, self._start = fmu.reader(observed + paying), *map(fmu.writer, (inputs, drawn))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        draw, self._taken = self.np_random, 0
        starts = [
            float(draw.integers(int(low), int(high) + 1) if whole else draw.uniform(low, high))
            for whole, low, high in self._ranges
        ]
        try:
            self._fmu.begin(self._first, lambda: self._start(starts))
            return self._shown()[0], {}
        except FMICallException as error:
            raise self._fmu.failure(error, "to initialise", "Check env.kwargs.initial.") from None

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        time = self._first + self._taken * self.dt  # a sum of steps would drift
        try:
            self._act((np.concatenate(action) if isinstance(action, tuple) else np.asarray(action)).tolist())
            ended = self._fmu.step(time, self.dt)
            self._taken += 1
            return *self._shown(), ended, False, {}
        except FMICallException as error:
            raise self._fmu.failure(error, f"in the step from time {time:g}", KEPT) from None

    def get_state(self) -> tuple[int, bytes]:
        if not self._fmu.can_save:
            raise UserError(
                "This FMU cannot save and serialise its state. Export it with both, or use model=learned."
            )
        try:
            return self._taken, self._fmu.state()
        except FMICallException as error:
            raise self._fmu.failure(error, "to save its state", "Use model=learned.") from None

    def set_state(self, state: tuple[int, bytes]) -> None:
        self._taken = state[0]
        try:
            self._fmu.restore(state[1])
        except FMICallException as error:
            raise self._fmu.failure(error, "to restore its state", "Use model=learned.") from None

    def close(self) -> None:
        self._fmu.close()

    def _shown(self) -> tuple[np.ndarray, float]:
        """The observation and the reward. Plain Python is quicker than NumPy on so few numbers."""
        numbers = self._read()
        if not math.isfinite(sum(numbers)):
            name, x = max(zip(self._read_names, numbers, strict=True), key=lambda x: not math.isfinite(x[1]))
            time = self._first + self._taken * self.dt
            raise UserError(f"The FMU's `{name}` is {x} at time {time:g}.\n{KEPT}")
        reward = numbers.pop() if self._pays else -sum([abs(numbers[i] - numbers[j]) for i, j in self._pairs])
        return np.array(numbers, np.float32), float(reward)

    def _set_times(self, experiment: Any, dt: Any, duration: Any) -> None:
        first, last, step = (getattr(experiment, x, None) for x in ("startTime", "stopTime", "stepSize"))
        self._first = float(first or 0)
        self.dt = _seconds("dt", dt, step and float(step))
        length = _seconds("duration", duration, last and float(last) - self._first)
        self.steps = round(length / self.dt)
        if length < self.dt:
            raise UserError(f"env.kwargs.dt is {self.dt:g}, above the duration of {length:g}. Shorten it.")

    def _place(self, name: str) -> int:
        names = self.observation_names
        places = {key: i for i, own in enumerate(names) for key in (str(i), own)}
        if name not in places:
            raise UserError(
                f"`setpoints` names `{name}`, which is not observed. Add it to env.kwargs.observations."
            )
        return places[name]


def _is_single(variable: variables.Variable) -> bool:
    return not variable.shape


def _seconds(key: str, given: Any, own: Any) -> float:
    if given is None and not own:
        raise UserError(f"The FMU suggests no `{key}`. Give env.kwargs.{key}, in seconds.")
    value = own if given is None else given
    if type(value) not in (int, float) or not 0 < value < math.inf:
        raise UserError(f"env.kwargs.{key} is {value!r}. Give a number of seconds above 0.")
    return float(value)
