"""What can be told of an environment without a step, for a run to notice that it resumes in another.

Resuming is refused if a number differs that the environment or a wrapper was made with, and keeps under the
same name. One that playing changes is left out. Another class or wrapper gets a warning.

Retracing stops at the first observation or reward that differs from the journal's. If the episode departs in
the same way when it is played once more, resuming is refused. If it departs in another way, as on a noisy
plant, or `reset` leaves the plant where it is, there is a warning, and a new episode starts.

If the run stopped between episodes, a known simulator, or any with `env.retrace=true`, plays the last episode
again for this check. So does a finished run whose classes differ. `model=simulator` retraces every episode in
replay whatever the setting, because it needs their states. If one differs, replay starts after it.
"""

import inspect
import re
import warnings
from itertools import zip_longest

from gymnasium import Env

from deep_hpmd.envs.finite import PASSIVE_WRAPPERS
from deep_hpmd.envs.layers import layers
from deep_hpmd.errors import UserError

OTHER_TASK = "If it is not the one that the run trained on, begin a new run from this one with start=RUN."
CHANGING = "*"  # in the place of a number that is the environment's state, and not its build
_NUMBER = re.compile(r"(\w+)=([^,)]+)")


def identity(env: Env) -> list[str]:
    """Each layer's class, with the numbers that it was made with and keeps under their own names."""
    names = []
    for layer in reversed(layers(env)):
        if type(layer) not in PASSIVE_WRAPPERS:
            made = layer.spec.kwargs if layer is env.unwrapped and layer.spec else {}
            kept = {x: getattr(layer, x, None) for x in inspect.signature(type(layer).__init__).parameters}
            numbers = [f"{k}={v}" for k, v in sorted((kept | made).items()) if isinstance(v, int | float)]
            names.append(f"{type(layer).__name__}({', '.join(numbers)})")
    return names


def without_state(stored: list[str], before: list[str], after: list[str]) -> list[str]:
    """`stored`, with the numbers marked that playing has changed from `before` to `after`."""
    changing = {_class(x): _differing(x, y) for x, y in zip(before, after, strict=False)}
    return [_marked(layer, changing.get(_class(layer), set())) for layer in stored]


def is_alike(found: list[str] | None, stored: list[str] | None) -> bool:
    """Refuses an environment that was built with other numbers, and warns of any other difference."""
    if not (found and stored):
        return True
    faults = []
    for now, then in zip_longest(found, stored, fillvalue="no wrapper"):
        changing = {name for name, x in _NUMBER.findall(then) if x == CHANGING}
        differing = _differing(now, then) - changing
        if _class(now) == _class(then) and not differing:
            continue
        fault = f"The environment has {now} where the run had {then}."
        if _class(now) == _class(then) and differing & _numbers(now).keys() & _numbers(then).keys():
            raise other_plant(fault)
        faults.append(fault)
    if faults:
        warnings.warn(f"{faults[0]} {OTHER_TASK}", stacklevel=2)
    return not faults


def other_plant(fault: str) -> UserError:
    return UserError(
        f"{fault}\nResume in the run's own, or begin a new run with its steps and policy: start=RUN."
    )


def _class(layer: str) -> str:
    return layer.partition("(")[0]


def _numbers(layer: str) -> dict[str, str]:
    return {name: x.removesuffix(".0") for name, x in _NUMBER.findall(layer)}


def _differing(layer: str, other: str) -> set[str]:
    return {name for name, _ in _numbers(layer).items() ^ _numbers(other).items()}


def _marked(layer: str, names: set[str]) -> str:
    return _NUMBER.sub(lambda found: f"{found[1]}={CHANGING if found[1] in names else found[2]}", layer)
