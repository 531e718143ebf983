"""Simple controllers of Gymnasium's tasks, and the logs that they leave."""

import gymnasium
import numpy as np


def swing_up(observation, gain=1.0):
    """Pendulum: pump energy, then balance. With a low gain it swings for long, and often falls again."""
    cos, sin, speed = observation
    if cos > 0.85:
        torque = -10 * np.arctan2(sin, cos) - 2 * speed
    else:
        torque = (15 * (1 - cos) - speed**2 / 2) * (speed if abs(speed) > 0.1 else 0.1)
    return np.array([gain * np.clip(torque, -2, 2)], np.float32)


def weak_swing_up(observation):
    return swing_up(observation, 0.35)


def balance(observation):
    """CartPole."""
    return int(np.dot(observation, [0.1, 0.3, 3.0, 0.8]) > 0)


def lean(observation):
    """CartPole, blind to the cart and biased, so that it drifts off the track."""
    return int(observation[2] + 0.3 * observation[3] > 0.07)


def hold(observation):
    """InvertedPendulum, with the same faults."""
    return np.array([np.clip(3 * (observation[1] - 0.03) + 0.3 * observation[3], -3, 3)], np.float32)


def steady(observation):
    """InvertedPendulum."""
    return np.array([np.clip(np.dot(observation, [0.5, 6.0, 0.7, 1.0]), -3, 3)], np.float32)


def record(env, controller, steps, seed, noise=0.0):
    """The steps of `controller`, or random ones without it.

    `noise` is a standard deviation in half-ranges, or for choices the chance of a random one.
    """
    import deep_hpmd

    env = gymnasium.make(env) if isinstance(env, str) else env
    space, rng, rows = env.action_space, np.random.default_rng(seed), []
    space.seed(seed)
    observation, _ = env.reset(seed=seed)
    for _ in range(steps):
        action = controller(observation) if controller else space.sample()
        if isinstance(space, gymnasium.spaces.Box):
            action = action + noise * (space.high - space.low) / 2 * rng.standard_normal(space.shape)
            action = action.clip(space.low, space.high).astype(space.dtype)
        elif rng.random() < noise:
            action = space.sample()
        following, reward, terminated, truncated, _ = env.step(action)
        rows.append((observation, action, reward, following, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else following
    return deep_hpmd.Transitions(*map(np.array, zip(*rows, strict=True)))


def play(env, act, episodes=10):
    """The mean return on the seeds of a run's own evaluation."""
    env, total = gymnasium.make(env) if isinstance(env, str) else env, 0.0
    for seed in range(10_000, 10_000 + episodes):
        (observation, _), done = env.reset(seed=seed), False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            total, done = total + float(reward), terminated or truncated
    return total / episodes


class PI:
    """In velocity form. The first observed number is to follow the last."""

    def __init__(self, gain, integral, first, most, rate=np.inf):
        self.gain, self.integral, self.first, self.most, self.rate = gain, integral, first, most, rate

    def reset(self):
        self.output, self.before = self.first, None

    def __call__(self, observation):
        error = float(observation[-1] - observation[0])
        move = self.integral * error + (0 if self.before is None else self.gain * (error - self.before))
        self.track([np.clip(self.output + np.clip(move, -self.rate, self.rate), 0, self.most)])
        self.before = error
        return np.float32([self.output])

    def track(self, action):
        self.output = float(action[0])


def timid(observation):
    """Dock: the most push after which the cart can still stop 3 before the wall."""
    place, speeds = observation[0], 0.99 * observation[1] + np.array([0, 0.025])
    return int((place + speeds + 20 * speeds.clip(min=0) ** 2 < -3).sum())
