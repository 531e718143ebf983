"""The results: a JSON-lines file for each study, with a row for each job and the commit that made it."""

import hashlib
import json
import os
import platform
import re
import subprocess
import tempfile
from dataclasses import asdict, dataclass, field, fields, replace
from importlib import metadata
from pathlib import Path

from filelock import FileLock

ROOT = Path(__file__).resolve().parents[1]
OURS = "deep-hpmd"
LEARNER = ("deep_hpmd", "configs")
DIRTY = "+changes-"


class Refusal(Exception):
    """Its message names the cause and the remedy."""


@dataclass(frozen=True)
class Job:
    """One seed of one agent. Ours has the defaults, under any `settings`."""

    task: str
    agent: str = OURS
    seed: int = 0
    settings: dict = field(default_factory=dict)
    steps: int | None = None  # a fixed budget, in place of the task's and of its threshold
    seconds: int | None = None  # the same, in time

    @classmethod
    def of(cls, row):
        return cls(**{x.name: row[x.name] for x in fields(cls) if x.name in row})

    @property
    def key(self):
        return json.dumps(asdict(self), sort_keys=True)

    @property
    def case(self):
        """What the seeds of a job share."""
        return replace(self, seed=0).key

    @property
    def name(self):
        settings = " ".join(f"{key}={value}" for key, value in self.settings.items())
        return f"`{settings}`" if settings else self.agent


def learner_commit(root=ROOT):
    """The last commit that changed the learner. Uncommitted changes add a digest of themselves."""

    def git(*words):
        command = ["git", "--no-optional-locks", "-C", root, *words, "--", *LEARNER]
        if (done := subprocess.run(command, capture_output=True)).returncode:
            raise Refusal(f"{root} is not a git clone, so its results would have no commit. Clone it.")
        return done.stdout

    commit, changes = git("log", "-1", "--format=%H").decode()[:10], git("diff", "HEAD")
    for name in git("ls-files", "--others", "--exclude-standard").decode().splitlines():
        changes += name.encode() + Path(root, name).read_bytes()
    return commit + DIRTY + hashlib.sha256(changes).hexdigest()[:6] if changes else commit


def processor():
    """With its family and model, because a virtual machine gives several generations one name."""
    text = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    found = [re.search(rf"^{key}\s*: (.*)", text, re.M) for key in ("model name", "cpu family", "model")]
    if not all(found):
        return platform.processor() or platform.machine()
    return "{} (family {}, model {})".format(*(match[1] for match in found))


def version(package):
    """None if it is not installed."""
    return next((found.version for found in metadata.distributions(name=package)), None)


def lock(*names):
    """Between the processes of one machine. Its file is not among the results."""
    folder = Path(os.environ.get("LOCKS") or tempfile.gettempdir(), f"deep-hpmd-benchmarks-{os.getuid()}")
    return FileLock(folder / hashlib.sha256(repr(names).encode()).hexdigest()[:20])


def read(path):
    """The rows, by their job's key."""
    rows = map(json.loads, path.read_text().splitlines()) if path.exists() else []
    return {Job.of(row).key: row for row in rows}


def write(path, row):
    """Add a row, in the place of its job's old one. A reader sees the whole file, before or after."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with lock(str(path.resolve())):
        rows = read(path) | {Job.of(row).key: row}
        lines = (json.dumps(rows[key], separators=(",", ":"), allow_nan=False) + "\n" for key in sorted(rows))
        path.with_suffix(".part").write_text("".join(lines))
        path.with_suffix(".part").replace(path)
