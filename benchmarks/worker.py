"""Run one job in this process, whose peak memory is then the job's: worker.py MODULE:FUNCTION JOB FILE"""

import importlib
import json
import platform
import re
import resource
import sys
from pathlib import Path

from store import Job, versions

PACKAGES = {  # by the module that shows their use
    "numpy": "numpy",
    "torch": "torch",
    "gymnasium": "gymnasium",
    "mujoco": "mujoco",
    "Box2D": "box2d",
    "dm_control": "dm-control",
    "gymnasium_robotics": "gymnasium-robotics",
    "minatar": "minatar",
    "minigrid": "minigrid",
    "stable_baselines3": "stable-baselines3",
    "sb3_contrib": "sb3-contrib",
    "sbx": "sbx-rl",
    "jax": "jax",
    "rltools": "rltools",
    "mbrl": "mbrl",
    "d3rlpy": "d3rlpy",
}


def megabytes():
    """The peak of this process, or of the largest that it waited for."""
    unit, status = 2**20 if sys.platform == "darwin" else 2**10, Path("/proc/self/status")
    own, children = (
        resource.getrusage(x).ru_maxrss for x in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    if status.exists():  # Linux lets a process inherit the other figure
        own = int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1])
    return round(max(own, children) / unit)


def main():
    (module, function), job, path = sys.argv[1].split(":"), Job.of(json.loads(sys.argv[2])), Path(sys.argv[3])
    result = getattr(importlib.import_module(module), function)(job)
    used = versions(name for module, name in PACKAGES.items() if module in sys.modules)
    used |= {"python": platform.python_version()} | result.get("versions", {})
    path.write_text(json.dumps({"megabytes": megabytes()} | result | {"versions": used}, allow_nan=False))


if __name__ == "__main__":
    main()
