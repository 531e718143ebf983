"""Every study: its jobs, the function that measures one, and the function that makes its tables."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import comparisons
import cores
import from_logs
import report
import scripts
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
    borrowed: list[tuple[Job, range]] = field(default_factory=list)  # cases of `classic`, for its tables
    more: Callable = lambda results: []  # further cases, which the results so far call for

    def missing(self, job):
        """The packages that a peer needs, and that are not installed."""
        needed = [] if job.agent == OURS else [LIBRARIES[job.agent.split()[0]][1]]
        return [name for name in needed if not store.versions([name])]


def jobs(cases, seeds=None):
    return [replace(job, seed=seed) for job, own in cases for seed in seeds or own]


def script(name, title, minutes, commands, pictures=(), alone=False):
    cases = [(Job(command), range(1)) for command in commands]
    return {
        name: Study(
            title, minutes, cases, partial(scripts.report, name, pictures), "scripts:measure", alone=alone
        )
    }


def with_peers(tasks, peer_seeds=None):
    return [
        (Job(task, agent), range(peer_seeds if peer_seeds and agent != OURS else TASKS[task].seeds))
        for task in tasks
        for agent in (OURS, *PEERS.get(task, ()))
    ]


def ours(tasks):
    return [(Job(task), range(TASKS[task].seeds)) for task in tasks]


def at_effort(task, effort):
    """With less effort a run may take more steps."""
    return Job(task, settings={"effort": effort, "steps": round(3 * TASKS[task].steps / min(effort, 1))})


HARDER = [task for task in SUITE if task not in CLASSIC and task != "Breakout"]
PAPER = ("exact", "monte_carlo", "step_sizes", "sweep_gamma", "sweep_size")
LINEAR = ("linear_bound", "linear_misspecification", "linear_scaling")
LOGS = ["logs_speed", "logs_speed --observations 2 --actions 1"]
THEORY = ["theory_speed", "design_speed"]
RANKS = ["ranks computes 1 2", "ranks sleeps 1 8 --milliseconds 4"]

STUDIES = {
    "real": Study(
        "delays, goals, mixed actions and pixels, beside a peer", 75, with_peers(REAL, 3), report.real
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
    "pixels": Study("cartpole-swingup from pixels", 30, ours(["cartpole-swingup, pixels"]), report.pixels),
    "classic": Study("five tasks, beside every peer", 510, with_peers(CLASSIC), report.classic, timed=True),
    "effort": Study(
        "steps against seconds, for effort from 1/4 to 4",
        130,
        [(at_effort(task, x), range(3)) for task in CLASSIC for x in (0.25, 0.5, 2, 4)],
        report.effort,
        "protocol:until_solved",
        timed=True,
        borrowed=with_peers(CLASSIC),
    ),
    "ten_minutes": Study(
        "HalfCheetah after the same ten minutes",
        190,
        [(replace(job, seconds=600), seeds) for job, seeds in with_peers(["HalfCheetah"])],
        report.ten_minutes,
        timed=True,
    ),
    "cores": Study(
        "the share of a core's peak, and a second core",
        8,
        cores.JOBS,
        cores.report,
        "cores:measure",
        alone=True,
    ),
    "suite": Study(
        "the harder tasks, and all in one figure",
        200,
        ours(HARDER) + with_peers(["Breakout"]),
        report.suite,
        borrowed=ours(CLASSIC),
    ),
    "changes": Study("Pendulum in other units, and with noise", 7, ours(CHANGED), report.changes),
    "lookahead": Study(
        "each depth at its best step size, on five tasks",
        130,
        comparisons.GRID,
        comparisons.lookahead,
        "comparisons:measure",
        timed=True,
        more=comparisons.wider,
    ),
    "depths": Study(
        "each depth at the default step size, on 13 tasks",
        270,
        comparisons.WHOLE,
        comparisons.depths,
        timed=True,
    ),
    "ablations": Study(
        "without uncertainty, representation or on-demand policy",
        25,
        comparisons.ABLATED,
        comparisons.ablations,
        timed=True,
    ),
    "special_cases": Study(
        "each special case of the learner, switched off",
        15,
        special_cases.JOBS,
        special_cases.report,
        "special_cases:measure",
    ),
    "from_logs": Study(
        "logs, controllers, old runs and the planner",
        45,
        from_logs.JOBS,
        from_logs.report,
        "from_logs:measure",
    ),
    **script("paper", "the paper's tabular figures", 16, ["paper_figures"], PAPER),
    **script("linear", "linear features", 4, ["linear_figures"], LINEAR),
    **script(
        "tight_bound", "the tight bound, and contraction against h", 3, ["tight_bound"], ["contraction"]
    ),
    **script("mcts", "PMD-MCTS at five depths", 3, ["mcts_depth"], ["mcts_depth"]),
    **script("theory_speed", "the analysed methods beside their peers", 2, THEORY, alone=True),
    **script("search_speed", "nodes a second, beside mctx", 1, ["search_speed"], alone=True),
    **script("logs_speed", "reading a million rows", 2, LOGS),
    **script("checkpoints", "the cost of a checkpoint as a run grows", 1, ["checkpoint_cost"]),
    **script("long_run", "time, memory and disk over 50,000 steps", 3, ["long_run --keep 100"]),
    **script("faults", "kills and a full disk", 3, ["faults", "plant_faults"]),
    **script("latency", "an agent in a 50 Hz loop", 2, ["agent_latency"], alone=True),
    **script("ranks", "one run over several processes", 2, RANKS, alone=True),
}
