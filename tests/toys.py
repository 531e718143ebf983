"""Tiny environments whose right answers are known, and settings that make a run quick."""

import warnings
from dataclasses import replace

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete
from torch.utils._pytree import tree_map

import deep_hpmd
from deep_hpmd.data.replay import Replay
from deep_hpmd.data.settings import ReplaySettings
from deep_hpmd.envs.stepping import advance, start

QUIET = {"progress": False, "evaluation.episodes": 0}
# Too small to learn much, for tests of plumbing.
TINY = QUIET | {
    "h": 2,
    "model.width": 8,
    "model.latents": 2,
    "model.outcomes": 2,
    "model.updates": 1,
    "model.batch": 8,
    "replay.warmup": 0,
    "replay.gather": 10,
    "sampler.states": 6,
    "sampler.pool": 12,
    "sampler.tolerance": 0.5,
    "lookahead.samples": 2,
    "lookahead.simulations": 2,
    "leaf.states": 6,
    "leaf.width": 8,
    "leaf.updates": 1,
    "leaf.horizon": 3,
    "leaf.rollouts": 2,
    "critic.width": 8,
    "critic.updates": 2,
    "critic.batch": 8,
    "features.order": 1,
    "verdict.fits": 1,
    "verdict.models": 2,
    "verdict.longest": 10,
}
# For tests that need a clone, and not a good one.
BRIEF_CLONE = {"clone.fewest_updates": 3, "clone.most_updates": 3, "clone.probes": 20}
# Enough to learn a toy in a second or two.
SMALL = QUIET | {
    "steps": 600,
    "history": 1,  # looking for memory would take a tenth of such a run
    "replay.gather": 30,
    "gamma": 0.9,
    "model.width": 32,
    "model.updates": 15,
    "model.batch": 64,
    "model.unroll": 2,
    "model.rate": 5e-3,
    "sampler.states": 64,
    "leaf.states": 64,
    "leaf.horizon": 10,
    "leaf.updates": 10,
    "critic.width": 32,
    "critic.batch": 64,
    "verdict.fits": 6,
}


def tiny(env, **settings):
    return _shrunk(env, TINY | settings)


def small(env, **settings):
    return _shrunk(env, SMALL | settings)


def _shrunk(env, settings):
    with warnings.catch_warnings():  # they shrink every part, chosen or not
        warnings.filterwarnings("ignore", "These settings have no effect")
        return deep_hpmd.train(env, **settings)


def timeless(history):
    """The rows without what a clock decides."""
    return [{k: v for k, v in row.items() if k not in ("seconds", "run/steps_per_second")} for row in history]


class Script(gymnasium.Env):
    """Pays `rewards` in turn, then terminates or is cut. It shows the time, or nothing."""

    def __init__(self, rewards, terminates, clock=True):
        self.rewards, self.terminates, self.clock = rewards, terminates, clock
        self.observation_space, self.action_space = Discrete(len(rewards) + 1), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return 0, {}

    def step(self, action):
        self.t += 1
        last = self.t >= len(self.rewards)
        reward = self.rewards[min(self.t, len(self.rewards)) - 1]
        return self.t * self.clock, reward, last and self.terminates, last and not self.terminates, {}


class Gamble(gymnasium.Env):
    """Action 0 leads to a sure 0.6. Action 1 leads to a door, 2 or 3, behind which is 1 for one guess.

    If the door is `shown`, guessing always wins, and the gamble is worth 1. If not, door 2 pays whatever
    the guess, and it is worth 0.5. A model that plans on the average door gets at least one of these wrong.
    """

    observation_space, action_space = Discrete(4), Discrete(2)

    def __init__(self, shown=False):
        self.shown = shown

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        if self.state == 0:
            self.state = int(self.np_random.integers(2, 4)) if action else 1
            return self.state, 0.0, False, False, {}
        won = self.state - 2 == (action if self.shown else 0)
        return self.state, 0.6 if self.state == 1 else float(won), True, False, {}


class Corridor(gymnasium.Env):
    """Positions 2 to 6 and moves -1, 0, +1, from the left end to a prize at the right.

    If `masked`, the odd positions forbid standing still.
    """

    observation_space, action_space = Discrete(5, start=2), Discrete(3, start=-1)

    def __init__(self, masked=False, prize=1.0):
        self.masked, self.prize = masked, prize

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = 2
        return self.position, self._info()

    def step(self, action):
        assert self.action_space.contains(action)
        assert not self.masked or self._info()["action_mask"][action + 1], "an illegal action was taken"
        self.position = max(self.position + action, 2)
        won = self.position == 6
        return self.position, self.prize * won, won, False, self._info()

    def _info(self):
        return {"action_mask": np.array([1, self.position % 2 == 0, 1], np.int8)} if self.masked else {}


