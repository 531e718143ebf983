"""Process loops that are never reset, each with a PI: the plants that logs and take-overs are tried on."""

import numpy as np
from gymnasium.spaces import Box


class Process:
    """Observations are the readings, and then their set points. `respond` moves the true values.

    Upsets come from their own stream, so that two controllers meet the same ones.
    """

    LOOPS, DEAD, NOISE, LOAD, TUNING, SET_POINTS = 1, 4, 0.1, 0.2, (1.1, 0.115), (42, 54)

    def __init__(self, seed, steady=False):
        self.random, self.steady, self.gain, self.time = np.random.default_rng(seed), steady, 1.0, 0
        self.values, self.wanted, self.hidden = np.full((3, self.LOOPS), 50.0)
        self.loads, self.pipe = np.zeros(self.LOOPS), [self.values.copy()] * self.DEAD
        self.observation_space = Box(-np.inf, np.inf, (2 * self.LOOPS,), np.float32)
        self.action_space = Box(0, 100, (self.LOOPS,), np.float32)
        self.observation = np.float32([*self.values, *self.wanted])

    def step(self, action):
        """The next observation, and the reward."""
        late, *self.pipe = *self.pipe, np.array(action, float)
        self.loads = 0.995 * self.loads + self.random.normal(0, self.LOAD, self.LOOPS)
        self.respond(late)
        readings, self.time = self.random.normal(self.values, self.NOISE), self.time + 1
        reward = -float(abs(readings - self.wanted).sum())
        if self.time % 100 == 0 and not self.steady:
            self.wanted[self.time // 100 % self.LOOPS] = self.random.uniform(*self.SET_POINTS)
        self.observation = np.float32([*readings, *self.wanted])
        return self.observation, reward

    def controller(self, sluggish=False):
        gain, integral = self.TUNING
        return Controller(*((gain * 0.3 / 1.1, integral / 4.6) if sluggish else self.TUNING))


class Controller:
    """A PI for each loop, in velocity form."""

    def __init__(self, gain, integral, first=50.0, low=0, high=100, loops=None):
        self.gain, self.integral, self.first, self.ends = gain, integral, first, (low, high)
        self.loops = loops
        self.reset()

    def reset(self):
        self.output, self.before = self.first, None

    def __call__(self, observation):
        count = self.loops or len(observation) // 2
        errors = np.array(observation[-count:], float) - observation[:count]
        kick = 0 if self.before is None else self.gain * (errors - self.before)
        self.output, self.before = np.clip(self.output + kick + self.integral * errors, *self.ends), errors
        return np.float32(self.output)

    def track(self, action):
        self.output = np.array(action, float)


class Loop(Process):
    """A lag of ten steps behind a dead time."""

    def respond(self, valve):
        self.values += (self.gain * valve + self.loads - self.values) / 10


class Level(Process):
    """An integrator."""

    DEAD, LOAD, TUNING = 2, 0.1, (2.5, 0.08)

    def respond(self, valve):
        self.values += 0.04 * (self.gain * valve + self.loads - 50)


class Drum(Process):
    """An inverse response: the reading first goes the wrong way."""

    DEAD, TUNING = 1, (0.7, 0.06)

    def respond(self, valve):
        self.hidden += (self.gain * valve + self.loads - self.hidden) / 12
        swell = -4 * (self.gain * valve + self.loads - self.hidden) / 12
        self.values += (self.hidden + swell - self.values) / 4


class Column(Process):
    """Two loops that disturb each other."""

    LOOPS, DEAD, TUNING = 2, 3, (0.8, 0.08)

    def respond(self, valves):
        pushed = 50 + np.array([[1, 0.6], [0.5, 1]]) @ (self.gain * valves - 50)
        self.values += (pushed + self.loads - self.values) / [8, 14]


class Sticky(Loop):
    """The valve stays where it is until it is asked to be a whole unit away."""

    def respond(self, valve):
        self.hidden = np.where(abs(valve - self.hidden) > 1, valve, self.hidden)
        super().respond(self.hidden)


class Slow(Process):
    """Two lags behind a long dead time, with a noisy sensor."""

    DEAD, NOISE, TUNING = 10, 0.25, (0.7, 0.025)

    def respond(self, valve):
        self.hidden += (self.gain * valve + self.loads - self.hidden) / 20
        self.values += (self.hidden - self.values) / 6


class Curved(Process):
    """An equal-percentage valve, whose gain grows threefold over the set points."""

    TUNING, SET_POINTS = (0.6, 0.06), (25, 75)

    def respond(self, valve):
        self.values += (self.gain * 50 * np.exp((valve - 50) / 40) + self.loads - self.values) / 10


PLANTS = {x.__name__: x for x in (Loop, Level, Drum, Column, Sticky, Slow, Curved)}


def run(plant, control, steps, change=None, observe=None):
    """The observations, actions, rewards and next observations. At step `change` the gain rises by 40%."""
    rows = []
    for step in range(steps):
        plant.gain *= 1.4 if step == change else 1
        action = control(observation := plant.observation)
        following, reward = plant.step(action)
        rows.append((observation, action, reward, following))
        if observe:
            observe(*rows[-1])
    return tuple(map(np.array, zip(*rows, strict=True)))


def travel(actions):
    return float(abs(np.diff(actions, axis=0)).sum(1).mean())


class Reactor:
    """PC-Gym's stirred tank. A jacket holds a concentration, and half way the feed gets richer, unseen.

    Observations: the concentration, the temperature and the set point, which moves every 100 steps.
    """

    STEPS = 2500
    observation_space, action_space = Box(-np.inf, np.inf, (3,), np.float32), Box(295, 302, (1,), np.float32)

    def __init__(self, seed):
        import pcgym

        count = self.STEPS + 2
        self.wanted = np.random.default_rng(seed).uniform(0.86, 0.9, count // 100 + 1).repeat(100)[:count]
        ranges = {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])}
        self.env = pcgym.make_env(
            {"model": "cstr", "N": count, "tsim": count * 26 / 60, "SP": {"Ca": self.wanted.tolist()}}
            | {
                "x0": np.array([0.877, 324.5, 0.88]),
                "o_space": ranges,
                "normalise_a": False,
                "normalise_o": False,
            }
            | {"a_space": {"low": np.array([295.0]), "high": np.array([302.0])}}
            | {"disturbances": {"Caf": np.where(np.arange(count) < count // 2, 1.0, 1.02)}}
            | {"disturbance_bounds": {"low": np.array([0.9]), "high": np.array([1.1])}}
        )
        self.time, self.gain = 0, 1.0
        self.observation = np.float32([*self.env.reset()[0][:2], self.wanted[0]])

    def step(self, action):
        state, self.time = self.env.step(np.array(action, float))[0], self.time + 1
        self.observation = np.float32([*state[:2], self.wanted[self.time]])
        return self.observation, -abs(float(state[0] - self.wanted[self.time - 1]))

    def controller(self):
        return Controller(-40, -20, 300.0, 295, 302, 1)
