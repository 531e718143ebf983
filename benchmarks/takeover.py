"""Replacing a PI: from its log, live beside it, and at the sizes of months of steps."""

import contextlib
import io
import math
import re
import statistics
import tempfile
import time
from operator import itemgetter
from pathlib import Path

import loops
import mpc
import numpy as np
from limits import remembering
from scipy.optimize import brentq
from store import Job
from tables import NOT_RUN, markdown, number

ROWS, TRUTH, CHANGE = 6000, 6000, 3000  # in a log; steps that a policy is then played for; where gain rises
KINDS = {"tuned": (False, False), "sluggish": (True, False), "steady": (False, True)}  # sluggish, steady
LOG_JOBS = [
    (Job(f"{name}, {kind}"), range(5, 10 if name == "Loop" else 7)) for name in loops.PLANTS for kind in KINDS
]
BEST, TRAVEL = "Loop, MPC", 1.15  # times the tuned PI's, about as much as the learned law takes
LOG_JOBS += [(Job(BEST), range(5, 10))]
LIVE_JOBS = [(Job("Loop"), range(5, 10)), (Job("Reactor"), range(5, 10))]
LIVE_JOBS += [(Job(name), range(5, 6)) for name in loops.PLANTS if name != "Loop"]


def learned(plant, sluggish, rows, seed):
    """From a CSV file with no reward. Gives the run, and the processor's seconds."""
    import deep_hpmd

    seen, actions, *_ = loops.run(plant, plant.controller(sluggish), rows)
    names = [[f"{kind}{i}" for i in range(plant.LOOPS)] for kind in ("pv", "sp", "op")]
    header, train = ",".join(np.ravel(names)), deep_hpmd.train
    np.savetxt("log.csv", np.c_[seen, actions], "%.3f", ",", header=header, comments="")
    data = {
        "path": "log.csv",
        "observations": names[0] + names[1],
        "actions": names[2],
        "low": 0,
        "high": 100,
    }
    settings = {"setpoints": dict(zip(*names[:2], strict=True)), "run_dir": tempfile.mkdtemp(dir=".")}
    started = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        run = train(None, data=data, seed=seed, progress=False, **settings)
    return run, time.process_time() - started


def best(seed):
    """The error of MPC over the tuned PI's, under the upsets that a learned law meets."""

    def played(control):
        _, actions, rewards, _ = loops.run(loops.Loop(seed + 1000), control, TRUTH)
        return np.array([rewards.mean(), loops.travel(actions)])

    plant = loops.Loop(0)
    usual = played(plant.controller())
    price = brentq(
        lambda x: played(mpc.LinearQuadratic(plant, x))[1] / usual[1] - TRAVEL, 0.1, 100, rtol=0.01
    )
    return {"ratio": played(mpc.LinearQuadratic(plant, price))[0] / usual[0]}


def from_log(job):
    if job.task == BEST:
        return best(job.seed)
    name, kind = job.task.split(", ")
    (sluggish, steady), make = KINDS[kind], loops.PLANTS[name]
    run, took = learned(make(job.seed, steady), sluggish, ROWS, job.seed)
    found, policies = run.summary["estimates"], [run.policy, run.policy.at(run.summary["iterations"])]
    controls = [
        make(0).controller(sluggish),
        *map(remembering, policies[: 1 + (found["verdict"] != "better")]),
    ]
    (_, usual, paid, _), *own = (loops.run(make(job.seed + 1000, steady), x, TRUTH) for x in controls)
    return {key: found[key] for key in ("verdict", "interval")} | {
        "ratio": own[0][2].mean() / paid.mean(),
        "travel": loops.travel(own[0][1]) / loops.travel(usual),
        "gain": own[-1][2].mean() - paid.mean(),
        "took": took,
    }


def rounded(case, *keys):
    return (case.each(lambda row, key=key: round(row[key], 2)) for key in keys)


def report_logs(cases):
    def better(rows):
        return [row for row in rows if row["verdict"] == "better"]

    rows = [row for case in cases if case.job.task != BEST for row in case.done]
    slowest = max((row["took"] for row in rows), default=0)
    held = sum(row["interval"][0] <= row["gain"] <= row["interval"][1] for row in rows)
    ran = {case.job.task: case for case in cases if case.rows}

    def cell(task):
        if not (case := ran.get(task)):
            return NOT_RUN
        error, travel = (max(case.values(itemgetter(key), math.inf)) for key in ("ratio", "travel"))
        return f"{error:.2f} at {travel:.2f}; {len(better(case.done))} of {len(case.rows)}"

    lines = [[plant, *(cell(f"{plant}, {kind}") for kind in KINDS)] for plant in loops.PLANTS]
    if BEST in ran:
        error = max(ran[BEST].values(itemgetter("ratio"), math.inf))
        lines.insert(1, ["Loop, by MPC with the true model", f"{error:.2f} at {TRAVEL}", "", ""])
    table = markdown(["plant", *KINDS], lines)
    return {
        "loop-logs": f"{table}\n\nOf {len(rows)} logs, {len(better(rows))} gave `better`, and "
        f"{sum(row['gain'] <= 0 for row in better(rows))} of those were wrong. "
        f"{held} intervals held the truth. The slowest run took {slowest:.0f} seconds."
    }


