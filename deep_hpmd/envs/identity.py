"""What can be told of an environment without a step, for a run to notice that it resumes in another."""

import inspect
import warnings
from itertools import zip_longest

from gymnasium import Env

from deep_hpmd.envs.finite import PASSIVE_WRAPPERS
from deep_hpmd.envs.layers import layers

OTHER_TASK = "If it is not the one that the run trained on, begin a new run from this one with start=RUN."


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


def warn_if_other(found: list[str] | None, stored: list[str] | None) -> None:
    for now, then in zip_longest(found, stored, fillvalue="no wrapper") if found and stored else ():
        if now != then:
            warnings.warn(f"The environment has {now} where the run had {then}. {OTHER_TASK}", stacklevel=2)
            return
