"""The tables and figures of the studies that follow the protocol."""

import math

import figures
import numpy as np
from matplotlib.ticker import LogLocator
from peers import PEERS
from protocol import CLASSIC, TASKS, normalised, to_solve
from published import DRQ, PUBLISHED
from store import OURS
from tables import NOT_RUN, markdown, number

from deep_hpmd.plots.aggregate import draw_profiles, estimate, interquartile_mean

AGENTS = list(dict.fromkeys([OURS, *(agent for peers in PEERS.values() for agent in peers)]))
PIXEL_REPEAT = 8


def final(row):
    return row["curve"][-1][2]


def late(row):
    return np.mean([point[2] for point in row["curve"][-5:]])


def steps_taken(row):
    return row["curve"][-1][0]


def duration(row):
    return row["curve"][-1][1]


def _solving(row):
    return to_solve(TASKS[row["task"]]._replace(every=row["every"]), row["curve"])


def steps_to_solve(row):
    return _solving(row)[0]


def seconds_to_solve(row):
    return _solving(row)[1]


def return_at(steps):
    """That of the last evaluation up to then."""
    return lambda row: [score for taken, _, score in row["curve"] if taken <= steps][-1]


def name(case):
    return f"{case.job.agent} `{case.job.label}`" if case.job.settings else case.job.agent


def solved(results, tasks):
    rows = []
    for task, cases in tasks.items():
        for i, case in enumerate(cases):
            title = "" if i else f"{task}: {TASKS[task].threshold} by {TASKS[task].steps:,}"
            steps = case.each(steps_to_solve), case.middle(steps_to_solve, math.inf)
            seconds = results.seconds(case, seconds_to_solve)
            rows.append([title, name(case), *steps, seconds, case.each(final), case.peak()])
    header = ["task: aim", "agent", "steps to solved, by seed", "median", "median seconds"]
    return markdown([*header, "last return, by seed", "peak MB"], rows)


def returns(results, tasks):
    rows = []
    for task, cases in tasks.items():
        for i, case in enumerate(cases):
            title = "" if i else f"{task}: {TASKS[task].goal or 'the return'} at {TASKS[task].steps:,}"
            cells = case.each(final), case.middle(final), case.each(late), results.seconds(case, duration)
            rows.append([title, name(case), *cells, case.peak()])
    header = ["task: aim", "agent", "return, by seed", "median", "mean of the last five evaluations"]
    return markdown([*header, "median seconds", "peak MB"], rows)


def real(results):
    return {"real": returns(results, results.by_task())}


def invaders(results):
    return {"invaders": returns(results, results.by_task())}


def changes(results):
    return {"changes": solved(results, results.by_task())}


