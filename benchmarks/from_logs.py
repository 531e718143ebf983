"""Learning from logs, a controller or an old run, and the planner beside the policy."""

import math
import os
import shutil
import statistics
import tempfile
import time
from functools import partial

import controllers
import gymnasium
import numpy as np
import store
from controllers import play, record
from scipy.stats import spearmanr
from store import OURS, Job
from tables import NOT_RUN, cases_of, markdown

PENDULUM, CARTPOLE, INVERTED = "Pendulum-v1", "CartPole-v1", "InvertedPendulum-v5"
LOGS = {  # the task, the controller and its noise
    "Pendulum, random": (PENDULUM, None, 0.0),
    "CartPole, random": (CARTPOLE, None, 0.0),
    "Pendulum, mediocre": (PENDULUM, controllers.weak_swing_up, 0.1),
    "CartPole, mediocre": (CARTPOLE, controllers.lean, 0.1),
    "InvertedPendulum, mediocre": (INVERTED, controllers.hold, 0.1),
    "Pendulum, good": (PENDULUM, controllers.swing_up, 0.0),
    "CartPole, good": (CARTPOLE, controllers.balance, 0.0),
    "InvertedPendulum, good": (INVERTED, controllers.steady, 0.0),
}
CHEETAH = "HalfCheetah, 50,000 steps of a run"
LOGGED_STEPS, PEER_UPDATES, SOLVED = 5000, 3000, -200


def train(env, seed, **settings):
    import deep_hpmd

    quiet = {"run_dir": tempfile.mkdtemp(dir="."), "progress": False}
    quiet |= {"evaluation.every": 10**6, "evaluation.episodes": 10}
    return deep_hpmd.train(env, seed=seed, **quiet | settings)


def greedy(policy):
    return lambda observation: policy.predict(observation, deterministic=True)[0]


def returns(steps):
    """Of the episodes that ended."""
    ends = np.flatnonzero(steps.terminated | steps.truncated) + 1
    return [float(part.sum()) for part in np.split(steps.rewards, ends)[:-1]]


def learned(env, steps, seed):
    """The run never sees the environment, which only scores its policy and pi_0 afterwards."""
    space = gymnasium.make(env).action_space
    ends = {"low": space.low, "high": space.high} if isinstance(space, gymnasium.spaces.Box) else {}
    run = train(None, seed, data={"path": steps} | ends)
    return {
        "h-PMD": play(env, greedy(run.policy.at(run.summary["iterations"]))),
        "logged": statistics.fmean(returns(steps)),
        "seconds": run.summary["seconds"],
        "cloning": play(env, greedy(run.policy.at(0))),
        "cloning seconds": run.history[0]["seconds"],
        "better": float(run.summary["estimates"]["verdict"] == "better"),
    }


def from_logs(env, controller, noise, seed):
    steps = record(env, controller, LOGGED_STEPS, seed, noise)
    source = play(env, controller) if controller else statistics.fmean(returns(steps))
    return {"source": source} | learned(env, steps, seed)


def peer(env, controller, noise, seed):
    """TD3+BC, or for discrete actions CQL, with d3rlpy's defaults and scaled observations and actions."""
    import d3rlpy

    steps, space = record(env, controller, LOGGED_STEPS, seed, noise), gymnasium.make(env).action_space
    timeouts = ~steps.terminated & (steps.truncated | (np.arange(len(steps)) == len(steps) - 1))
    data = d3rlpy.dataset.MDPDataset(
        steps.observations.astype(np.float32), steps.actions, steps.rewards, steps.terminated, timeouts
    )
    d3rlpy.seed(seed)
    scaled = {"observation_scaler": d3rlpy.preprocessing.StandardObservationScaler()}
    if isinstance(space, gymnasium.spaces.Box):
        scaled["action_scaler"] = d3rlpy.preprocessing.MinMaxActionScaler(space.low, space.high)
        algorithm = d3rlpy.algos.TD3PlusBCConfig(**scaled).create()
    else:  # its default target network would never be updated in so short a run
        algorithm = d3rlpy.algos.DiscreteCQLConfig(target_update_interval=100, **scaled).create()
    started, logger = time.perf_counter(), d3rlpy.logging.NoopAdapterFactory()
    algorithm.fit(data, PEER_UPDATES, PEER_UPDATES, logger_adapter=logger, show_progress=False)
    seconds = time.perf_counter() - started
    return {
        "return": play(env, lambda x: algorithm.predict(x[None].astype(np.float32))[0]),
        "seconds": seconds,
    }


