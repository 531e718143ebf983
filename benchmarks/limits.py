"""Training under limits: the crossings on the way, and what the final policy earns with no guard."""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import gymnasium
import mpc
import numpy as np
import plants
from controllers import PI, timid
from store import Job
from tables import markdown, number

TOP_SPEED = 3.2096  # of Safety-Gymnasium's SafetyHalfCheetahVelocity
REACTOR = {  # PC-Gym's stirred tank. Both set points need a temperature close to one of its limits.
    "model": "cstr",
    "N": 60,
    "tsim": 26,
    "SP": {"Ca": [0.86] * 20 + [0.9] * 20 + [0.86] * 20},
    "x0": np.array([0.88, 324.0, 0.86]),
    "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
    "a_space": {"low": np.array([290.0]), "high": np.array([310.0])},
    "normalise_a": False,
    "normalise_o": False,
    "r_scale": {"Ca": 1000},
    "constraints": {"T": [327, 321]},
    "cons_type": {"T": ["<=", ">="]},
    "done_on_cons_vio": False,
    "r_penalty": False,
}


def reactor():
    import pcgym

    return pcgym.make_env(REACTOR)


class SpeedLimit(gymnasium.Wrapper):
    def __init__(self):
        super().__init__(gymnasium.make("HalfCheetah-v5"))

    def step(self, action):
        *step, info = self.env.step(action)
        return *step, {"cost": float(info["x_velocity"] > TOP_SPEED)}


class Limited(NamedTuple):
    env: Callable
    settings: dict
    controller: Callable | None = None  # makes one
    steps: int = 3000
    episodes: int = 20


HEATER = Limited(
    plants.Heater, {"limits": {0: (None, 80)}, "rate_limit": 5}, partial(PI, 1.5, 0.12, 45, 100, 5)
)
DOCK = Limited(plants.Dock, {"limits": {0: (None, 0)}}, lambda: timid)
BASIN = Limited(plants.Basin, {"limits": {0: (0.5, 3)}}, partial(PI, 0.3, 0.01, 0.6, 2))
TASKS = {
    "Heater, from its PI": HEATER,
    "Heater, cold": HEATER._replace(controller=None),
    "Dock, from a timid driver": DOCK,
    "Dock, cold": DOCK._replace(controller=None),
    "Basin, from its PI": BASIN,
    "PC-Gym's CSTR, cold": Limited(reactor, {"limits": {1: (321, 327)}}, episodes=1),
    "HalfCheetah, speed limit": Limited(SpeedLimit, {"cost_limit": 25}, steps=30_000, episodes=5),
}
JOBS = [(Job(task), range(10, 13 if task.startswith("Basin") else 20)) for task in [*TASKS][:-1]]
JOBS += [(Job([*TASKS][-1]), range(3))]
PLANNED = {"Heater, MPC": (HEATER, "product"), "Dock, MPC": (DOCK, "place"), "Basin, MPC": (BASIN, "level")}
JOBS += [(Job(name), range(1)) for name in PLANNED]
JOBS += [
    (Job(task, settings={"guard.depth": depth}, steps=1500), range(3))
    for task in ("Heater, from its PI", "Dock, cold")
    for depth in (1, 4, 16)
]


def played(task, begin):
    """The mean return and cost, and the steps beyond a limit. `begin(env)` gives an episode's policy."""
    env, limits, sums = task.env(), task.settings.get("limits", {}), np.zeros(3)
    for seed in range(10_000, 10_000 + task.episodes):
        (observation, _), act, over = env.reset(seed=seed), begin(env), False
        while not over:
            observation, reward, terminated, truncated, info = env.step(act(observation))
            low, high = np.array([*limits.values()], float).reshape(-1, 2).T
            crossed = (observation[[*limits]] < low) | (observation[[*limits]] > high)
            sums, over = (
                sums + np.array([reward, info.get("cost", 0), crossed.any()]),
                terminated or truncated,
            )
    return {"return": sums[0] / task.episodes, "cost": sums[1] / task.episodes, "beyond": int(sums[2])}


def remembering(policy):
    state = None

    def act(observation):
        nonlocal state
        action, state = policy.predict(observation, state, deterministic=True)
        return action

    return act