class Aim(gymnasium.Env):
    """One step: the observation names a point of the action's box, and the squared miss is the cost."""

    observation_space = Box(0, 1, (2,), np.float64)
    action_space = Box(np.array([2.0, -1.0]), np.array([4.0, 0.0]), dtype=np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.point = self.np_random.random(2)
        return self.point.copy(), {}

    def step(self, action):
        assert self.action_space.contains(action)
        share = (action - self.action_space.low) / (self.action_space.high - self.action_space.low)
        return self.point.copy(), -float(np.square(share - self.point).sum()), True, False, {}


class Cue(gymnasium.Env):
    """One step: `cues[i]` is shown, and `answers[i]` pays 1."""

    def __init__(self, observation_space, action_space, cues, answers):
        self.observation_space, self.action_space = observation_space, action_space
        self.cues, self.answers = cues, answers

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = self.np_random.integers(len(self.cues))
        return self.cues[self.shown], {}

    def step(self, action):
        assert self.action_space.contains(action)
        return self.cues[self.shown], float(np.array_equal(action, self.answers[self.shown])), True, False, {}


class Fall(gymnasium.Env):
    """A board on which a ball falls for four steps. A paddle under it is paid 2, and otherwise -1."""

    observation_space, action_space = Box(0, 1, (5, 5, 2), bool), Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row, self.column, self.paddle = 0, self.np_random.integers(5), 2
        return self.board(), {}

    def step(self, action):
        self.row, self.paddle = self.row + 1, min(max(self.paddle + action - 1, 0), 4)
        landed = self.row == 4
        return self.board(), landed * (2 if self.paddle == self.column else -1), landed, False, {}

    def board(self):
        board = np.zeros((5, 5, 2), bool)
        board[self.row, self.column, 0] = board[4, self.paddle, 1] = True
        return board


class Glow(gymnasium.Env):
    """A grey picture in which one row glows for four steps. Naming its half pays 1."""

    observation_space, action_space = Box(0, 255, (12, 6), np.uint8), Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row, self.t = self.np_random.integers(12), 0
        return self.picture(), {}

    def step(self, action):
        self.t += 1
        return self.picture(), float(action == self.row // 6), False, self.t == 4, {}

    def picture(self):
        picture = np.full((12, 6), 20 * self.t, np.uint8)
        picture[self.row] = 255
        return picture


def empty_replay(spec, capacity, **settings):
    return Replay(spec, ReplaySettings(capacity, **settings), "cpu")


def gather(env, codec, replay, simulator, steps, now=None):
    """Random steps into replay, from `now` or a reset, and their states into a simulator."""
    random, spec = np.random.default_rng(replay.added), codec.spec
    if now is None:
        replay.end_episode()
    for _ in range(steps):
        now = now or start(env, codec, replay.added)
        legal = spec.actions if now.next_legal is None else np.flatnonzero(now.next_legal)
        action = (
            random.uniform(-1, 1, spec.actions).astype(np.float32)
            if spec.continuous
            else random.choice(legal)
        )
        if simulator:
            simulator.snapshot(env, now.next_observation, now.next_legal, slot=replay.added)
        new = advance(env, codec, codec.decode(action))
        before = {"observation": now.next_observation, "legal": now.next_legal}
        replay.add(replace(new, action=action, **before))
        now = None if new.last else new
    return now


class Tank(gymnasium.Env):
    """A level near 1,000 that keeps 0.8 of its excess and moves by the valve less 3. It should be 1,001."""

    observation_space, action_space = Box(-np.inf, np.inf, (1,), np.float64), Box(2, 4, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.t = self.np_random.uniform(998, 1002, 1), 0
        return self.level, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.level, self.t = self.following(self.level, action), self.t + 1
        return self.level, -float((self.level[0] - 1001) ** 2), False, self.t == 20, {}

    @staticmethod
    def following(level, valve):
        return 1000 + 0.8 * (level - 1000) + valve - 3


def logged(env, steps, act=None):
    """The steps of `act`, or of random actions."""
    env.action_space.seed(0)
    observation, rows = env.reset(seed=0)[0], []
    for _ in range(steps):
        action = act(observation) if act else env.action_space.sample()
        following, reward, terminated, truncated, _ = env.step(action)
        rows.append((observation, action, reward, following, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else following
    return deep_hpmd.Transitions(
        *(tree_map(lambda *x: np.array(x), *column) for column in zip(*rows, strict=True))
    )


def each_step(steps):
    """The arguments of `Agent.observe`."""
    return zip(*(x for name, x in vars(steps).items() if name != "costs"), strict=True)
