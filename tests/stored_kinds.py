"""The kinds of run in tests/fixtures: their environments, and what `expected.json` asks of each.

`python tests/stored_kinds.py` writes the folders of a new format, before its release. They are never written
again, as they stand for those that users have.
"""

import contextlib
import json
import os
import tempfile
import zlib
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from torch.utils._pytree import tree_leaves, tree_map
from toys import BRIEF_CLONE, TINY, Corridor, Fall, Tank, each_step, logged, tiny

import deep_hpmd
from deep_hpmd.config.values import changed
from deep_hpmd.store.reading import FORMAT_VERSION
from deep_hpmd.store.settings import from_yaml, to_yaml

FIXTURES = Path(__file__).parent / "fixtures"
ITERATIONS, STEPS = 3, 30
PAIR, MOVES = Box(0, 3, (2,)), Discrete(3, start=-1)


class Dice(gymnasium.Env):
    """Eight steps of random whole numbers, in any spaces. An action is paid its sum."""

    def __init__(self, observations, actions=MOVES):
        self.observation_space, self.action_space = observations, actions

    def drawn(self, space):
        if isinstance(space, Dict):
            return {key: self.drawn(part) for key, part in space.items()}
        if isinstance(space, Discrete):
            return int(self.np_random.integers(space.n))
        return self.np_random.integers(int(space.high.max()) + 1, size=space.shape).astype(space.dtype)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t, self.shown = 0, self.drawn(self.observation_space)
        return self.shown, {}

    def step(self, action):
        self.t, before, self.shown = self.t + 1, self.shown, self.drawn(self.observation_space)
        return self.shown, self.paid(before, action), False, self.t == 8, {}

    def paid(self, before, action):
        return float(sum(map(np.sum, tree_leaves(action))))


class Wish(Dice):
    def __init__(self):
        super().__init__(Dict(achieved_goal=PAIR, desired_goal=PAIR))

    def compute_reward(self, achieved, desired, info):
        return float(achieved[0] == desired[0])

    def paid(self, before, action):
        return self.compute_reward(self.shown["achieved_goal"], before["desired_goal"], {})


class Costly(Tank):
    def step(self, action):
        *step, _ = super().step(action)
        return *step, {"cost": float(action[0]) - 2}


class Piped(Tank):
    """Its valve acts a step late, and it shows its level beside a set point that moves."""

    observation_space = Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.valve, self.wanted = np.array([3.0]), self.np_random.uniform(999.5, 1000.5)
        return np.append(self.level, self.wanted), {}

    def step(self, action):
        level, _, *ends = super().step(self.valve)
        self.valve = np.array(action)
        return np.append(level, self.wanted), -abs(level[0] - self.wanted), *ends


def proportional(seen):
    return np.clip([3 + 0.2 * (seen[1] - seen[0])], 2, 4)


