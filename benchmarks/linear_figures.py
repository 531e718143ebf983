"""Draw `method=linear` on the linear MDP: the gap under its bound, cost against S, and misspecification."""

import os
import tempfile
import tracemalloc
from collections import Counter
from unittest import mock

import numpy as np
import torch
from figures import FIGURES, Result, band, colours, column, panels, run, save, spread, table

import deep_hpmd
from deep_hpmd.hpmd.iteration import Iteration, Learner

STATES = (10**3, 10**4, 10**5, 10**6)
LEVELS = (0.0, 0.1, 0.2, 0.4, 0.6, 0.8)
ACTIONS, DIM, SAMPLES, ROLLOUTS, HORIZON = 4, 8, 8, 1, 25
# A tree with fewer leaves than the larger MDPs have states, so that the figure shows the cost level off.
SCALING = {
    "method": "linear",
    "h": 2,
    "iterations": 8,
    "lookahead": {"samples": SAMPLES},
    "leaf": {"rollouts": ROLLOUTS, "horizon": HORIZON},
}
QUIET = {"progress": False, "evaluation": {"theory": False, "every": 0, "episodes": 0}}


def ladder(states: int) -> dict[str, int]:
    return {"states": states, "actions": ACTIONS, "dim": DIM}


def memory(states: int) -> int:
    """The most bytes that an iteration has allocated at once: torch's peak plus that of NumPy and Python."""
    peaks, iterate = [], Learner.iterate

    def watched(learner: Learner) -> Iteration:
        with torch.autograd.profiler.profile(profile_memory=True) as profile:
            tracemalloc.start()
            iteration = iterate(learner)
            others = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
        changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
        peaks.append(int(np.cumsum(changes).max()) + others)
        return iteration

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Learner, "iterate", watched):
        deep_hpmd.train({"name": "linear_mdp", "kwargs": ladder(states)}, run_dir=folder, **SCALING, **QUIET)
    return max(peaks)


def verdicts(runs: list[Result]) -> str:
    counts = Counter(result["summary"]["verdict"].split(":")[0].rstrip(".") for result in runs)
    return "; ".join(f"{verdict} ({count})" for verdict, count in counts.items())


def bound(seeds: range) -> None:
    deeper = {"gamma": 0.9, "h": 4, "lookahead": {"samples": 256}}
    figure, (axes,) = panels(1, 2)
    rows = []
    for panel, (name, settings) in zip(
        axes, (("preset", {}), ("gamma 0.9, h = 4, M = 256", deeper)), strict=True
    ):
        runs = [run("linear_mdp", {}, method="linear", seed=seed, **settings) for seed in seeds]
        gaps, bounds, seconds = (column(runs, key) for key in ("gap", "bound", "seconds"))
        band(panel, np.arange(gaps.shape[1]), bounds, label="bound", ls="--")
        band(panel, np.arange(gaps.shape[1]), gaps, label="gap")
        panel.set(title=name, xlabel="iterations", yscale="log")
        rows.append(
            [name, *map(spread, (gaps[:, 0], gaps[:, -1], bounds[:, -1], seconds[:, -1])), verdicts(runs)]
        )
    axes[0].legend(frameon=False)
    table("The bound", ["settings", "first gap", "last gap", "last bound", "seconds", "verdicts"], rows)
    save(figure, FIGURES, "linear_bound")


def scaling(seeds: range) -> None:
    sizes = [[run("linear_mdp", ladder(states), seed=seed, **SCALING) for seed in seeds] for states in STATES]
    # Timed apart from the diagnostics, which empty the cache, and in turns, to share the machine's noise.
    turns = [[run("linear_mdp", ladder(n), seed=seed, **SCALING, **QUIET) for n in STATES] for seed in seeds]
    costs = {
        "thousand samples an iteration": [
            np.diff(column(runs, "simulator_steps")).max(1) / 1e3 for runs in sizes
        ],
        "seconds an iteration": [
            column(runs, "seconds")[:, -1] / SCALING["iterations"] for runs in zip(*turns, strict=True)
        ],
        "MB an iteration": [np.array([memory(states) / 1e6]) for states in STATES],
        "last gap": [column(runs, "gap")[:, -1] for runs in sizes],
    }
    pairs = max(np.nanmax(column(runs, "lookahead/targets")) for runs in sizes)
    ceiling = pairs * SAMPLES * (1 + ACTIONS * SAMPLES * (1 + ROLLOUTS * HORIZON))
    figure, axes = panels(2, 2)
    axes[0, 0].axhline(ceiling / 1e3, color="grey", ls="--", label="the whole tree, for any S")
    axes[0, 0].legend(frameon=False, loc="lower right")
    for panel, (name, values) in zip(axes.flat, costs.items(), strict=True):
        band(panel, np.array(STATES), np.array(values).T, marker="o")
        panel.set(xscale="log", xlabel="states", title=name, ylim=(0, 1.15 * np.max(values)))
    rows = [
        [f"{states:,}", *(spread(values[i]) for values in costs.values())] for i, states in enumerate(STATES)
    ]
    table(
        f"Scaling. The whole tree from {pairs:.0f} pairs has {ceiling:,.0f} samples", ["states", *costs], rows
    )
    save(figure, FIGURES, "linear_scaling")


def misspecification(seeds: range) -> None:
    levels = [
        [run("linear_mdp", {"misspecification": level}, method="linear", seed=seed) for seed in seeds]
        for level in LEVELS
    ]
    keys = {"bound": "bound", "gap": "gap", "eps_FA": "theory/approximation_error"}
    floors = {name: [column(runs, key)[:, -4:].mean(1) for runs in levels] for name, key in keys.items()}
    figure, ((left, right),) = panels(1, 2)
    for level, runs, colour in zip(LEVELS, levels, colours(len(LEVELS)), strict=True):
        band(left, column(runs, "iteration")[0], column(runs, "gap"), color=colour, label=level)
    left.set(yscale="log", xlabel="iterations", ylabel="gap")
    figure.legend(title="misspec.", loc="outside left center", frameon=False)
    for name in ("gap", "eps_FA"):
        band(right, np.array(LEVELS), np.array(floors[name]).T, marker="o", label=name)
    right.set(xlabel="misspecification", ylabel="mean of the last 4 iterations")
    right.legend(frameon=False)
    rows = [
        [x, *(spread(floor[i]) for floor in floors.values()), verdicts(levels[i])]
        for i, x in enumerate(LEVELS)
    ]
    table("Floors", ["misspecification", *floors, "verdicts"], rows)
    save(figure, FIGURES, "linear_misspecification")


def main() -> None:
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # or the profiler announces every start and stop
    for draw in (bound, misspecification, scaling):
        draw(range(5))


if __name__ == "__main__":
    main()
