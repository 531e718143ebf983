"""What `train` and `Agent` both do before a run starts: its settings, its folder and its device."""

import numbers
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

from deep_hpmd.assembly.own import METHODS
from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.resolve import resume_config
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import changed
from deep_hpmd.data.journal import begin_journal
from deep_hpmd.declare import OBJECT
from deep_hpmd.envs.settings import is_fmu
from deep_hpmd.errors import UserError
from deep_hpmd.hpmd.precision import full_precision
from deep_hpmd.store import trust
from deep_hpmd.store.folder import JOURNAL, RunFolder
from deep_hpmd.store.settings import user_layer
from deep_hpmd.trained.run import Run
from deep_hpmd.training.warm_start import WarmStart


def take_objects(settings: dict[str, Any]) -> dict[str, Any]:
    """The parts that are objects, which no config can hold. `settings` gets a name in the place of each."""
    objects = {}
    if not isinstance(settings.get("features"), str | Mapping | None):
        objects["features"] = settings["features"]
        settings["features"] = "function" if callable(objects["features"]) else "array"
    if "encoder" in settings:  # as `load` takes it
        settings["model.encoder"] = settings.pop("encoder")
    for part in (part for part in METHODS if part != "encoder"):
        fields = dict(given) if isinstance(given := settings.get(part), Mapping) else {"name": given}
        if not isinstance(fields.get("name"), str | numbers.Number | None):
            objects[part], settings[part] = fields["name"], fields | {"name": OBJECT}
    for key in ("controller", "reward"):
        if callable(settings.get(key)):
            objects[key], settings[key] = settings[key], OBJECT
    if isinstance(settings.get("start"), Run):
        settings["start"] = settings["start"].dir
    data = settings.get("data")
    if not isinstance(data, Mapping | None) or (data and "rewards" in data):  # the last are arrays by name
        settings["data"] = {"path": data}
    for name, section, field in (("data", "data", "path"), ("encoder", "model", "encoder")):
        holder, key = settings, f"{section}.{field}"
        if key not in settings and isinstance(settings.get(section), Mapping):
            holder = settings[section] = dict(settings[section])
            key = field
        parts = (
            holder[key] if name == "data" and isinstance(holder.get(key), list | tuple) else [holder.get(key)]
        )
        if not all(isinstance(part, str | numbers.Number | os.PathLike | None) for part in parts):
            objects[name], holder[key] = holder[key], OBJECT
    return objects


def create_folder(
    config: Config, task: TaskInfo, given: WarmStart, given_as_object: bool, stack: ExitStack
) -> RunFolder:
    label = f"{config.method}_{config.env.name or config.env.id or 'custom'}"
    folder = stack.enter_context(RunFolder.create(config.run_dir, label))
    facts = {
        "given_as_object": given_as_object,
        "arrays": sorted(task.arrays),
        "given_steps": task.given_steps,
        "logs": given.report,
        "columns": asdict(given.columns),
        "environment": task.identity,
        "forgotten_steps": 0,
        "keeps_normalisers": False,
    }
    folder.write_task({"spaces": task.codec.to_json()} | facts)
    if task.arrays:
        folder.write_arrays(task.arrays)
    if given.steps:
        begin_journal(folder.path / JOURNAL, task.codec.spec, given.steps)
        given.steps = None  # the journal has them now
    trust.sign(folder, config := located(config, folder))
    folder.write_config(config)  # last, because it marks the folder as a run
    return folder


def resumed_config(folder: RunFolder, settings: dict[str, Any]) -> Config:
    if (run_dir := settings.get("run_dir")) is not None and RunFolder(run_dir).path != folder.path:
        raise UserError("A run resumes in its own folder. Leave out run_dir, or copy the folder first.")
    saved, last = folder.config(), folder.history()[-1:]
    done = last[0][saved.spent_key] if last else 0
    user = user_layer(settings)
    if _is_file(saved.env.id) and _is_file(user.get("env.id")):  # it may have moved; Training checks it
        saved = changed(saved, {"env.id": user["env.id"]})
    config = resume_config(saved, user | {"run_dir": saved.run_dir}, done)
    if not isinstance(trusted := settings.get("trust", False), bool):
        raise UserError(f"`trust` cannot be {trusted!r}. It must be true or false.")
    if not trusted:  # a setting that is given again has the stored value, so the user has named that
        unnamed = set(trust.KEYS) - set(user)
        trust.check(folder, config, unnamed, "add trust=true (in Python, trust=True)")
    trust.sign(folder, config := located(config, folder))
    return config


def find_device(name: str) -> torch.device:
    if name == "auto":  # no other device has been tested
        return torch.device("cpu")
    try:
        torch.Generator(name), torch.zeros(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise UserError(f"device={name} is not available to this build of torch. Use device=cpu.") from None
    return torch.device(name)


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    try:
        torch.set_num_threads(count)
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def computing(threads: int, pools: ThreadpoolController) -> Iterator[None]:
    """Take the run's own numbers of threads, and put the caller's back."""
    with (
        torch_threads(threads),
        pools.limit(limits=threads, user_api="blas"),
        torch.inference_mode(False),
        full_precision(),
    ):
        yield


def located(config: Config, folder: RunFolder) -> Config:
    """With absolute paths, which hold from any working folder."""
    table = {"env.id": os.path.abspath(str(config.env.id))} if _is_file(config.env.id) else {}
    return changed(config, {"run_dir": str(folder.path)} | table)


def _is_file(env_id: str | None) -> bool:
    return str(env_id).lower().endswith(".npz") or is_fmu(env_id)
