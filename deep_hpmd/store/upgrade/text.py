"""An older run's settings and task.json as today's. Nothing here imports torch."""

import ast
import re
from typing import Any

Tree = dict[str, Any]

_RETIRED = {"replay": ("explore", "lengthen", "candidates")}
# Format 1 lacks these, and its runs behaved so whatever the defaults are now.
_LACKING: Tree = {"effort": 1.0, "history": 1}
_LABEL = r"""\d = ('[^']*'|"[^"]*"|-?\d[\d.e+-]*)"""
_UNRECORDED = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics")


def upgraded_settings(settings: Tree, version: int, task: Tree) -> Tree:
    """`task` is what the run's task.json holds, if that is at hand."""
    if version >= 3:
        return settings
    new: Tree = _LACKING | {key: dict(x) if isinstance(x, dict) else x for key, x in settings.items()}
    for section, names in _RETIRED.items():
        new[section] = {name: x for name, x in new[section].items() if name not in names}
    model, evaluation = new["model"], new["evaluation"]
    new["stepsize"].setdefault("warmup", 1)
    model["latents"] = model["latents"] or 32
    model["encoder"] = "auto" if model["encoder"] == "mlp" else model["encoder"]
    # These were the defaults, so they do not say that the user asked to spend a plant's steps on them.
    evaluation |= {key: None for key, x in {"every": 500, "episodes": 10}.items() if evaluation[key] == x}
    if task.get("finds_gamma"):  # the file has the last that was found
        new["gamma"] = "auto"
    if layers := task.get("environment"):  # format 2 left out the wrappers that kept statistics
        applied = {layer.partition("(")[0] for layer in layers}.union(_UNRECORDED)
        new["env"]["wrappers"] = [x for x in new["env"]["wrappers"] if _class_name(x) in applied]
    return new


def upgraded_task(task: Tree) -> Tree:
    if task["format_version"] >= 3:
        return task
    lacking: Tree = {"given_steps": 0, "forgotten_steps": 0, "logs": None, "environment": None}
    new = lacking | {key: x for key, x in task.items() if key not in ("finds_gamma", "unnormalised")}
    new["keeps_normalisers"] = "unnormalised" not in task  # the runs of format 1 learned through them
    new["spaces"] = {"factored": False, "embedded": False, "keypoints": False, "history": 1} | task["spaces"]
    new["spaces"] |= {"costs": False, "rates": None}
    # Only the report says which word each choice's number stands for.
    choices = re.findall(r"^Choices of (.*): (0 = .*)\.$", new["logs"] or "", re.MULTILINE)
    labels = {name: list(map(ast.literal_eval, re.findall(_LABEL, listed))) for name, listed in choices}
    new["columns"] = {"labels": labels}
    return new


def _class_name(wrapper: Any) -> str:
    return str(wrapper["name"] if isinstance(wrapper, dict) else wrapper).rpartition(":")[2]