def write_table(path):
    """Of the proportional controller, with a word for one reading and a wild code for another."""
    steps = logged(Piped(), 300, proportional)
    rows = [[t // 20, *steps.observations[t], *steps.actions[t]] for t in range(len(steps))]
    rows[45][1], rows[130][1] = "Bad", -9999
    Path(path).write_text("\n".join(["batch,level,wanted,valve", *(",".join(map(str, x)) for x in rows)]))


CAMERA = Dict(depth=Box(0, 5000, (6, 7)), rgb=Box(0, 255, (6, 7, 3), np.uint8), speed=PAIR)
OFFLINE, LEAN = {"iterations": ITERATIONS}, {"model.curiosity": 0}  # an explorer doubles the checkpoint
# Each kind's environment and settings.
KINDS = {
    "exact": ("FrozenLake-v1", OFFLINE | {"method": "exact"}),
    "monte_carlo": ("deep_hpmd/Queue-v0", OFFLINE | {"method": "monte_carlo", "env.kwargs": {"size": 6}}),
    "linear": ("deep_hpmd/Queue-v0", OFFLINE | {"method": "linear", "env.kwargs": {"size": 6}}),
    "mcts": (Corridor, {"method": "mcts"}),
    "discrete": ("CartPole-v1", {"h": "auto"}),
    "continuous": ("Pendulum-v1", {"h": "auto"}),
    "distilled": (Tank, LEAN | {"policy": "distilled"}),
    "masked": (partial(Corridor, masked=True), LEAN),
    "history": (partial(Dice, Dict(place=PAIR, gear=Discrete(2))), LEAN | {"history": 3}),
    "auto_history": (Tank, LEAN | {"history": "auto"}),
    "mixed": (partial(Dice, PAIR, Dict(tool=MOVES, valve=PAIR)), LEAN),
    "factored": (partial(Dice, PAIR, MultiDiscrete([5, 4, 4])), LEAN),
    "embedded": (partial(Dice, Discrete(3000)), LEAN),
    "pixels": (partial(Dice, CAMERA), LEAN | {"history": 2}),
    "board": (Fall, {}),
    "goals": (Wish, LEAN),
    "logs": (None, OFFLINE),
    "agent": (Tank, LEAN | {"history": 2}),
}
TABLE = {"path": "log.csv", "observations": ["level", "wanted"], "actions": ["valve"], "episode": "batch"}
LAW = {"feedback.longest": 6, "feedback.stretch": 10, "feedback.stretches": 2}
LIVE = {"feedback.shortest_episode": 10, "feedback.fewest_steps": 10, "steps": 90, "replay.gather": 30}
COSTED = deep_hpmd.TabularMDP(np.full((3, 2, 3), 1 / 3), [[0.0, 1.0]] * 3, costs=[[1.0, 2.0]] * 3)
KINDS |= {  # since format 3
    "exact_costs": (COSTED, OFFLINE | {"method": "exact", "gamma": 0.5, "cost_limit": 2.5}),
    "costs": (Costly, LEAN | {"cost_limit": 5}),
    "limits": (Tank, LEAN | {"limits": {0: (997, 1002.5)}, "rate_limit": 0.5}),
    "grown_history": (Piped, LEAN | {"steps": 165, "replay.gather": 55}),
    "controller": (Piped, LEAN | {"controller": proportional, "feedback.enabled": False}),
    "feedback": (None, OFFLINE | LAW | {"data": TABLE, "setpoints": {"level": "wanted"}}),
    "live_feedback": (Piped, LAW | LIVE | {"controller": proportional, "setpoints": {0: 1}}),
}


def answers(run):
    """What each pi_k says along three observations."""
    steps = run.transitions()
    seen = [tree_map(lambda x, t=t: x[t], steps.observations) for t in range(3)] if len(steps) else [0, 1, 2]
    found = {"parameters": [], "actions": [], "q_values": []}
    for k in range(ITERATIONS + 1):
        policy, state = run.policy.at(k), None
        for observation in seen:
            at, _ = policy._read(observation, None, state)
            parameters = policy._pi(at)  # they hold a Gaussian's spread too
            found["parameters"] += parameters.clamp(min=-30).flatten().tolist()
            action, following = policy.predict(observation, state, deterministic=True)
            found["actions"] += [float(x) for part in tree_leaves(action) for x in np.ravel(part)]
            found["q_values"] += [float(policy.q_values(observation, action, state=state))] if k else []
            state = following
    return found


def checksum(steps, count):
    """Of the first `count` steps. The last of them may be marked as truncated once others follow."""
    columns = tree_leaves({name: x for name, x in vars(steps).items() if name not in ("truncated", "costs")})
    return zlib.crc32(b"".join(np.asarray(x[:count], "<f8").tobytes() for x in columns))


def write(kind):
    """Into the folder `kind`, here."""
    env, settings = KINDS[kind]
    settings = BRIEF_CLONE | settings | {"run_dir": kind}
    if kind == "agent":
        settings = {k: x for k, x in (TINY | settings).items() if k != "evaluation.episodes"}
        with deep_hpmd.Agent(env.observation_space, env.action_space, **settings) as agent:
            for step in each_step(logged(env(), STEPS + 5)):  # the last five are in no iteration
                agent.observe(*step)
                agent.learn()
    elif "iterations" in settings:
        tiny(env, **({} if env else {"data": logged(Tank(), STEPS)}) | settings)
    else:
        tiny(env, **{"steps": STEPS} | settings)
    config = Path(kind, "config.yaml")
    config.write_text(to_yaml(changed(from_yaml(config), {"run_dir": kind})))  # with no path of the writer's
    steps = (run := deep_hpmd.load(kind)).transitions()
    expected = answers(run) | {"steps": len(steps), "checksum": checksum(steps, len(steps))}
    Path(kind, "expected.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    (folder := FIXTURES.resolve() / f"format_{FORMAT_VERSION}").mkdir()
    with contextlib.chdir(folder), tempfile.TemporaryDirectory() as os.environ["XDG_STATE_HOME"]:
        write_table(TABLE["path"])
        for kind in KINDS:
            write(kind)
        os.remove(TABLE["path"])