def live(job):
    """The same plant and upsets, under the PI and under an agent that has it."""
    import deep_hpmd

    make = loops.PLANTS.get(job.task, loops.Reactor)
    steps, plant, statuses = getattr(make, "STEPS", 2 * CHANGE), make(job.seed), []
    _, usual, paid, _ = loops.run(plant, plant.controller(), steps, CHANGE)
    plant = make(job.seed)
    spaces = plant.observation_space, plant.action_space
    with deep_hpmd.Agent(*spaces, controller=plant.controller(), seed=job.seed, run_dir="run") as agent:

        def observe(*step):
            agent.observe(*step, False, False)
            agent.learn()
            statuses.append(agent.status)

        _, actions, rewards, _ = loops.run(plant, agent.act, steps, CHANGE, observe)
    own, theirs = (np.convolve(x, np.ones(500), "valid") for x in (rewards, paid))
    return {
        "worst": (own / theirs).max(),
        "last": rewards[-1000:].sum() / paid[-1000:].sum(),
        "whole": rewards.sum() / paid.sum(),
        "travel": loops.travel(actions) / loops.travel(usual),
        "offsets": [-x[1099::100].mean() for x in (rewards, paid)],
        "alarms": np.flatnonzero(np.diff([x.changed for x in statuses], prepend=0) > 0).tolist(),
        "handed": sum(x.acting == "controller" for x in statuses),
    }


def report_live(cases):
    def alarms(case):
        return "; ".join(" and ".join(map(str, row["alarms"])) or "none" for row in case.done)

    keys = "worst", "last", "whole", "travel"
    lines = [[x.job.task, *rounded(x, *keys), alarms(x), x.middle(lambda row: row["handed"])] for x in cases]
    header = ["plant", "error: worst 500 steps", "last 1,000", "all", "travel", "alarms at", "the PI's steps"]
    table = markdown(header, lines)
    for case in (case for case in cases if case.job.task == "Reactor" and case.done):
        own, theirs = (case.each(lambda row, i=i: row["offsets"][i]) for i in range(2))
        table += f"\n\nThe reactor's offset, just before its set point moves, is {own}. The PI's is {theirs}."
    return {"loop-live": table}


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) // 1024


def long_log(job):
    run, took = learned(loops.Loop(job.seed), False, job.steps, job.seed)
    verdict = run.summary["estimates"]["verdict"]
    return {"text": f"{took / 60:.1f} minutes and {megabytes('VmHWM')} MB, with the verdict `{verdict}`"}


def long_life(job):
    """With few iterations and a short window, to keep it under an hour."""
    import deep_hpmd

    plant, found, settings = loops.Loop(job.seed), [], {"effort": 0.05, "feedback.longest": 16}
    spaces = plant.observation_space, plant.action_space
    with deep_hpmd.Agent(*spaces, controller=plant.controller(), run_dir="run", **settings) as agent:

        def observe(*step):
            agent.observe(*step, False, False)
            agent.learn()

        for _ in range(10):
            started = time.process_time()
            error = -statistics.fmean(
                loops.run(plant, agent.act, 1000, None, observe)[2].mean() for _ in range(job.steps // 10_000)
            )
            found.append((1e4 * (time.process_time() - started) / job.steps, megabytes("VmRSS"), error))
    times, sizes, errors = ("; ".join(map(number, x)) for x in zip(*found, strict=True))
    return {"text": f"in each tenth, {times} ms a step, {sizes} MB, and errors of {errors}"}


SIZES = {"A log": long_log, "An agent": long_life}
SIZE_JOBS = [(Job("A log", steps=600_000), range(1)), (Job("An agent", steps=1_000_000), range(1))]


def size(job):
    return SIZES[job.task](job)


def report_sizes(cases):
    lines = [
        f"- {x.job.task} of {x.job.steps:,} steps on Loop: {x.done[0]['text']}." for x in cases if x.done
    ]
    return {"loop-sizes": "\n".join(lines)}
