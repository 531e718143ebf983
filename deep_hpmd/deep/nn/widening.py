"""Networks that read a shorter window, as the same functions of a longer one."""

import torch
from torch import Tensor
from torch.nn import functional

from deep_hpmd.data.window import Window
from deep_hpmd.deep.nn.networks import Weights


def length_read(weights: Weights, window: Window) -> int:
    """The steps in the rows that these weights were fitted to, which their scaling shows."""
    return window.length - _lacking(weights["scaling"], window) if "scaling" in weights else window.length


def widened(weights: Weights, window: Window) -> Weights:
    """With zeros for the earlier steps of `window` that they have not read."""
    if not (steps := window.length - length_read(weights, window)):
        return weights
    columns, channels = steps * window.step, steps * _channels(window)
    known, wider = len(window.spec.quantities) - columns, dict(weights)
    for name, x in weights.items():
        if name.endswith("scaling"):
            wider[name] = functional.pad(_inserted(x.T, known, columns).T, (0, channels))
        elif name.endswith((".0.weight", "gains")):
            wider[name] = _inserted(x, known, columns)
        elif name.endswith("conv0.weight"):
            wider[name] = functional.pad(x, (0, 0, 0, 0, 0, channels))
    return wider


def _lacking(scaling: Tensor, window: Window) -> int:
    entries = len(window.spec.quantities) + window.length * _channels(window)
    return (entries - scaling.shape[1]) // (window.step + _channels(window))


def _channels(window: Window) -> int:
    return window.present.image[0] if window.present.image else 0


def _inserted(rows: Tensor, place: int, count: int) -> Tensor:
    return torch.cat([rows[:place], rows.new_zeros(count, rows.shape[1]), rows[place:]])
