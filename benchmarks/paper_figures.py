"""Redraw the paper's tabular figures, and print the tables behind them."""

from collections import Counter
from itertools import product

from figures import FIGURES, Result, band, colours, column, panels, run, save, spread, table, until
from matplotlib.axes import Axes
from matplotlib.figure import Figure

SEEDS = 16
DEPTHS = (1, 5, 10, 15, 20, 100)
MIRRORS = {"kl": "KL", "euclidean": "Euclidean"}
STYLES = {"adaptive": ":", "shared": "-"}  # as in the paper
# Iterations of Monte Carlo for each depth: enough to reach the floor that its noise sets.
BUDGETS = {"adaptive": (60, 30, 20, 20, 20, 8), "shared": (60, 50, 45, 45, 40, 20)}
AXES = {"iteration": "iterations", "simulator_steps": "samples", "seconds": "seconds"}
SWEEPS = {
    "gamma": [
        (env, size, g) for env, size in (("deep_sea", 32), ("gridworld", 16)) for g in (0.9, 0.95, 0.99)
    ],
    "size": [("deep_sea", n, 0.99) for n in (16, 32, 64)] + [("gridworld", n, 0.99) for n in (8, 16, 24)],
}
NAMES = {"deep_sea": "DeepSea", "gridworld": "Gridworld"}
HEADER = [f"h = {h}" for h in DEPTHS]

ByDepth = list[list[Result]]  # for each depth, each seed's run


def exact(mirror: str, rule: str, h: int, iterations: int = 100) -> list[Result]:
    parts = {"method": "exact", "mirror": mirror, "stepsize": rule, "evaluation": {"episodes": 0}}
    return [run("deep_sea", {"size": 64}, gamma=0.99, h=h, iterations=iterations, **parts)]


def inexact(seeds: range, mirror: str, rule: str, task: tuple = ("deep_sea", 64, 0.99)) -> ByDepth:
    env, size, gamma = task
    kwargs = {"size": size} | ({"stochastic": True} if env == "deep_sea" else {})
    settings = {"method": "monte_carlo", "gamma": gamma, "mirror": mirror, "evaluation": {"episodes": 0}}
    settings |= {"lookahead": {"samples": 16}, "leaf": {"rollouts": 16}}
    rules = ["adaptive" if h == 1 else rule for h in DEPTHS]  # at h = 1 the two are one rule
    return [
        [run(env, kwargs, h=h, stepsize=name, iterations=budget, seed=seed, **settings) for seed in seeds]
        for h, name, budget in zip(DEPTHS, rules, BUDGETS[rule], strict=True)
    ]


def curves(panel: Axes, depths: ByDepth, x: str, style: str, y: str = "gap") -> None:
    for h, runs, colour in zip(DEPTHS, depths, colours(len(DEPTHS)), strict=True):
        band(panel, column(runs, x).mean(0), column(runs, y), color=colour, ls=style, label=f"h = {h}")
    panel.set_xlabel(AXES[x])


def legend(figure: Figure, title: str) -> None:
    lines = figure.axes[0].lines[-len(DEPTHS) :]
    figure.legend(handles=lines, loc="outside upper center", ncols=len(DEPTHS), frameon=False, title=title)


def gap_figure(runs: dict[tuple[str, str], ByDepth], axes: list[str], floor: float, title: str) -> Figure:
    figure, grid = panels(len(MIRRORS), len(axes), sharey=True, sharex="col")
    for row, (mirror, name) in zip(grid, MIRRORS.items(), strict=True):
        for (panel, x), (rule, style) in product(zip(row, axes, strict=True), STYLES.items()):
            curves(panel, runs[mirror, rule], x, style)
        row[0].set(yscale="log", ylim=(floor, 60), ylabel=f"gap, {name}")
    legend(figure, f"{title}. Dotted: adaptive. Solid: shared")
    return figure


