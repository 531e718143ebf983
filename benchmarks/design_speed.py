"""Time `optimal_design` and accbpg's Frank-Wolfe with away steps, at one tolerance and on one thread.

Run `python benchmarks/design_speed.py`, with the `benchmarks` extra installed.
"""

import argparse
import os
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # before NumPy loads

import accbpg
import numpy as np
from tables import markdown

from deep_hpmd.hpmd.design import leverages, optimal_design


def peer_design(features: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    np.random.seed(0)  # accbpg draws its start from the global state
    columns = features.T
    start = accbpg.D_opt_KYinit(columns)
    weights = accbpg.D_opt_FW_away(columns, start, tolerance, 100_000, verbose=False)[0]
    support = np.flatnonzero(weights > 1e-12)
    return support, weights[support]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--dim", type=int, default=50)
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    features = np.random.default_rng(0).normal(size=(args.rows, args.dim))

    medians, rows = [], []
    for name, design in (
        ("deep-hpmd", optimal_design),
        ("accbpg's Frank-Wolfe with away steps", peer_design),
    ):
        seconds = []
        for _ in range(args.repeats):
            began = time.perf_counter()
            support, weights = design(features, args.tolerance)
            seconds.append(time.perf_counter() - began)
        medians.append(np.median(seconds))
        ratio = leverages(features, support, weights).max() / args.dim
        rows.append(
            [name, f"{medians[-1]:.3f}", f"{medians[-1] / medians[0]:.1f}", len(support), f"{ratio:.4f}"]
        )
    task = f"design on {args.rows:,} x {args.dim} Gaussian features, tolerance {args.tolerance}"
    print(markdown([task, "seconds", "over ours", "points", "largest leverage / d"], rows))


if __name__ == "__main__":
    main()