def pixels(results):
    (case,), rows = results.cases, []
    for frames, published in DRQ.items():
        read = return_at(frames // PIXEL_REPEAT)
        rows.append([f"{frames:,}", case.each(read), case.middle(read), published])
    cost = f"Seconds of a run, by seed: {case.each(duration)}. Peak MB: {case.peak() or NOT_RUN}."
    return {
        "pixels": markdown(["frames", "return, by seed", "median", "DrQ, published"], rows) + f"\n\n{cost}"
    }


def history(results):
    rows = []
    for case in results.cases:
        steps, seconds = (case.middle(x, math.inf) for x in (steps_to_solve, seconds_to_solve))
        ratio = _ratio(case, results.cases[0], steps_to_solve)
        rows.append([f"`{case.job.label}`", case.each(steps_to_solve), steps, ratio, seconds])
    header = ["Pendulum", "steps to solved, by seed", "median", "over the first row's", "median seconds"]
    return {"history": markdown(header, rows)}


def _ratio(case, other, measure, at_least=None):
    """Of the medians. Where `at_least` stands in for the other's measure, the ratio is an upper bound."""
    if not (case.done and other.done):
        return NOT_RUN
    above, below = case.median(measure, math.inf), other.median(at_least or measure, math.inf)
    if math.inf in (above, below):
        return "unsolved"
    return "under " * (below < other.median(measure, math.inf)) + number(above / below)


def classic(results):
    tasks = results.by_task()
    _curves(tasks, results)
    tables = {"headline": headline(results), "solved": solved(results, tasks)}
    return tables | {"rltools": _compiled(results)}


def headline(results):
    """A ratio is to the best of the peers that have run, so it says how many lack a seed."""

    def against(ours, peers, measure, spent, verb="run"):
        def at_least(row):
            # A peer that a short budget cut off may still be the best, so it is not passed over.
            return min(measure(row), spent(row))

        ran = [case for case in peers if case.done]
        if not (ran and ours.done):
            return NOT_RUN
        best = min(ran, key=lambda case: case.median(at_least, math.inf))
        lacking = sum(bool(case.shortfall()) for case in peers)
        missing = f"; {lacking} of {len(peers)} peers not fully {verb}" * bool(lacking)
        return f"{_ratio(ours, best, measure, at_least)} of {best.job.agent}'s{best.shortfall()}{missing}"

    rows = []
    for task, (ours, *peers) in results.by_task().items():
        python = [results.timed(case) for case in peers if not case.job.agent.startswith("RLtools")]
        baselines = [case for case in peers if case.job.agent.startswith("SB3")]
        passed = sum(final(row) >= TASKS[task].threshold for row in ours.done)
        rows.append(
            [
                task,
                ours.middle(steps_to_solve, math.inf),
                against(ours, baselines, steps_to_solve, steps_taken),
                against(ours, peers, steps_to_solve, steps_taken),
                ours.middle(seconds_to_solve, math.inf),
                against(ours, python, seconds_to_solve, duration, "timed"),
                f"{passed} of {len(ours.values(final))}" if ours.done else NOT_RUN,
            ]
        )
    header = ["task", "steps", "against Stable-Baselines3", "against the most frugal peer", "seconds"]
    return markdown([*header, "against the fastest Python or JAX peer", "solved at the end"], rows)


def _compiled(results):
    def in_all(row):
        return seconds_to_solve(row) + row.get("compile_seconds", 0)

    rows = []
    for task, (ours, *peers) in results.by_task().items():
        for peer in (case for case in peers if case.job.agent.startswith("RLtools")):
            cells = [
                (results.seconds(peer, x), _ratio(ours, results.timed(peer), x))
                for x in (seconds_to_solve, in_all)
            ]
            rows.append([task, ours.middle(seconds_to_solve, math.inf), *cells[0], *cells[1]])
    header = [
        "task",
        "our seconds",
        "RLtools' seconds",
        "ours over them",
        "with its compiler's",
        "ours over them",
    ]
    return markdown(header, rows)


def colour(agent):
    return "k" if agent == OURS else f"C{AGENTS.index(agent) - 1}"


def legend(figure):
    lines = {x.get_label(): x for panel in figure.axes for x in panel.get_legend_handles_labels()[0]}
    columns = min(len(lines), 6) or 1
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)


def _curves(tasks, results):
    """Every seed, against steps and against seconds."""
    figure, axes = figures.panels(2, len(tasks), sharey="col")
    for column, (task, cases) in zip(axes.T, tasks.items(), strict=True):
        for axis, (panel, label) in enumerate(zip(column, ("environment steps", "seconds"), strict=True)):
            for case in map(results.timed, cases) if axis else cases:
                agent = case.job.agent
                # The peers' long curves swing across the whole panel, and would hide ours.
                style = {"lw": 1.2, "zorder": 4} if agent == OURS else {"lw": 0.7, "alpha": 0.6}
                for row in case.done:
                    curve = np.array(row["curve"], float)
                    panel.plot(curve[:, axis], curve[:, 2], label=agent, color=colour(agent), **style)
            panel.set(xlabel=label, xscale="log" if panel.has_data() else "linear")
            panel.xaxis.set_minor_formatter("")
            panel.axhline(TASKS[task].threshold, color="k", lw=0.8, ls=":")
        column[0].set_title(task)
    for panel in axes[:, 0]:
        panel.set_ylabel("return")
    legend(figure)
    save(figure, results, "versus")


def save(figure, results, name, caption="", wide=1):
    """Gives the lines that show it in the docs."""
    figure.set_figwidth(wide * figure.get_figwidth())
    figures.save(figure, results.figure(name).parent, name)
    return f"\n\n![{caption}](figures/{name}.png)"


def suite(results):
    tasks = results.by_task()
    scoring = {task: cases for task, cases in tasks.items() if TASKS[task].threshold is None}
    solving = {task: cases for task, cases in tasks.items() if task not in (*scoring, *CLASSIC)}
    _returns_figure(scoring, results)
    tables = {"thresholds": solved(results, solving), "returns": returns(results, scoring)}
    return tables | {"aggregate": _aggregate(results), "published": _published(tasks)}


def _aggregate(results):
    """Over the tasks that have run, each at a share of the steps that it aims at."""
    ours = [cases[0] for cases in results.by_task().values()]
    ran = [case for case in ours if any(case.rows.values())]

    def scores(share):
        def score(row):
            reached = [x for steps, _, x in row["curve"] if steps <= share * TASKS[row["task"]].steps]
            return normalised(row["task"], reached[-1]) if reached else 0.0

        return [np.array(case.values(score, 0.0)) for case in ran]

    groups = {f"{share:.0%} of the steps": scores(share) for share in (0.25, 0.5, 1)}
    figure, ((panel,),) = figures.panels(1, 1)
    draw_profiles(panel, groups, "score")
    legend(figure)
    picture = save(figure, results, "profile", "The performance profile of the suite", 1.8)
    rows = [[label, estimate(interquartile_mean, x).text()] for label, x in groups.items()]
    lacking = ", ".join(case.job.task for case in ours if case not in ran)
    title = f"interquartile mean over {len(ran)} tasks, {sum(map(len, scores(1)))} runs"
    return (
        markdown(["after", title], rows)
        + f"\n\nLeft out, because not run: {lacking}." * bool(lacking)
        + picture
    )


