"""From an FMU, with a limit, to a C program that controls it.

python examples/fmu_to_c/run.py [FOLDER] [STEPS]

It needs the extra `fmu` and a C compiler. A run that FOLDER holds already is resumed.
"""

import runpy
import subprocess
import sys
from pathlib import Path

import fmpy

import deep_hpmd

HERE = Path(__file__).parent
VARIABLES = {"observations": ["level", "wanted"], "actions": ["inflow"], "low": 0, "high": 2}
VARIABLES |= {"dt": 0.2, "duration": 8, "initial": {"wanted": [0.5, 2.9], "first_level": [0.5, 2]}}


def main(folder="runs/fmu_to_c", steps=1500, weights=2000, **settings):
    (folder := Path(folder).absolute()).mkdir(parents=True, exist_ok=True)
    fmu = runpy.run_path(HERE / "build.py")["build"](folder / "tank.fmu")

    run = deep_hpmd.train(
        {"id": fmu, "kwargs": VARIABLES},
        setpoints={"level": "wanted"},
        limits={"level": (None, 3)},
        rate_limit=0.5,
        steps=int(steps),
        **{"resume" if (folder / "run" / "config.yaml").exists() else "run_dir": folder / "run"},
        **settings,
    )
    print(f"In training, {run.summary['violations']} steps ended above the limit.")
    print(run.policy.export(folder / "pump.c", weights))

    binary = (
        fmpy.extract(fmu, folder / "tank") / "binaries" / fmpy.platform / f"tank{fmpy.sharedLibraryExtension}"
    )
    sources = [HERE / "control.c", folder / "pump.c", binary]
    subprocess.run(
        ["cc", "-std=c99", "-O2", "-I", folder, *sources, "-lm", "-o", folder / "control"], check=True
    )
    steps = subprocess.run([folder / "control", "2.9"], check=True, capture_output=True, text=True).stdout
    print(f"time     level    inflow\n{steps}")


if __name__ == "__main__":
    main(*sys.argv[1:])
