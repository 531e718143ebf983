"""Run one job in this process, whose peak memory is then the job's: worker.py MODULE:FUNCTION JOB FILE"""

import contextlib
import importlib
import io
import json
import platform
import re
import sys
from pathlib import Path

from store import Job, version

MODULES = "numpy torch gymnasium mujoco dm_control gymnasium_robotics minatar minigrid pcgym"
PEER_MODULES = "stable_baselines3 sb3_contrib jax rltools mbrl d3rlpy"
PACKAGES = {name: name.replace("_", "-") for name in f"{MODULES} {PEER_MODULES}".split()}
PACKAGES |= {"sbx": "sbx-rl", "Box2D": "box2d"}


def script(job):
    """The job's task is a module, whose `main` prints its tables."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        importlib.import_module(job.task).main()
    return {"output": output.getvalue().strip()}


def main():
    (module, function), job, path = sys.argv[1].split(":"), Job.of(json.loads(sys.argv[2])), Path(sys.argv[3])
    result = getattr(importlib.import_module(module), function)(job)
    used = {name: version(name) for module, name in PACKAGES.items() if module in sys.modules}
    result["versions"] = used | {"python": platform.python_version()}
    # getrusage would report the parent's peak, which Linux lets a process inherit.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    path.write_text(json.dumps({"megabytes": round(int(peak) / 1024)} | result, allow_nan=False))


if __name__ == "__main__":
    main()
