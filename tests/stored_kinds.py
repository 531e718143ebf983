"""The kinds of run in tests/fixtures/format_2: their environments, and what `expected.json` asks of each.

Version 0.2.0 wrote those folders. They are never written again, as they stand for those that users have.
"""

import zlib
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from torch.utils._pytree import tree_leaves, tree_map
from toys import Corridor, Fall, Tank

FIXTURES = Path(__file__).parent / "fixtures" / "format_2"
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
