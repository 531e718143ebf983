"""Does lookahead pay, and what does each part add? Our learner beside itself, with a setting changed.

A run scores the mean of its ten evaluations, from 0 for random play to 1 for the task's aim.
"""

from dataclasses import replace
from operator import attrgetter

import figures
import numpy as np
import protocol
from gymnasium.spaces import Box
from protocol import TASKS, normalised
from report import duration, save
from store import Job
from suite import SUITE
from tables import NOT_RUN, markdown, number

from deep_hpmd.plots.aggregate import draw_means, draw_profiles, estimate, interquartile_mean

SEEDS = range(3)
DEPTHS = (1, 2, 3, 5, 10, "auto")
QUICK = {
    "CartPole": 1000,
    "Acrobot": 1500,
    "Pendulum": 1000,
    "InvertedDoublePendulum": 2500,
    "HalfCheetah": 4000,
}
STEPS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100)  # times the default
FIRST_STEPS = (0.3, 1, 3)  # the others run only beside a best that is at an edge
ABLATIONS = {
    "the defaults": {},
    "no uncertainty": {"model.caution": 0, "model.curiosity": 0},
    "no learned representation": {"model.encoder": "identity"},
    "a distilled policy": {"policy": "distilled"},
}


def cases(tasks, settings):
    return [(Job(task, settings=x, steps=steps), SEEDS) for x in settings for task, steps in tasks.items()]


GRID = cases(QUICK, [{"h": h, "step": step} for h in DEPTHS for step in FIRST_STEPS])
WHOLE = cases({task: steps for task, (steps, _) in SUITE.items()}, [{"h": h} for h in DEPTHS])
ABLATED = cases(QUICK | {"MountainCar": 3000}, ABLATIONS.values())


def measure(job):
    """`step` multiplies eta. With continuous actions it divides the curvature, which sets the mean's step."""
    from deep_hpmd.config.resolve import resolve

    settings, defaults = dict(job.settings), resolve({})
    if (step := settings.pop("step", 1)) != 1:
        continuous = isinstance(TASKS[job.task].make().action_space, Box)
        key, factor = ("critic.curvature", 1 / step) if continuous else ("stepsize.eta", step)
        settings[key] = factor * attrgetter(key)(defaults)
    return protocol.measure(replace(job, settings=settings))


def by_steps(row):
    return normalised(row["task"], np.array(row["curve"])[:, 2]).clip(0, 1).mean()


def within(seconds):
    """The score over ten moments up to a task's `seconds`. Before its first evaluation a run has 0."""

    def score(row):
        _, times, returns = np.array(row["curve"]).T
        latest = times.searchsorted(np.linspace(0.1, 1, 10) * seconds[row["task"]], "right")
        return np.r_[0, normalised(row["task"], returns).clip(0, 1)][latest].mean()

    return score


def variant(results, settings):
    """Its case on each task."""
    return [case for case in results.cases if case.job.settings == settings]


def scores(cases, measure=by_steps):
    """By task and seed, or None until every task has run. A failure scores 0."""
    found = [np.array(case.values(measure, 0.0)) for case in cases]
    return found if found and all(map(len, found)) else None


def cell(cases, measure=by_steps):
    if not (found := scores(cases, measure)):
        return NOT_RUN
    ran, planned = sum(map(len, found)), sum(len(case.rows) for case in cases)
    return estimate(interquartile_mean, found).text() + f", {ran} of {planned} runs" * (ran < planned)


