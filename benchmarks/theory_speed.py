"""Time the exact and the Monte Carlo method on DeepSea beside their peers, on one thread.

Run `python benchmarks/theory_speed.py`, with the `test` extra installed. Our seconds are a run's own, which
include writing its folder. The peers write nothing, and QuantEcon's compilation is left out.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # before NumPy loads

import numpy as np
from quantecon.markov import DiscreteDP
from scipy import sparse
from tables import markdown

import deep_hpmd

GAMMA, SAMPLES, ROLLOUTS = 0.99, 16, 16


def ours(size: int, stochastic: bool, **settings: Any) -> list[dict[str, Any]]:
    env = {"name": "deep_sea", "kwargs": {"size": size, "stochastic": stochastic}}
    with tempfile.TemporaryDirectory() as folder:
        return deep_hpmd.train(env, gamma=GAMMA, run_dir=folder, progress=False, **settings).history


def deep_sea(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For pair 2s + a, where a = 1 is right: the next state (n^2 ends), that after a slip, and the reward."""
    states, right = np.divmod(np.arange(2 * n * n), 2)
    row, column = np.divmod(states, n)
    moved, slipped = (
        np.minimum((row + 1) * n + np.where(right, column + step, column - 1).clip(0, n - 1), n * n)
        for step in (1, 0)
    )
    return moved, slipped, right * ((column == n - 1) - 0.01 / n)


def policy_iteration(n: int) -> float:
    """QuantEcon's seconds."""
    moved, _, rewards = deep_sea(n)
    pairs = np.arange(len(moved) + 1)
    table = sparse.csr_matrix((np.ones(len(pairs)), (pairs, np.append(moved, n * n))))
    problem = DiscreteDP(np.append(rewards, 0), table, GAMMA, *np.divmod(pairs, 2))
    began = time.perf_counter()
    problem.solve("policy_iteration")
    return time.perf_counter() - began


def numpy_loop(n: int, h: int, iterations: int) -> float:
    """Inexact h-PMD on stochastic DeepSea in plain vectorised NumPy: its samples a second."""
    rng, S, drawn = np.random.default_rng(0), n * n, 0
    moved, slipped, rewards = deep_sea(n)
    noisy = np.isin(np.arange(2 * S) // 2, (S - n, S - 1))

    def step(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal drawn
        drawn += len(pairs)
        following, paid = moved[pairs], rewards[pairs]
        slips, some = np.flatnonzero(rng.random(len(pairs)) < 1 / n), np.flatnonzero(noisy[pairs])
        following[slips] = slipped[pairs[slips]]
        paid[some] += rng.standard_normal(len(some))
        return following, paid

    logits, every_pair = np.zeros((S, 2)), np.arange(2 * S).repeat(SAMPLES)
    began = time.perf_counter()
    for k in range(iterations):
        right, states = np.exp(logits[:, 1]), np.arange(S).repeat(ROLLOUTS)
        returns = np.zeros(len(states))
        for t in range(n):
            states, paid = step(2 * states + (rng.random(len(states)) < right[states]))
            returns[: len(states)] += GAMMA**t * paid
            states = states[: len(states) - n * ROLLOUTS]  # the lowest row has ended, and it comes last
        values = returns.reshape(S, ROLLOUTS).mean(1)
        for depth in reversed(range(min(h, n))):
            following, paid = step(every_pair[2 * SAMPLES * n * depth :])  # no state above is reached
            q = (paid + GAMMA * np.append(values, 0)[following]).reshape(-1, 2, SAMPLES).mean(2)
            values[n * depth :] = np.maximum(q[:, 0], q[:, 1])
        eta = -logits[np.arange(S), q.argmax(1)].min() / GAMMA ** (2 * h * (k + 1))
        logits += eta * (q - values[:, None])
        logits -= np.logaddexp(logits[:, :1], logits[:, 1:])
    return drawn / (time.perf_counter() - began)


def medians(repeats: int, *measures: Callable[[], float]) -> np.ndarray:
    """The contestants take turns, so that they share the machine's noise. The first round warms up."""
    return np.median([[measure() for measure in measures] for _ in range(repeats + 1)][1:], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=64)
    parser.add_argument("--repeats", type=int, default=9)
    args = parser.parse_args()

    def exact() -> float:
        history = ours(args.size, False, method="exact", h=20, iterations=12)
        return next((row["seconds"] for row in history if row["gap"] < 0.01), np.inf)

    mine, peer = medians(args.repeats, exact, lambda: policy_iteration(args.size))
    task, theirs = (
        f"`exact`, h = 20, to a gap of 0.01 on DeepSea-{args.size}",
        "QuantEcon's policy iteration, to the end",
    )
    rows = [[task, f"{1e3 * mine:.0f} ms", f"{theirs}: {1e3 * peer:.0f} ms", f"{peer / mine:.2f}"]]

    for h in (1, 5, 20):

        def monte_carlo(h: int = h) -> float:
            sizes = {"lookahead": {"samples": SAMPLES}, "leaf": {"rollouts": ROLLOUTS}}
            quiet = {"theory": False, "episodes": 0}
            last = ours(args.size, True, method="monte_carlo", h=h, iterations=5, evaluation=quiet, **sizes)[
                -1
            ]
            return last["simulator_steps"] / last["seconds"]

        mine, peer = medians(args.repeats, monte_carlo, lambda h=h: numpy_loop(args.size, h, 5))
        task = f"`monte_carlo` on stochastic DeepSea-{args.size}, M = M_0 = {SAMPLES}, h = {h}"
        rates = (
            f"{mine / 1e6:.0f} million samples a second",
            f"a NumPy loop written for DeepSea: {peer / 1e6:.0f}",
        )
        rows.append([task, *rates, f"{mine / peer:.2f}"])
    print(markdown(["task", "deep-hpmd", "peer", "times as fast"], rows))


if __name__ == "__main__":
    main()
