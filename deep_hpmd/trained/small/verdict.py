"""Whether a small network may stand in for a policy, from their rollouts with the same starts and noise.

The network learns the policy's likeliest actions: on the run's steps, on steps that it takes itself in the
model, and on noisy copies of those. Then both play up to 512 imagined rollouts of up to 100 steps. A run that
planned in a simulator gets a model fitted to its steps. The network is refused in these cases:

- Its return is more than 5% lower, by two standard errors. Under `cost_limit`, the same goes for a higher
  cost.
- It crosses a limit in any rollout, where the policy crosses none. If the policy itself crosses in n, the
  network may in n + sqrt(n), and the report shows both.
"""

import math

import torch
from torch import Tensor

from deep_hpmd.data.limits import Limits
from deep_hpmd.data.window import Window
from deep_hpmd.errors import UserError
from deep_hpmd.trained.small.imagined import Imagined

TOLERATED = 0.05  # of the return or the cost
REMEDY = "Nothing was written. Give more weights, or export the policy as it is."


def compare(
    original: Imagined, small: Imagined, spread: float, limits: Limits | None, window: Window
) -> list[str]:
    """Lines for the report, or a refusal. `spread` is the deviation of the real rewards."""
    if not all(x.isfinite().all() for path in (original, small) for x in (path.rows, path.rewards)):
        raise UserError(f"The model predicts NaN or infinity, so it cannot test the network. {REMEDY}")
    returns, costs = (
        [(x.reached * getattr(x, name)).sum(0) for x in (original, small)] for name in ("rewards", "costs")
    )
    steps, count = original.rewards.shape
    # A constant that is added to every reward must not make the test lenient.
    size = min(float(returns[0].abs().mean()), spread * steps or math.inf)
    lines = [f"In the model, its return over {steps} steps is {_both(*returns)}."]
    if _clearly_above(returns[0] - returns[1], TOLERATED * size):
        raise UserError(f"The small network is clearly worse. {lines[-1]}\n{REMEDY}")
    if costs[0].any():
        lines.append(f"Its cost is {_both(*costs)}.")
        if _clearly_above(costs[1] - costs[0], TOLERATED * float(costs[0].abs().mean())):
            raise UserError(f"The small network is clearly dearer in the model. {lines[-1]}\n{REMEDY}")
    if limits:
        usual, found = (_crossings(x, limits, window) for x in (original, small))
        lines.append(f"It crosses a limit in {found} of {count} rollouts, and the original in {usual}.")
        # From some starts no policy keeps the limit. Among those, a few go either way by chance.
        if found > usual + math.sqrt(usual):
            raise UserError(f"The small network breaks a limit in the model. {lines[-1]}\n{REMEDY}")
    return lines


def _both(original: Tensor, small: Tensor) -> str:
    return f"{small.mean():.4g}, and the original's {original.mean():.4g}"


def _clearly_above(differences: Tensor, tolerated: float) -> bool:
    """By two standard errors."""
    return float(differences.mean() - 2 * differences.std() / math.sqrt(len(differences))) > tolerated


def _crossings(paths: Imagined, limits: Limits, window: Window) -> int:
    """The rollouts that go from inside the limits to beyond one."""
    values = window.latest(paths.rows.flatten(0, 1)).numpy()[:, limits.columns]
    beyond = torch.from_numpy((limits.excess(values) > 0).any(-1)).view(paths.rows.shape[:2])
    return int((beyond[1:] & ~beyond[:-1] & (paths.reached > 0.5)).any(0).sum())
