"""Every study: the question that it answers, its jobs, and how they are measured and reported."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import from_logs
import limits
import report
import takeover
from peers import PEERS
from store import OURS, Job
from tasks import CLASSIC, HARDER, HELD_OUT, REAL, SHORT, TASKS


class Study(NamedTuple):
    question: str
    cases: list[tuple[Job, range]]  # each with its seeds
    report: Callable
    measure: str = "protocol:measure"
    published: bool = True
    alone: bool = False  # whether it needs an idle machine


def with_peers(tasks, peer_seeds=None, **budget):
    return [
        (Job(task, agent, **budget), range((agent != OURS and peer_seeds) or TASKS[task].seeds))
        for task in tasks
        for agent in (OURS, *PEERS.get(task, ()))
    ]


def at_effort(task, effort):
    """With less effort a run may take more steps."""
    return Job(task, settings={"effort": effort, "steps": round(3 * TASKS[task].steps / min(effort, 1))})


def script(module, question, alone=False):
    return Study(question, [(Job(module), range(1))], report.printed, "worker:script", alone=alone)


QUICK = [task for task in CLASSIC if task != "LunarLander"]  # which alone would take over an hour
KINDS = [  # survival, a dense reward, a sparse one, exploration, chance, and three with contacts
    *("CartPole", "Pendulum", "MountainCar", "DeepSea", "FrozenLake8x8"),
    *("LunarLander", "HalfCheetah", "Hopper"),
]
DEPTHS = [Job(task, settings={"h": h}, steps=SHORT[task]) for h in (1, 5, "auto") for task in KINDS]
SHARES = [
    Job(task, settings={"depth.share": share}, steps=steps)
    for share in (0.0, 0.5, 1.0)
    for task, steps in (("CartPole", 1000), ("Pendulum", 1000), ("walker-walk", 6000))
]
STUDIES = {
    "suite": Study(
        "How well do the defaults learn the usual tasks?",
        with_peers(CLASSIC, 5) + with_peers(HARDER | HELD_OUT, 3),
        report.suite,
    ),
    "real": Study("Do they cope with delays, goals and mixed actions?", with_peers(REAL, 3), report.real),
    "ten_minutes": Study(
        "What is learned in a fixed time?", with_peers(["HalfCheetah"], seconds=600), report.ten_minutes
    ),
    "effort": Study(
        "What does `effort` trade?",
        [(at_effort(task, x), range(3)) for task in QUICK for x in (0.25, 0.5, 2, 4)],
        report.effort,
        "protocol:until_solved",
    ),
    "depths": Study("Does lookahead pay?", [(x, range(3)) for x in DEPTHS], partial(report.scores, "depths")),
    "shares": Study(
        "What does the search earn beside real returns?",
        [(x, range(5)) for x in SHARES],
        partial(report.scores, "shares"),
    ),
    "latency": script("agent_latency", "Does an agent keep time in a 50 Hz loop?", alone=True),
    "from_logs": Study(
        "What do logs, a controller or an old run give?",
        from_logs.JOBS,
        from_logs.report,
        "from_logs:measure",
    ),
    "limits": Study("Are limits kept while it learns?", limits.JOBS, limits.report, "limits:measure"),
    "loop_logs": Study(
        "Does a PI's log give a better controller?",
        takeover.LOG_JOBS,
        takeover.report_logs,
        "takeover:from_log",
    ),
    "loop_live": Study(
        "Does taking over from a PI do harm?", takeover.LIVE_JOBS, takeover.report_live, "takeover:live"
    ),
    "loop_sizes": Study(
        "What do months of steps cost?", takeover.SIZE_JOBS, takeover.report_sizes, "takeover:size"
    ),
    "guard": script("limits", "How long does a guarded action take?", alone=True),
    "exports": script("exports", "What do a small C policy and an FMU's step cost?"),
    "paper": script("paper_figures", "Do the paper's tabular figures hold?"),
    "linear": script("linear_figures", "How do linear features scale?"),
    "tight_bound": script("tight_bound", "How close is the bound to the gap?"),
    "mcts": script("mcts_depth", "Which depth suits PMD-MCTS?"),
    "score": Study(
        "Does a change help?",
        [(Job(task, steps=steps), range(100, 103)) for task, steps in SHORT.items()],
        partial(report.scores, "score"),
        published=False,
    ),
}