def _published(tasks):
    rows = []
    for task, cells in PUBLISHED.items():
        ours, aim = tasks[task][0], TASKS[task]
        measured, cell = (
            (f"return at {aim.steps:,} steps", ours.middle(final))
            if aim.threshold is None
            else (f"steps to {aim.threshold}", ours.middle(steps_to_solve, math.inf))
        )
        rows.append([f"{task}: {measured}", cell, *cells])
    return markdown(["task", "our median", "published", "source", "their task"], rows)


def ten_minutes(results):
    ours, *peers = results.cases
    best = max((x for x in map(results.timed, peers) if x.done), key=lambda x: x.median(final), default=None)
    figure, ((panel,),) = figures.panels(1, 1)
    rows = []
    for case in results.cases:
        cells = case.each(final), case.middle(final), case.middle(steps_taken)
        rows.append([case.job.agent, *cells, results.seconds(case, duration)])
        for row in results.timed(case).done:
            panel.plot(*np.array(row["curve"]).T[1:], color=colour(case.job.agent), label=case.job.agent)
    panel.set(xlabel="seconds", ylabel="return")
    legend(figure)
    picture = save(figure, results, "ten_minutes", "Returns of every seed, against seconds", 2.5)
    ratio = (
        f"{_ratio(ours, best, final)} times that of the best peer, {best.job.agent}{best.shortfall()}"
        if best
        else "not compared: no peer has run on this processor"
    )
    table = markdown(["agent", "return, by seed", "median", "median steps", "median seconds"], rows)
    return {"ten-minutes": f"{table}\n\nOur median is {ratio}.{picture}"}


def effort(results):
    """The classic study gives the default effort, and the peers."""
    tasks, rows = results.by_task(), []
    figure, (axes,) = figures.panels(1, len(tasks))
    for panel, (task, cases) in zip(axes, tasks.items(), strict=True):
        ours = {case.job.settings.get("effort", 1): case for case in cases if case.job.agent == OURS}
        ours, line = dict(sorted(ours.items())), []
        for case in map(results.timed, [*ours.values(), *(x for x in cases if x.job.agent != OURS)]):
            if not case.done:
                continue
            point = [case.median(x, math.inf) for x in (seconds_to_solve, steps_to_solve)]
            if math.inf in point:
                continue
            style = {"color": colour(case.job.agent), "fillstyle": "none" if case.shortfall() else "full"}
            panel.plot(*point, "o", label=case.job.agent, markersize=5, **style)
            if case.job.agent == OURS:
                line.append(point)
                panel.annotate(
                    f"{case.job.settings.get('effort', 1):g}", point, (4, 3), textcoords="offset points"
                )
        panel.plot(*np.reshape(line, (-1, 2)).T, color=colour(OURS), lw=1)
        scale = "log" if panel.get_legend_handles_labels()[0] else "linear"
        panel.set(title=task, xlabel="seconds to solved", xscale=scale, yscale=scale)
        for axis in (panel.xaxis, panel.yaxis) if scale == "log" else ():
            # A panel can span less than a decade, where powers of ten alone would give it no scale.
            low, high = axis.get_view_interval()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 50 * low else (1,)))
            axis.set_major_formatter("{x:,.0f}")
            axis.set_minor_formatter("")
        for level, case in ours.items():
            medians = [case.middle(x, math.inf) for x in (steps_to_solve, seconds_to_solve)]
            rows.append([task * (level == min(ours)), level, case.each(steps_to_solve), *medians])
    axes[0].set_ylabel("steps to solved")
    legend(figure)
    picture = save(figure, results, "effort", "Median steps against seconds, for each effort and each peer")
    return {
        "effort": markdown(["task", "`effort`", "steps to solved, by seed", "median", "median seconds"], rows)
        + picture
    }


def _returns_figure(tasks, results):
    """Every seed of ours, against steps."""
    figure, axes = figures.panels(-(-len(tasks) // 4), 4)
    for panel, (task, (ours, *_)) in zip(axes.flat, tasks.items(), strict=False):
        for row in ours.done:
            panel.plot(*np.array(row["curve"])[:, ::2].T, color="C0")
        panel.axhline(TASKS[task].goal, color="k", lw=0.8, ls=":")
        panel.set(title=task, xlabel="environment steps")
        panel.locator_params(axis="x", nbins=5)
    save(figure, results, "versus_returns")