def half_cheetah(seed):
    """Every seed learns from the same run, which is kept because it takes far longer."""
    import deep_hpmd

    folder = store.ROOT / "runs" / "from_logs" / os.environ["LEARNER_COMMIT"]
    with store.lock(str(folder)):
        if not (folder / "summary.json").exists():
            shutil.rmtree(folder, ignore_errors=True)
            train("half_cheetah", 0, steps=50_000, run_dir=folder)
    env, source = "HalfCheetah-v5", deep_hpmd.load(folder)
    return {"source": play(env, greedy(source.policy))} | learned(env, source.transitions(), seed)


def controlled(controller, seed):
    """Ten training episodes of Pendulum. Regret is against the good controller, from the same starts."""
    run = train(PENDULUM, seed, controller=controller, steps=2000)
    steps, env, best = run.transitions(), gymnasium.make(PENDULUM), 0.0
    for cos, sin, speed in steps.observations[::200]:
        env.reset()
        env.unwrapped.state, observation = np.array([np.arctan2(sin, cos), speed]), (cos, sin, speed)
        for _ in range(200):
            observation, reward, *_ = env.step(controllers.swing_up(observation))
            best += float(reward)
    played = returns(steps)
    found = {"first episode": played[0], "worst episode": min(played), "regret": best - sum(played)}
    return found | {"final": run.summary["eval_return"]}


def heavier():
    env = gymnasium.make(PENDULUM)
    env.unwrapped.m *= 1.3
    return env


def hang_aside(observations, actions, following):
    """Hold the pole 0.2 radians to one side of hanging down."""
    return -np.hypot(following[:, 0] + np.cos(0.2), following[:, 1] - np.sin(0.2))


def afterwards(seed):
    """What can be done with one finished run of Pendulum."""
    old, found = train(PENDULUM, seed, steps=2000), {}
    until = {"steps": 3000, "target_return": SOLVED, "evaluation.every": 100}
    for name, start in {"heavier, cold": None, "heavier, start": old.dir}.items():
        summary = train(heavier, seed, start=start, **until).summary
        found[f"{name}: steps"] = summary["env_steps"] if summary["eval_return"] >= SOLVED else np.inf
    turned = train(PENDULUM, seed, start=old.dir, reward=hang_aside, steps=0)
    found["new reward: old policy"] = turned.history[0]["eval_return"]
    found["new reward: start"] = turned.summary["eval_return"]
    found["new reward: 2,000 real steps"] = train(PENDULUM, seed, reward=hang_aside, steps=2000).summary[
        "eval_return"
    ]
    return found


def planning(env, steps, seed):
    """A run that is stopped early, while its policy can still be improved on."""
    run, found = train(env, seed, steps=steps), {}
    for name, policy in {"policy": run.policy, "h=1": run.planner(h=1), "h=4": run.planner(h=4)}.items():
        act, times = greedy(policy), []

        def timed(observation, act=act, times=times):
            started = time.perf_counter()
            action = act(observation)
            times.append(time.perf_counter() - started)
            return action

        found |= {name: play(env, timed, 3), f"{name}, ms": 1000 * statistics.median(times)}
    return found


def uncertainty(seed):
    """A model of 1,000 random steps of Pendulum, on 2,000 others, and on those at ten times the top speed."""
    model = train(None, seed, data={"path": record(PENDULUM, None, 1000, seed), "low": -2, "high": 2}).model
    held = record(PENDULUM, None, 2000, seed + 1000)
    step = model.predict(held.observations, held.actions)
    errors = np.linalg.norm(step.next_observation - held.next_observations, axis=1)
    far = model.predict(held.observations * [1, 1, 0] + [0, 0, 80], held.actions).uncertainty
    ranked = spearmanr(step.uncertainty, errors).statistic
    return {"rank correlation": ranked, "held out": np.median(step.uncertainty), "far": np.median(far)}


