"""Every study: its jobs, the function that measures one, and the function that makes its tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import report
import sizes
import special_cases
import store
from peers import LIBRARIES, PEERS
from protocol import CHANGED, CLASSIC, REAL, SUITE, TASKS
from store import OURS, Job


@dataclass
class Study:
    title: str
    minutes: int  # of one core, roughly
    cases: list[tuple[Job, range]]  # each with its seeds
    report: Callable
    measure: str = "protocol:measure"
    timed: bool = False  # whether rows from another processor run again
    alone: bool = False  # whether it needs an idle machine

    def jobs(self, seeds=None):
        return [replace(job, seed=seed) for job, own in self.cases for seed in seeds or own]

    def turn(self, job):
        """Jobs run in this order, so that a partial run has every case equally often."""
        return job.seed

    def missing(self, job):
        """The packages that a peer needs, and that are not installed."""
        needed = [] if job.agent == OURS else [LIBRARIES[job.agent.split()[0]][1]]
        return [name for name in needed if not store.versions([name])]


def with_peers(tasks, peer_seeds=None):
    return [
        (Job(task, agent), range(peer_seeds if peer_seeds and agent != OURS else TASKS[task].seeds))
        for task in tasks
        for agent in (OURS, *PEERS.get(task, ()))
    ]


def ours(tasks):
    return [(Job(task), range(TASKS[task].seeds)) for task in tasks]


HARDER = [task for task in SUITE if task not in CLASSIC and task != "Breakout"]

STUDIES = {
    "real": Study(
        "delays, goals, mixed actions and pixels, beside a peer", 70, with_peers(REAL), report.real
    ),
    "history": Study(
        "what history=auto costs where none is needed",
        5,
        [(Job("Pendulum", settings={"history": x}), range(10)) for x in (1, "auto")],
        report.history,
        "protocol:until_solved",
    ),
    "sizes": Study(
        "the cost of a step as observations and actions grow",
        8,
        [(Job(name, steps=steps), range(1)) for name, (_, steps) in sizes.CASES.items()]
        + [(Job(sizes.FILLED, settings={"history": x}, steps=100_000), range(1)) for x in (1, 3)],
        sizes.report,
        "sizes:measure",
    ),
    "invaders": Study("MinAtar SpaceInvaders", 150, with_peers(["SpaceInvaders"], 3), report.invaders),
    "pixels": Study("cartpole-swingup from pixels", 25, ours(["cartpole-swingup, pixels"]), report.pixels),
    "classic": Study("five tasks, beside every peer", 150, with_peers(CLASSIC), report.classic, timed=True),
    "suite": Study("the harder tasks", 220, ours(HARDER) + with_peers(["Breakout"]), report.suite),
    "changes": Study("Pendulum in other units, and with noise", 7, ours(CHANGED), report.changes),
    "special_cases": Study(
        "each special case of the learner, switched off",
        15,
        special_cases.JOBS,
        special_cases.report,
        "special_cases:measure",
    ),
}