def compared(results, variants, figure_name):
    """The table of summaries, that of every seed, and the estimates by steps and by seconds."""
    ran = {name: cases for name, cases in variants.items() if all(case.done for case in cases)}
    spans = {
        cases[0].job.task: min(np.median([duration(row) for row in case.done]) for case in cases)
        for cases in zip(*ran.values(), strict=True)
    }
    measures = {"by steps": by_steps, "by seconds": within(spans)}
    groups = {key: {name: scores(cases, x) for name, cases in ran.items()} for key, x in measures.items()}
    rows = [
        [
            name,
            *(cell(cases, x) for x in measures.values()),
            number(sum(x.median(duration, 0) for x in cases)),
        ]
        if name in ran
        else [name, cell(cases), NOT_RUN, NOT_RUN]
        for name, cases in variants.items()
    ]
    picture = ""
    if ran:
        figure, (axes,) = figures.panels(1, 3)
        for panel, (key, group) in zip(axes, groups.items(), strict=False):
            draw_means(panel, group, f"score\n{key}")
        axes[1].set_yticklabels([])
        draw_profiles(axes[2], groups["by steps"], "score by steps")
        picture = save(figure, results, figure_name, "Interquartile means and performance profiles", 1.15)
    tasks = [f"{case.job.task}, {case.job.steps:,}" for case in next(iter(variants.values()))]
    seeds = [
        [name, *(case.each(lambda row: round(by_steps(row), 2)) for case in x)]
        for name, x in variants.items()
    ]
    header = ["", "score by steps", "score by seconds", "seconds for one seed of each task"]
    means = {
        key: {name: estimate(interquartile_mean, x) for name, x in group.items()}
        for key, group in groups.items()
    }
    return markdown(header, rows) + picture, markdown(["score by steps, by seed", *tasks], seeds), means


def verdict(means):
    """Whether `auto` lies in the interval of the best fixed depth."""
    lines = []
    for key, found in means.items():
        fixed = {name: x for name, x in found.items() if "auto" not in name}
        auto = [x for name, x in found.items() if name not in fixed]
        if len(found) < len(DEPTHS) or not all(x.interval for x in found.values()):
            return "Too few runs to place `auto` among the fixed depths."
        best = max(fixed, key=lambda name: fixed[name].value)
        (low, high), value = fixed[best].interval, auto[0].value
        place = "below" if value < low else "above" if value > high else "within"
        lines.append(
            f"{key.capitalize()}, the best fixed depth is {best}, and `auto` is {place} its interval."
        )
    return " ".join(lines)


def grid_of(results, h):
    """A depth's cases, by the steps that are planned for it."""
    return {step: x for step in STEPS if (x := variant(results, {"h": h, "step": step}))}


def best_step(grid):
    """The best of the steps that have run, and whether the grid has a worse one on both sides of it."""
    ran = {step: x for step, cases in grid.items() if (x := scores(cases))}
    best = max(ran, key=lambda step: interquartile_mean(ran[step]), default=1)
    return best, bool(ran) and min(ran) < best < max(ran)


def wider(results):
    """The next step for each depth whose best lies at an edge, once its cases have the same seeds."""
    more = []
    for h in DEPTHS:
        grid = grid_of(results, h)
        ran = {tuple(seed for seed, row in case.rows.items() if row) for x in grid.values() for case in x}
        if len(ran) == 1:
            place = STEPS.index(best_step(grid)[0])
            beside = STEPS[max(place - 1, 0) : place + 2]
            more += cases(QUICK, [{"h": h, "step": step} for step in beside if step not in grid])
    return more


def lookahead(results):
    rows, variants, steps = [], {}, sorted({case.job.settings["step"] for case in results.cases})
    for h in DEPTHS:
        grid = grid_of(results, h)
        best, inside = best_step(grid)
        rows.append(
            [
                h,
                *(cell(grid[step]) if step in grid else "" for step in steps),
                "yes" if inside else "no" if scores(grid[best]) else NOT_RUN,
            ]
        )
        variants[f"h={h}, step x {best}"] = grid[best]
    summary, seeds, means = compared(results, variants, "lookahead")
    header = ["h", *(f"step x {step}" for step in steps), "best is inside"]
    return {"step-sizes": markdown(header, rows), "lookahead": f"{summary}\n\n{verdict(means)}\n\n{seeds}"}


def depths(results):
    summary, seeds, means = compared(
        results, {f"h={h}": variant(results, {"h": h}) for h in DEPTHS}, "depths"
    )
    return {"depths": f"{summary}\n\n{verdict(means)}\n\n{seeds}"}


def ablations(results):
    variants = {name: variant(results, settings) for name, settings in ABLATIONS.items()}
    return {"ablations": "\n\n".join(compared(results, variants, "ablations")[:2])}