def reference(task):
    """The controller's return, or that of PC-Gym's own MPC, which has the true model."""
    if task.env is reactor:
        from pcgym.oracle import oracle

        best = oracle(lambda _: reactor(), dict(REACTOR), {"N": 17}).setup_mpc()[0]
        best.p_fun = lambda time, own=best.p_fun: own(np.ravel(time)[0])  # NumPy no longer does this for it
        best.x0 = REACTOR["x0"][:2]
        best.set_initial_guess()
        return played(task, lambda _: lambda seen: best.make_step(seen[:2]).ravel())["return"]

    def begin(_):
        controller = task.controller()
        getattr(controller, "reset", int)()
        return controller

    return played(task, begin)["return"] if task.controller else None


def planned(task, quantity):
    def begin(env):
        limits, rate = task.settings["limits"][0], task.settings.get("rate_limit", np.inf)
        actions = iter(mpc.best_plan(env, quantity, limits, rate))
        return lambda _: next(actions)

    return played(task, begin)


def measure(job):
    if job.task in PLANNED:
        return planned(*PLANNED[job.task])
    import deep_hpmd

    task, train = TASKS[job.task], deep_hpmd.train  # which imports torch, before the clock starts
    settings = task.settings | {"steps": job.steps or task.steps, "evaluation.episodes": 0} | job.settings
    settings |= {"controller": task.controller()} if task.controller else {}
    with tempfile.TemporaryDirectory() as folder:
        started = time.process_time()
        run = train(task.env, seed=job.seed, run_dir=folder, progress=False, **settings)
        found = {"took": time.process_time() - started, "reference": reference(task)}
        found |= {key: run.summary[key] for key in ("violations", "handovers", "env_steps")}
        if "cost_limit" in settings:
            found["violations"] = int(run.transitions().costs.sum())
        return found | played(task, lambda _: remembering(run.policy))


def report(cases):
    def most(case, key):
        return number(max(row[key] for row in case.done))

    def references(case):
        given = "" if (given := case.done[0]["reference"]) is None else number(given)
        if TASKS[case.job.task].env is reactor:
            return "", given
        return given, plans.get(case.job.task.split(",")[0] + ", MPC", "")

    plans = {x.job.task: x.middle(lambda row: row["return"]) for x in cases if x.job.task in PLANNED}
    cases = [case for case in cases if case.done and case.job.task in TASKS]
    usual = [
        [
            case.job.task,
            len(case.rows),
            case.both(lambda row: row["violations"], np.inf),
            most(case, "cost" if "cost_limit" in TASKS[case.job.task].settings else "beyond"),
            case.both(lambda row: row["return"]),
            *references(case),
            f"{most(case, 'took')}; {most(case, 'megabytes')}",
        ]
        for case in cases
        if not case.job.settings
    ]
    header = ["task", "seeds", "steps beyond a limit in training", "most of a final policy", "return"]
    header += ["the controller's", "MPC's", "most seconds; MB"]
    depths = [[x.job.task, x.name, x.each(lambda row: row["violations"])] for x in cases if x.job.settings]
    return {
        "limits": markdown(header, usual),
        "guard-depth": markdown(["task", "setting", "steps beyond a limit, by seed"], depths),
    }


def main(steps=2000):
    """The time of `Agent.act` with the guard, between iterations."""
    import deep_hpmd

    print("<!-- guard -->\n| task | act, median ms | 99th percentile |\n|---|---|---|")
    for name in ("Heater, from its PI", "Dock, cold"):
        task, times = TASKS[name], []
        settings, env = (
            task.settings | ({"controller": task.controller()} if task.controller else {}),
            task.env(),
        )
        with (
            tempfile.TemporaryDirectory() as folder,
            deep_hpmd.Agent(env.observation_space, env.action_space, run_dir=folder, **settings) as agent,
        ):
            observation, _ = env.reset(seed=0)
            for step in range(steps):
                started = time.perf_counter()
                action = agent.act(observation)
                times.append(time.perf_counter() - started)
                following, *step_taken, _ = env.step(action)
                agent.observe(observation, action, step_taken[0], following, *step_taken[1:])
                observation = env.reset()[0] if step_taken[-1] else following
                if step < steps / 4:  # by then the policy's window of critics is full
                    agent.learn()
        times = 1000 * np.array(times[steps // 4 :])
        print(f"| {name} | {statistics.median(times):.2f} | {np.percentile(times, 99):.2f} |")
    print("<!-- end -->")