def main() -> None:
    seeds, variants = range(SEEDS), list(product(MIRRORS, STYLES))
    tasks = list(dict.fromkeys(SWEEPS["gamma"] + SWEEPS["size"]))
    for seed in seeds:  # a seed at a time, so that all curves share slow spells
        for variant in variants:
            inexact(range(seed, seed + 1), *variant)
        for task in tasks:
            inexact(range(seed, seed + 1), "kl", "adaptive", task)
    solved = {variant: [exact(*variant, h) for h in DEPTHS] for variant in [*variants, ("kl", "greedy")]}
    sampled = {variant: inexact(seeds, *variant) for variant in variants}
    swept = {task: inexact(seeds, "kl", "adaptive", task) for task in tasks}

    def report(
        title: str, runs: dict[tuple[str, str], ByDepth], gap: float, key: str, unit: float = 1
    ) -> None:
        rows = [
            [f"{MIRRORS[mirror]}, `{rule}`", *(spread(until(each, gap, key) / unit) for each in depths)]
            for (mirror, rule), depths in runs.items()
        ]
        table(f"{title} to a gap below {gap}", ["", *HEADER], rows)

    report("Exact: iterations", solved, 0.01, "iteration")
    report("Exact: milliseconds", solved, 0.01, "seconds", 1e-3)
    long = [spread(until(exact("kl", "shared", h, 700), 1e-6)) for h in (1, 20)]
    table("Exact, KL, shared: iterations to a gap below 1e-6", ["h = 1", "h = 20"], [long])
    report("Monte Carlo: iterations", sampled, 1, "iteration")
    report("Monte Carlo: million samples", sampled, 1, "simulator_steps", 1e6)
    report("Monte Carlo: seconds", sampled, 1, "seconds")
    report("Monte Carlo: iterations", sampled, 0.1, "iteration")
    main_runs = sampled["kl", "adaptive"]
    rows = [
        [
            "million samples an iteration",
            *(spread(column(r, "simulator_steps")[:, 1] / 1e6) for r in main_runs),
        ],
        [
            "million samples to a gap below 1",
            *(spread(until(r, 1, "simulator_steps") / 1e6) for r in main_runs),
        ],
        ["seconds to a gap below 1", *(spread(until(r, 1, "seconds")) for r in main_runs)],
        ["iterations to a gap below 0.1", *(spread(until(r, 0.1)) for r in main_runs)],
        ["iterations run", *BUDGETS["adaptive"]],
        ["gap after one iteration", *(spread(column(r, "gap")[:, 1]) for r in main_runs)],
        ["mean of the last 3 gaps", *(spread(column(r, "gap")[:, -3:].mean(1)) for r in main_runs)],
    ]
    table("Monte Carlo, KL, adaptive", ["", *HEADER], rows)
    rows = [
        [f"{NAMES[env]}-{size}", gamma, *(spread(until(r, r[0]["history"][0]["gap"] / 10)) for r in depths)]
        for (env, size, gamma), depths in sorted(swept.items())
    ]
    table("Sweeps: iterations to a tenth of the first gap", ["task", "gamma", *HEADER], rows)
    for name, groups in (("exact", solved.values()), ("Monte Carlo", [*sampled.values(), *swept.values()])):
        distinct = {result["config"]: result for depths in groups for runs in depths for result in runs}
        verdicts = Counter(result["summary"]["verdict"].split(":")[0] for result in distinct.values())
        table(f"Verdicts, {name}", ["verdict", "runs"], verdicts.items())

    save(gap_figure(solved, ["iteration", "seconds"], 1e-4, "Exact, DeepSea-64"), FIGURES, "exact")
    title = f"Monte Carlo, stochastic DeepSea-64, {SEEDS} seeds"
    save(gap_figure(sampled, list(AXES), 0.002, title), FIGURES, "monte_carlo")

    figure, grid = panels(2, 2)
    for row, (method, runs) in zip(grid, (("exact", solved), ("Monte Carlo", sampled)), strict=True):
        for panel, (mirror, name) in zip(row, MIRRORS.items(), strict=True):
            for rule, style in STYLES.items():
                curves(
                    panel, [each[:1] for each in runs[mirror, rule]], "iteration", style, "policy/log10_eta"
                )
            panel.set(title=f"{method}, {name}", ylabel="log10 eta")
            panel.set_ylim(bottom=max(panel.get_ylim()[0], -6))
    legend(figure, "Step sizes, seed 0. Dotted: adaptive. Solid: shared. An eta of 0 is not drawn")
    save(figure, FIGURES, "step_sizes")

    for name, sweep in SWEEPS.items():
        figure, grid = panels(2, 3, sharey="row", sharex=True)
        for panel, (env, size, gamma) in zip(grid.flat, sweep, strict=True):
            curves(panel, swept[env, size, gamma], "iteration", "-")
            panel.set(title=f"{NAMES[env]}-{size}, gamma {gamma}", yscale="log")
        for row, limits in zip(grid, ((0.01, 60), (0.002, 1)), strict=True):
            row[0].set(ylabel="gap", ylim=limits)
        legend(figure, f"Monte Carlo, KL, adaptive, {SEEDS} seeds")
        save(figure, FIGURES, f"sweep_{name}")


if __name__ == "__main__":
    main()
