"""Learn to hold a tank's level, inside a control loop of your own.

python examples/own_plant.py [FOLDER] [STEPS]

Stop it in any way and start it again: it goes on from its last step. To use it, replace `Tank`.
"""

import gc
import sys
import time
from pathlib import Path

import numpy as np
from gymnasium.spaces import Box

import deep_hpmd

PERIOD = 0.005  # seconds between two settings of the pump
BATCH = 50  # steps for which a setpoint holds


class Tank:
    """A plant with a sensor and a pump. It knows nothing of Gymnasium, rewards or episodes."""

    def __init__(self):
        self._level = 0.5

    def read_level(self):
        return self._level + np.random.normal(0, 0.002)

    def run_pump(self, power, seconds):
        time.sleep(seconds)
        self._level = np.clip(self._level + 0.16 * power - 0.1 * np.sqrt(self._level), 0, 1)


def main(folder="runs/tank", steps=2000):
    if Path(folder, "config.yaml").exists():
        agent = deep_hpmd.Agent.open(folder)
    else:  # it sees the level and the setpoint, and sets the pump's power
        agent = deep_hpmd.Agent(Box(-0.1, 1.1, (2,)), Box(0, 1, (1,)), run_dir=folder, gamma=0.9)
    tank = Tank()
    gc.freeze()  # or a full garbage collection, through all of torch's objects, would stall the loop
    with agent:
        for done in range(len(agent.run.transitions()), int(steps), BATCH):
            setpoint, errors = np.random.uniform(0.2, 0.8), []
            observation = [tank.read_level(), setpoint]
            for t in range(BATCH):
                action = agent.act(observation)
                tank.run_pump(action[0], PERIOD)
                following = [tank.read_level(), setpoint]
                errors.append(abs(following[0] - setpoint))
                agent.observe(observation, action, -errors[-1], following, False, t == BATCH - 1)
                agent.learn(wait=False)
                observation = following
            print(f"{done + BATCH} steps: the level is off by {np.mean(errors):.3f}")
        agent.learn()
    return deep_hpmd.load(folder).policy


if __name__ == "__main__":
    main(*sys.argv[1:])
