"""Studies that are a script of their own. A row keeps what the script printed."""

import re
import subprocess
import sys
from pathlib import Path

import store
from worker import PACKAGES

HERE = Path(__file__).resolve().parent
OWN_PEERS = ("scipy", "quantecon", "accbpg", "mctx", "pyarrow", "minari")


def measure(job):
    """The job's task is the script's name and arguments."""
    name, *arguments = job.task.split()
    done = subprocess.run([sys.executable, HERE / f"{name}.py", *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit((done.stdout + done.stderr).strip())
    return {"output": done.stdout.strip(), "versions": store.versions([*PACKAGES.values(), *OWN_PEERS])}


def report(name, pictures, results):
    """The tables that the scripts have marked, or else all that they printed under `name`."""
    texts = [
        case.done[0]["output"] if case.done else f"`{case.job.task}`: {case.each(None)}."
        for case in results.cases
    ]
    for picture in pictures if all(case.done for case in results.cases) else ():
        results.figure(picture)
    text = "\n\n".join(texts)
    return dict(re.findall(r"(?s)<!-- ([\w-]+) -->\n(.*?)\n<!-- end -->", text)) or {
        name.replace("_", "-"): text
    }
