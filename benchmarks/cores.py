"""How well a run uses its core, and what a second one adds."""

import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest.mock import patch

from protocol import TASKS
from store import Job
from tables import NOT_RUN, markdown, number

STEPS = {"Pendulum": 1000, "Acrobot": 1000, "HalfCheetah": 1500, "Breakout": 500, "Chase": 800}
JOBS = [(Job(task, steps=steps), range(1)) for task, steps in STEPS.items()]
STAGES = {  # the learner's part, and its method
    "model fit": ("refit", "__call__"),
    "leaf values": ("leaf", "refresh"),
    "search": ("lookahead", "__call__"),
    "critic fit": ("critic", "fit"),
}
LAST = 3  # iterations that are measured


def peak():
    """Floating-point operations a second of the fastest square float32 product."""
    import torch

    rates = []
    for size in (256, 512, 1024):
        a, b, out = torch.randn(3, size, size)
        for _ in range(20):
            started = time.perf_counter()
            torch.mm(a, b, out=out)
            rates.append(2 * size**3 / (time.perf_counter() - started))
    return max(rates)


@contextmanager
def timing(totals, stage):
    started = time.process_time()
    yield
    totals[stage] += time.process_time() - started


@contextmanager
def counting(totals, stage):
    """Matrix products and convolutions. The counter has to be told of products that work in place."""
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    def added(_sum, a, b, *_, **__):
        return 2 * torch.Size(a).numel() * b[-1]

    in_place = dict.fromkeys((torch.ops.aten.addmm_, torch.ops.aten.baddbmm_), added)
    with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
        yield
    totals[stage] += counter.get_total_flops()


def train(job, threads=1, watch=None, first=0):
    """The run's summary. From iteration `first` on, each stage runs inside `watch(stage)`."""
    import deep_hpmd
    from deep_hpmd.hpmd.iteration import Learner

    def watched(stage, method):
        def call(*arguments, **keywords):
            with watch(stage):
                return method(*arguments, **keywords)

        return call

    def iterate(learner, plain=Learner.iterate):
        with ExitStack() as stack:
            for stage, (part, name) in STAGES.items() if watch and learner.policy.iteration >= first else ():
                kind = type(getattr(learner, part))
                stack.enter_context(patch.object(kind, name, watched(stage, getattr(kind, name))))
            return plain(learner)

    quiet = {"seed": job.seed, "progress": False, "evaluation": {"episodes": 0, "theory": False}}
    with tempfile.TemporaryDirectory() as folder, patch.object(Learner, "iterate", iterate):
        return deep_hpmd.train(
            TASKS[job.task].make, steps=job.steps, threads=threads, run_dir=folder, **quiet
        ).summary


def measure(job):
    """One seed repeats exactly, so one run of it can be timed and another counted."""
    seconds, operations = Counter(), Counter()
    first = train(job, 2)["iterations"] - LAST  # this one also warms up
    two, one = train(job, 2), train(job, 1, partial(timing, seconds), first)
    train(job, 1, partial(counting, operations), first)
    return {
        "peak": round(peak()),
        "stages": {stage: [operations[stage] / LAST, seconds[stage] / LAST] for stage in STAGES},
        "wall": [round(run["seconds"], 2) for run in (one, two)],
    }


def report(results):
    shares, threads = [], []
    for case in results.cases:
        title = f"{case.job.task}, {case.job.steps:,} steps"
        for row in case.done:
            stages, (one, two) = row["stages"].values(), row["wall"]
            cells = [
                f"{count / time / row['peak']:.0%} for {number(1000 * time)} ms" for count, time in stages
            ]
            shares.append([title, number(row["peak"] / 1e9), *cells])
            threads.append([title, number(one), number(two), f"{one / two:.2f}"])
        if not case.done:
            shares.append([title, case.each(None), *[NOT_RUN] * len(STAGES)])
            threads.append([title, case.each(None), NOT_RUN, NOT_RUN])
    return {
        "peak": markdown(["task", "the core's peak, GFLOPS", *STAGES], shares),
        "threads": markdown(
            ["task", "seconds with one thread", "with `threads=2`", "times as fast"], threads
        ),
    }
