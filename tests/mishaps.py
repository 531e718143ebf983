"""A small environment in which things go wrong on cue. It is made by its id, `mishaps:Mishap-v0`."""

import os
import signal
import time
from pathlib import Path

import gymnasium
from toys import Script

FOR_THE_PARENT = {"stop_sweep": "SIGTERM", "time_out": "SIGUSR2"}  # submitit is warned with the second


class Mishap(Script):
    def __init__(self, kind="none"):
        super().__init__([0.0, 1.0, 0.5], terminates=True)
        self.kind, self.steps = kind, 0
        if kind == "kill":
            signal.raise_signal(signal.SIGKILL)

    def step(self, action):
        self.steps += 1
        if self.kind == "raise":
            raise ZeroDivisionError("on cue")
        if self.steps == 25:
            if self.kind == "stop" and self.first_time():
                signal.raise_signal(signal.SIGTERM)
            if self.kind in FOR_THE_PARENT and self.first_time():
                os.kill(os.getppid(), getattr(signal, FOR_THE_PARENT[self.kind]))
                time.sleep(1)  # for the parent to pass it on
        observation, reward, *rest = super().step(action)
        return observation, float("nan") if self.kind == "poison" else reward * action, *rest

    @staticmethod
    def first_time():
        first = not Path("happened").exists()
        Path("happened").touch()
        return first


gymnasium.register("Mishap-v0", Mishap)
