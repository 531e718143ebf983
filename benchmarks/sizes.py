"""What a step of training costs as observations and actions grow, and what a full replay of images holds."""

import tempfile
import time
from functools import partial

import numpy as np
import plants
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TransformAction, TransformObservation
from protocol import TASKS
from tables import markdown


def wide(count):
    """Pendulum, seen through `count` random mixtures of its three numbers."""
    mixtures = np.random.default_rng(0).normal(size=(3, count))
    return TransformObservation(
        TASKS["Pendulum"].make(), lambda x: np.float32(x @ mixtures), plants.numbers(count)
    )


def numbered(count):
    """Pendulum's angle, as one of `count` states."""

    def state(observation):
        return int((np.arctan2(*observation[:2]) / (2 * np.pi)) % 1 * (count - 1))

    return TransformObservation(TASKS["Pendulum"].make(), state, Discrete(count))


def stepped(count):
    """Pendulum with `count` torques."""
    return TransformAction(TASKS["Pendulum"].make(), lambda a: [4 * a / (count - 1) - 2], Discrete(count))


CASES = {  # the environment, and the steps that are timed
    "100 numbers": (partial(wide, 100), 300),
    "10,000 numbers": (partial(wide, 10_000), 300),
    "100,000 states": (partial(numbered, 100_000), 300),
    **{f"{count:,} actions": (partial(stepped, count), 300) for count in (10, 100, 1000)},
    **{f"{side} x {side} x 3 pixels": (partial(plants.Chase, side), 2000) for side in (48, 84)},
}


FILLED = "84 x 84 x 3 pixels, filled"
ITERATIONS = 3  # after the first on a filled replay


def measure(job):
    """The steps are a run's first, where iterations are closest together."""
    import deep_hpmd.api

    if job.task == FILLED:
        return filled(job)
    started = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"run_dir": folder, "progress": False, "evaluation": {"episodes": 0}}
        deep_hpmd.train(CASES[job.task][0], steps=job.steps, seed=job.seed, **quiet | job.settings)
    return {"milliseconds": round(1000 * (time.process_time() - started) / job.steps, 2)}


def filled(job):
    """Random steps go in through `observe`, and a few iterations then run on them all.

    One iteration comes early, because a model's first fit is as long as its replay is large.
    """
    import deep_hpmd

    env, times = plants.Chase(84), []
    env.action_space.seed(job.seed)
    spaces, (observation, _) = (env.observation_space, env.action_space), env.reset(seed=job.seed)
    with (
        tempfile.TemporaryDirectory() as folder,
        deep_hpmd.Agent(*spaces, run_dir=folder, seed=job.seed, **job.settings) as agent,
    ):
        for step in range(1, job.steps + 1):
            following, reward, *ends, _ = env.step(action := env.action_space.sample())
            agent.observe(observation, action, reward, following, *ends)
            observation = env.reset()[0] if any(ends) else following
            if step == 200:
                agent.learn(iterations=1)
        for _ in range(1 + ITERATIONS):
            started = time.process_time()
            agent.learn(iterations=1)
            times.append(time.process_time() - started)
        last = agent.run.history[-1]
    if last["env_steps"] != job.steps:
        raise RuntimeError(f"The last iteration saw {last['env_steps']} of the {job.steps} steps.")
    return {"iteration_seconds": round(float(np.median(times[1:])), 2)}


def report(results):
    rows = []
    for case in results.cases:
        keys = ("milliseconds", "iteration_seconds")
        cells = [
            case.each(lambda row, key=key: row[key]) if (case.job.task == FILLED) == i else ""
            for i, key in enumerate(keys)
        ]
        rows.append([f"{case.job.task} {case.job.label}".strip(), f"{case.job.steps:,}", *cells, case.peak()])
    return {
        "sizes": markdown(["task", "steps", "ms for a step", "seconds for an iteration", "peak MB"], rows)
    }
