"""Measure the tight bound on the queue and the inventory, the verdict's advice, and contraction against h."""

from collections import Counter

import numpy as np
from figures import FIGURES, Result, colours, column, panels, run, save, spread, table

TASKS = ("queue", "inventory")
EXACT = {"lookahead": "exact", "leaf": "solve"}
BASES = {"cubic": {"name": "polynomial"}, "tiles": {"name": "tiles", "order": 1}}
# Each row does what the verdicts of the row above say.
ADVICE = {
    "the preset": {},
    "lookahead.samples=1024": {"lookahead": {"samples": 1024}},
    "and features.order=8": {"lookahead": {"samples": 1024}, "features": {"order": 8}},
}
GAMMA, DEPTHS, SHRUNK = 0.9, (1, 2, 4, 8, 16), 0.1
LINEAR = {"method": "linear", "features": {"name": "polynomial", "order": 5}} | EXACT
# The adaptive step grows with h, and the shared one does not.
CRITICS = {
    "linear": LINEAR,
    "neural": {"method": "exact", "critic": "neural"},
    "linear, shared step": LINEAR | {"stepsize": {"name": "shared"}},
}
ENDS = ["last gap", "tight bound", "ratio, by seed", "the paper's bound", "largest cause"]


def ends(runs: list[Result]) -> list[str]:
    gaps, tight, paper = (
        np.array([result["summary"][key] for result in runs], float)
        for key in ("gap", "tight_bound", "bound")
    )
    causes = [result["summary"]["cause"] for result in runs]
    ratios = [
        f"{x / gap:.1f}" if cause else "optimal" for x, gap, cause in zip(tight, gaps, causes, strict=True)
    ]
    named = ", ".join(f"{cause} ({count})" for cause, count in Counter(filter(None, causes)).items())
    applies = any(result["summary"]["bound"] is not None for result in runs)
    return [spread(gaps), spread(tight), ", ".join(ratios), spread(paper) if applies else "none", named]


def validation(seeds: range) -> None:
    rows = [
        [
            task,
            basis,
            name,
            *ends([run(task, {}, method="linear", features=features, seed=x, **how) for x in some]),
        ]
        for task in TASKS
        for basis, features in BASES.items()
        for name, how, some in (("exact", EXACT, seeds[:1]), ("sampled", {}, seeds))
    ]
    table("Validation", ["task", "features", "targets", *ENDS], rows)


def advice(seeds: range) -> None:
    rows = [
        [name, *ends([run("queue", {}, method="linear", seed=seed, **settings) for seed in seeds])]
        for name, settings in ADVICE.items()
    ]
    table("Following the verdict on the queue", ["settings", *ENDS], rows)


def rate(gaps: np.ndarray) -> float:
    """The geometric mean of gap_k+1 / gap_k, until the gap is below SHRUNK of the first, or to the end."""
    below = np.flatnonzero(gaps < SHRUNK * gaps[0])
    k = below[0] if len(below) else len(gaps) - 1
    return (gaps[k] / gaps[0]) ** (1 / k)


def contraction(seeds: range) -> None:
    figure, (axes,) = panels(1, 3, sharey=True)
    rows = []
    for panel, task in zip(axes, (*TASKS, "gridworld"), strict=True):
        panel.plot(DEPTHS, GAMMA ** np.array(DEPTHS), "k--", label="gamma^h")
        for (critic, settings), colour in zip(CRITICS.items(), colours(3), strict=True):
            some = seeds if critic == "neural" else seeds[:1]  # the others draw no random numbers
            gaps = [
                column(
                    [run(task, {}, gamma=GAMMA, h=h, iterations=8, seed=seed, **settings) for seed in some],
                    "gap",
                )
                for h in DEPTHS
            ]
            rates = np.array([[rate(x) for x in runs] for runs in gaps])
            panel.plot(DEPTHS, np.median(rates, 1), marker="o", color=colour, label=critic)
            panel.fill_between(DEPTHS, rates.min(1), rates.max(1), color=colour, alpha=0.15, lw=0)
            rows.append([task, critic, *map(spread, rates)])
        panel.set(title=task, xlabel="h", yscale="log")
    axes[0].set(ylabel="gap after an iteration / before")
    axes[0].legend(frameon=False)
    table("Contraction", ["task", "critic", *(f"h = {h}: {GAMMA**h:.2f}" for h in DEPTHS)], rows)
    save(figure, FIGURES, "contraction")


def deep(seeds: range) -> None:
    rows = [
        [task, *ends([run(task, {}, gamma=GAMMA, steps=1000, seed=seed) for seed in seeds[:3]])]
        for task in TASKS
    ]
    table("Deep h-PMD after 1,000 steps", ["task", *ENDS], rows)


def main() -> None:
    for part in (validation, advice, contraction, deep):
        part(range(5))
