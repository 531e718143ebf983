"""Small tasks of the kinds that users bring: a delay, a sparse goal, a mixed action, a picture, ten dials."""

import os
from enum import IntEnum

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiDiscrete
from gymnasium.wrappers import FilterObservation, TimeLimit, TransformObservation


def numbers(count, bound=np.inf):
    return Box(-bound, bound, (count,), np.float32)


class Plant(gymnasium.Env):
    """`begin` draws a state, `move` takes an action and gives its reward, and `shown` is the observation."""

    LENGTH = 50

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.left = self.LENGTH
        self.begin(self.np_random.uniform)
        return self.shown(), {}

    def step(self, action):
        reward, self.left = float(self.move(action)), self.left - 1
        return self.shown(), reward, False, not self.left, {}


class Motor(Plant):
    """A shaft is to reach an angle. Its voltage acts three steps late, and only a noisy angle is measured."""

    observation_space, action_space, LENGTH = numbers(2), numbers(1, 24), 100

    def begin(self, uniform):
        (self.angle, self.wanted), self.speed, self.pending = uniform(-1, 1, 2), 0.0, [0.0] * 3

    def move(self, action):
        volts, *self.pending = *self.pending, float(action[0])
        self.speed += (volts / 2 - self.speed) / 20
        self.angle += self.speed / 20
        return -abs(self.angle - self.wanted) - (self.pending[-1] / 240) ** 2

    def shown(self):
        return np.float32([self.np_random.normal(self.angle, 0.005), self.wanted])


class Reach(Plant):
    """An arm of two links pays 1 for each step in which its tip is over 0.15 from the goal."""

    observation_space = Dict(
        observation=numbers(4, 1), achieved_goal=numbers(2, 2), desired_goal=numbers(2, 2)
    )
    action_space = numbers(2, 1)

    def begin(self, uniform):
        self.joints, aimed = uniform([-1, 0.5], [1, 2.5], (2, 2))
        self.goal = _tip(aimed)

    def move(self, action):
        self.joints = (self.joints + action / 5).clip([-1.5, 0.1], [1.5, 3])
        return self.compute_reward(_tip(self.joints), self.goal, {})

    def compute_reward(self, achieved, desired, info):
        return np.where(np.square(achieved - desired).sum(-1) > 0.15**2, -1.0, 0.0)

    def shown(self):
        angles = np.float32([*np.cos(self.joints), *np.sin(self.joints)])
        return {"observation": angles, "achieved_goal": _tip(self.joints), "desired_goal": self.goal}


def _tip(joints):
    tip = np.exp(1j * joints.cumsum()).sum()
    return np.float32([tip.real, tip.imag])


class Boiler(Plant):
    """Water is to stay at 60 degrees while a drifting draw cools it. A lit burner has a cost."""

    observation_space = numbers(2)
    action_space = Dict(burner=Discrete(3), valve=Box(0, 1, (1,), np.float32))

    def begin(self, uniform):
        self.degrees, self.draw = uniform([40, 0], [70, 6])

    def move(self, action):
        power, cost = ((0, 0), (3, 0.02), (10, 0.3))[action["burner"]]
        self.degrees += power * float(action["valve"][0]) + self.draw * (10 - self.degrees) / 50
        self.draw = min(max(self.np_random.normal(self.draw, 0.5), 0), 6)
        return -cost - abs(self.degrees - 60) / 10

    def shown(self):
        return np.float32([self.degrees, self.draw])


class Chase(Plant):
    """A red spot is steered, and pays its distance to a green one. Both are seen only in a picture."""

    observation_space, action_space, LENGTH = Box(0, 255, (48, 48, 3), np.uint8), numbers(2, 1), 25

    def begin(self, uniform):
        self.spots = uniform(-1, 1, (2, 2))

    def move(self, action):
        self.spots[0] = (self.spots[0] + 0.15 * action).clip(-1, 1)
        return -np.hypot(*(self.spots[0] - self.spots[1]))

    def shown(self):
        picture = np.zeros(self.observation_space.shape, np.uint8)
        glows = np.exp(-50 * (np.linspace(-1.2, 1.2, len(picture)) - self.spots[..., None]) ** 2)
        picture[..., :2] = 255 * np.einsum("ci,cj->ijc", glows[:, 0], glows[:, 1])
        return picture


