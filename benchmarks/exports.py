"""From a policy to C with `--weights 2000`: what it earns, its size and speed; and the time of an FMU's step.

It needs cc and arm-none-eabi-gcc. `python benchmarks/exports.py FOLDER` keeps the runs there, for next time.
"""

import ctypes
import re
import runpy
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import limits
import loops
import numpy as np
from store import ROOT
from tables import markdown

WEIGHTS, LOOP_STEPS = 2000, 2000
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
CORTEX = ["arm-none-eabi-gcc", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
# It reads an episode's observations. It writes the actions, or else the microseconds of a call.
DRIVER = """
#include <stdio.h>
#include <time.h>
#include "policy.h"
static float seen[10000][POLICY_OBSERVATIONS], state[POLICY_STATE], action[POLICY_ACTIONS];
int main(int count, char **words) {
    size_t steps = fread(seen, sizeof *seen, 10000, stdin), calls = count > 1 ? 200000 : steps;
    clock_t started = clock();
    for (size_t i = 0; i < calls; i++) {
        if (policy_act(seen[i % steps], state, action)) return 1;
        if (!words[1]) printf("%.9g\\n", action[0]);
    }
    if (words[1]) printf("%g\\n", 1e6 * (clock() - started) / CLOCKS_PER_SEC / calls);
}
"""


def train_heater(folder):
    import deep_hpmd

    task, quiet = limits.HEATER, {"evaluation.episodes": 0, "progress": False}
    settings = task.settings | quiet | {"controller": task.controller(), "steps": task.steps}
    deep_hpmd.train(task.env, seed=10, run_dir=folder, **settings)


def train_loop(folder):
    """From a log of its tuned PI."""
    import deep_hpmd

    plant, ends = loops.Loop(0), np.zeros(6000, bool)
    log = deep_hpmd.Transitions(*loops.run(plant, plant.controller(), len(ends)), ends, ends)
    data = {"path": log, "low": 0, "high": 100}
    deep_hpmd.train(data=data, setpoints={0: 1}, run_dir=folder, progress=False)


def play_loop(begin):
    return {"return": loops.run(loops.Loop(77), begin(), LOOP_STEPS)[2].sum(), "beyond": "no limit"}


TASKS = {"Heater": (train_heater, partial(limits.played, limits.HEATER)), "Loop": (train_loop, play_loop)}


def shell(folder, *words, given=b""):
    return subprocess.run(words, cwd=folder, input=given, stdout=subprocess.PIPE, check=True).stdout.decode()


def in_c(folder, episodes):
    """What begins an episode of the compiled policy. It adds its observations to `episodes`."""
    shell(folder, "cc", *STRICT, "-O2", "-shared", "-fPIC", "policy.c", "-o", "policy.so", "-lm")
    function = ctypes.CDLL(str(folder / "policy.so")).policy_act
    size = int(re.search(r"POLICY_STATE (\d+)", (folder / "policy.h").read_text())[1])

    def begin():
        state, action = np.zeros(size, np.float32), np.zeros(1, np.float32)
        episodes.append(seen := [])

        def act(observation):
            seen.append(observation)
            assert not function(observation.ctypes, state.ctypes, action.ctypes)
            return action.copy()

        return act

    return begin, size


def largest_difference(folder, episodes, size):
    """Between the C under the sanitizers and the same policy in torch, each with its own state."""
    import torch

    sanitized = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    shell(folder, "cc", *STRICT, *sanitized, "driver.c", "policy.c", "-o", "checked", "-lm")
    program, most = torch.export.load(folder / "policy.pt2").module(), 0.0
    for seen in map(np.array, episodes):
        state, found = (
            torch.zeros(1, size, dtype=torch.float64),
            shell(folder, "./checked", given=seen.tobytes()),
        )
        for observation, action in zip(torch.from_numpy(seen), found.split(), strict=True):
            wanted, state = program(observation[None], state)
            most = np.maximum(most, abs(float(wanted) - float(action)))
    return most


def cortex_bytes(folder):
    """Of code and constants, linked with what they need of the C library; and of the stack."""
    shell(folder, *CORTEX, *STRICT, "-fstack-usage", "-c", "policy.c")
    shell(folder, *CORTEX, "-nostartfiles", "-Wl,--gc-sections,-e,policy_act", "policy.o", "-lm", "-o", "m4")
    text, data = shell(folder, "arm-none-eabi-size", "m4").splitlines()[1].split()[:2]
    return int(text) + int(data), int((folder / "policy.su").read_text().split()[-2])


def exported(name, runs, folder):
    import deep_hpmd

    (train, play), episodes = TASKS[name], []
    if not (runs / name).exists():
        train(runs / name)
    policy = deep_hpmd.load(runs / name).policy
    report = policy.export(folder / "policy.c", WEIGHTS)
    policy.export(folder / "policy.pt2", WEIGHTS)
    (folder / "driver.c").write_text(DRIVER)
    begin, size = in_c(folder, episodes)
    full, small = play(partial(limits.remembering, policy)), play(begin)
    shell(folder, "cc", *STRICT, "-O2", "driver.c", "policy.c", "-o", "timed", "-lm")
    calls = [float(shell(folder, "./timed", "time", given=np.array(episodes[0]).tobytes())) for _ in range(3)]
    space = policy.task.codec.action_space
    return [
        name,
        " to ".join(re.findall(r" (\d[\d,]*)", report.splitlines()[0])),
        f"{full['return']:.2f}; {small['return']:.2f}",
        str(small["beyond"]),
        f"{largest_difference(folder, episodes, size) / float((space.high - space.low)[0]):.0e}",
        "{:,}; {:,}".format(*cortex_bytes(folder)),
        f"{np.median(calls):.2f}",
    ]


def fmu_steps(folder, steps=5000):
    """Microseconds of `env.step`, and of FMPy's calls that set, step and read, on the example's tank."""
    import fmpy

    from deep_hpmd.envs.make import env_factory

    path = runpy.run_path(ROOT / "examples/fmu_to_c/build.py")["build"](folder / "tank.fmu")
    kwargs = {"observations": ["level", "wanted"], "actions": ["inflow"], "high": 2}
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, folder / "tank"), fmpy.read_model_description(path))
    fmu.setupExperiment(), fmu.enterInitializationMode(), fmu.exitInitializationMode()
    action, times = np.float32([0.7]), []
    with env_factory(str(path), kwargs, setpoints={"level": "wanted"})() as env:
        env.reset()
        for first in range(0, 21 * steps, steps):
            started = time.process_time()
            for _ in range(steps):
                env.step(action)
            between = time.process_time()
            for step in range(first, first + steps):
                fmu.setReal([1], [0.7])
                fmu.doStep(step * 0.2, 0.2)
                fmu.getReal([0, 2])
            times.append([between - started, time.process_time() - between])
    ours, theirs = 1e6 * np.median(times, 0) / steps
    return [f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"]


def main(runs=None):
    header = ["task", "weights", "return: full; C", "steps of the C beyond the limit"]
    header += ["most from Python, in ranges", "Cortex-M4 bytes: flash; stack", "microseconds a call"]
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(tempfile.mkdtemp(dir=scratch)) for _ in TASKS]
        rows = [exported(name, Path(runs or scratch), x) for name, x in zip(TASKS, folders, strict=True)]
        steps = markdown(
            ["`env.step`, microseconds", "FMPy's own calls", "ratio"], [fmu_steps(Path(scratch))]
        )
    print(
        f"<!-- exports -->\n{markdown(header, rows)}\n<!-- end -->\n<!-- fmu-step -->\n{steps}\n<!-- end -->"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