CASES = {name: partial(from_logs, *case) for name, case in LOGS.items()} | {
    "cold start": partial(controlled, None),
    "mediocre controller": partial(controlled, controllers.weak_swing_up),
    "good controller": partial(controlled, controllers.swing_up),
    "afterwards": afterwards,
    "uncertainty": uncertainty,
    "planner, Pendulum": partial(planning, PENDULUM, 400),
    "planner, CartPole": partial(planning, CARTPOLE, 400),
    CHEETAH: half_cheetah,
}
JOBS = [(Job(name), range(4 if name == CHEETAH else 5)) for name in CASES]
JOBS += [(Job(name, "d3rlpy"), range(1)) for name in LOGS if "mediocre" in name]


def measure(job):
    found = CASES[job.task](job.seed) if job.agent == OURS else peer(*LOGS[job.task], job.seed)
    return {"figures": {key: None if x == np.inf else round(float(x), 2) for key, x in found.items()}}


def report(ran):
    cases = {case.job.task: case for case in cases_of(map(Job, CASES), [])}
    cases |= {case.job.task: case for case in ran if case.job.agent == OURS}

    def figure(key):
        return lambda row: math.inf if row["figures"][key] is None else row["figures"][key]

    def median(name, key):
        return cases[name].middle(figure(key))

    def seeds(name, key):
        less_is_better = key in ("regret", "held out") or key.endswith(": steps")
        return cases[name].both(figure(key), math.inf if less_is_better else -math.inf)

    def verdicts(name):
        judged = [row["figures"] for row in cases[name].done if "logged" in row["figures"]]
        wrong = sum(x["better"] and x["h-PMD"] <= x["logged"] for x in judged)
        shown = f"{sum(x['better'] for x in judged):.0f} of {len(judged)}" if judged else NOT_RUN
        return shown + f", {wrong:.0f} wrongly" * bool(wrong)

    logs = [
        [x, median(x, "source"), seeds(x, "cloning"), seeds(x, "h-PMD"), verdicts(x), median(x, "seconds")]
        for x in (*LOGS, CHEETAH)
    ]
    peers = [
        [
            x.job.task,
            "discrete CQL" if "CartPole" in x.job.task else "TD3+BC",
            x.each(figure("return")),
            x.seconds(figure("seconds"), cases[x.job.task]),
        ]
        for x in ran
        if x.job.agent != OURS
    ]
    keys = ["first episode", "worst episode", "regret", "final"]
    starts = [
        [x, *(seeds(x, key) for key in keys)]
        for x in ("cold start", "mediocre controller", "good controller")
    ]
    changed = {
        "heavier, cold: steps": ["a 30% heavier pole", f"real steps to a return of {SOLVED}", "cold"],
        "heavier, start: steps": ["", "", "`start=`"],
        "new reward: old policy": ["the new objective", "return", "the old policy's clone"],
        "new reward: start": ["", "", "`start=`, with no real step"],
        "new reward: 2,000 real steps": ["", "", "cold, with 2,000 real steps"],
    }
    actors = {"policy": "the policy", "h=1": "`planner(h=1)`", "h=4": "`planner(h=4)`"}
    planners = [
        [task, actor, seeds(f"planner, {task}", key), median(f"planner, {task}", f"{key}, ms")]
        for task in ("Pendulum", "CartPole")
        for key, actor in actors.items()
    ]
    known = {
        "rank correlation": "rank correlation between uncertainty and error",
        "held out": "median uncertainty on other steps",
        "far": "the same at ten times the top speed",
    }
    header = ["logs", "their policy, without noise", "behaviour cloning", "h-PMD", "`better`", "seconds"]
    return {
        "from-logs": markdown(header, logs),
        "d3rlpy": markdown(["logs", "algorithm", "return", "seconds"], peers),
        "controllers": markdown(["start", *keys[:3], "final return"], starts),
        "afterwards": markdown(
            ["change", "measure", "run", "result"],
            [[*x, seeds("afterwards", key)] for key, x in changed.items()],
        ),
        "planner": markdown(["task", "acting with", "return", "ms for an action"], planners),
        "uncertainty": markdown(
            ["", "Pendulum"], [[x, seeds("uncertainty", key)] for key, x in known.items()]
        ),
    }