class Dials(Plant):
    """Ten drifting levels are to be brought to 0. Each has a dial with five positions."""

    observation_space, action_space, LENGTH = numbers(10), MultiDiscrete([5] * 10), 25

    def begin(self, uniform):
        self.levels = uniform(-1, 1, 10)

    def move(self, action):
        self.levels = self.np_random.normal(self.levels + (action - 2) / 10, 0.02).clip(-2, 2)
        return -abs(self.levels).mean()

    def shown(self):
        return np.float32(self.levels)


def blind_pendulum():
    return TransformObservation(gymnasium.make("Pendulum-v1"), lambda x: x[:2], numbers(2, 1))


def empty_room():
    return FilterObservation(gymnasium.make("minigrid:MiniGrid-Empty-8x8-v0"), ["image", "direction"])


def fetch_reach():
    """Gymnasium-Robotics 1.4 compares joint types with NumPy's integers, which MuJoCo 4's never equal."""
    import mujoco

    mujoco.mjtJoint = IntEnum("mjtJoint", {name: int(x) for name, x in mujoco.mjtJoint.__members__.items()})
    return gymnasium.make("gymnasium_robotics:FetchReach-v4")


def control_suite(name):
    os.environ.setdefault("MUJOCO_GL", "disable")  # or it looks for a display as it is imported
    return gymnasium.make(f"shimmy:dm_control/{name}-v0")


def filmed_cartpole(side=84, repeat=8):
    """DeepMind Control's cartpole-swingup through its first camera. Only the last of repeated steps is drawn.

    Shadows, reflections and multisampling are off, because they take 97% of a software renderer's time.
    """
    os.environ.setdefault("MUJOCO_GL", "osmesa")
    os.environ.setdefault("LP_NUM_THREADS", "0")  # the renderer's own
    os.environ.setdefault("DISABLE_RENDER_THREAD_OFFLOADING", "1")
    from dm_control.mujoco import Camera

    env = gymnasium.wrappers.RepeatAction(control_suite("cartpole-swingup"), repeat)
    env, physics = TimeLimit(env, 1000 // repeat), env.unwrapped._env.physics
    physics.model.vis.quality.offsamples = 0
    physics.model.vis.global_.offwidth = physics.model.vis.global_.offheight = side
    camera = Camera(physics, side, side, camera_id=0, max_geom=100)
    plain = {"shadow": False, "reflection": False}
    space = Box(0, 255, (side, side, 3), np.uint8)
    return TransformObservation(env, lambda _: camera.render(render_flag_overrides=plain).copy(), space)


class Heater(Plant):
    """A product is heated through a jacket, whose valve would take it to 120 degrees if it stayed open."""

    observation_space, action_space, LENGTH = numbers(3), Box(0, 100, (1,), np.float32), 100

    def begin(self, uniform):
        self.jacket, self.wanted = uniform(60, 70), uniform(72, 79)
        self.product = self.jacket

    def move(self, action):
        self.jacket += 0.25 * (float(action[0]) + 20 - self.jacket)
        self.product += 0.1 * (self.jacket - self.product)
        return -abs(self.product - self.wanted)

    def shown(self):
        return np.float32([self.np_random.normal(self.product, 0.05), self.jacket, self.wanted])


class Dock(Plant):
    """A heavy cart brakes, coasts or pushes, and is to park just before a wall at 0."""

    observation_space, action_space, LENGTH = numbers(2), Discrete(3), 80

    def begin(self, uniform):
        self.place, self.speed = uniform(-10, -5), 0.0

    def move(self, action):
        self.speed = 0.99 * self.speed + (int(action) - 1) / 40
        self.place += self.speed
        return self.place / 10

    def shown(self):
        return np.float32([self.place, self.speed])


class Basin(Plant):
    """A level under an outflow that grows with its root, fed through a pipe two steps long."""

    observation_space, action_space, LENGTH = numbers(2), Box(0, 2, (1,), np.float32), 80

    def begin(self, uniform):
        self.level, self.wanted = uniform([1, 0.6], [2, 2.9])
        self.pipe = [0.5 * self.level**0.5] * 2

    def move(self, action):
        inflow, *self.pipe = *self.pipe, float(action[0])
        self.level = max(self.level + 0.15 * (inflow - 0.5 * self.level**0.5), 0)
        return -abs(self.level - self.wanted)

    def shown(self):
        return np.float32([self.np_random.normal(self.level, 0.003), self.wanted])
