"""The paper's operators where the model is linear and the cost quadratic, so that each is exact.

A value is minus x P x for a state x [d], and Q is minus z H z for a pair z [A + d] of a move and a state.
`transition` [A + d, d] gives the next state, and `cost` [..., A + d, A + d] the step's cost.
"""

import torch
from torch import Tensor
from torch.nn import functional

_DOUBLINGS = 9  # so a value sums 512 steps, and is finite also for a law that is unstable in the model


def evaluate(transition: Tensor, cost: Tensor, gains: Tensor, gamma: float) -> Tensor:
    """P [..., d, d] of V^pi, for the law whose move is x `gains`."""
    pair = torch.cat([gains, torch.eye(len(gains)).to(gains)], -1)
    value, loop = pair @ cost @ pair.T, gamma**0.5 * pair @ transition
    for _ in range(_DOUBLINGS):
        if loop.abs().max() > 1e3 * (pair @ transition).abs().max():  # or it would drown the costs
            break
        value, loop = value + loop @ value @ loop.T, loop @ loop
    return value


def look_ahead(transition: Tensor, cost: Tensor, value: Tensor, gamma: float, h: int) -> Tensor:
    """H of Q_h = r + gamma P T^(h-1) V. The optimality operator T is a step of Riccati's recursion."""
    count = len(transition) - transition.shape[1]
    q = cost + gamma * transition @ value @ transition.T
    for _ in range(h - 1):
        value = q[..., count:, count:] + greedy(q, count) @ q[..., :count, count:]
        q = cost + gamma * transition @ ((value + value.mT) / 2) @ transition.T
    return q


def greedy(q: Tensor, count: int, width: int = 0) -> Tensor:
    """The gains [..., d, A] of the best of `count` moves, filled with zeros to `width`."""
    gains = -(torch.linalg.pinv(q[..., :count, :count], hermitian=True) @ q[..., :count, count:]).mT
    return functional.pad(gains, (0, 0, 0, max(width - gains.shape[-2], 0)))
