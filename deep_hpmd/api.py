"""`train` and `load`."""

import numbers
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from gymnasium import Env
from threadpoolctl import threadpool_limits

from deep_hpmd.assembly.compatibility import exemption
from deep_hpmd.assembly.learner import build_learner
from deep_hpmd.assembly.own import METHODS, POLICY_PARTS, find, is_own
from deep_hpmd.assembly.task import Description, Task, feature_function, open_task
from deep_hpmd.config.resolve import resolve, resume_config, spent_key, user_layer
from deep_hpmd.config.schema import OBJECT, Config
from deep_hpmd.envs.make import CannotCopy, env_factory
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.errors import UserError
from deep_hpmd.loop import Learner
from deep_hpmd.runs.folder import RunFolder
from deep_hpmd.training.evaluation import Evaluator
from deep_hpmd.training.monitor import Monitor
from deep_hpmd.training.results import Run
from deep_hpmd.training.steppable import Training


def train(env: Any = None, **settings: Any) -> Run:
    """Train on `env`: a Gymnasium id or preset, an environment, a function that makes one, or a TabularMDP.

    Settings are the command line's; a dict picks a part by `name` and sets its fields. `features` also takes
    an array [S, A, d] or a function, and `mirror`, `stepsize`, `critic`, `lookahead` and `model` a class or
    an object of your own. With `resume=folder`, such objects are passed again.
    """
    source, objects = _take_objects(env, settings)
    with ExitStack() as stack:
        if settings.get("resume") is None:
            folder, config = None, resolve(settings if source is None else settings | {"env": {"id": None}})
        else:
            folder = stack.enter_context(RunFolder.open(str(settings["resume"]), write=True))
            config = _resumed(folder, source, settings)
        if source is None and config.env.id is None:
            raise UserError("No environment was given. Set env= or env.id=.")
        make_env = env_factory(
            config.env.id if source is None else source, config.env.kwargs, config.env.wrappers
        )
        environment = make_env()
        if not isinstance(source, Env):
            stack.callback(environment.close)
        known = environment.spec and not environment.spec.additional_wrappers and environment.spec.id
        if known and source is not None and folder is None:  # it gets the preset that its id would
            config = resolve(settings | {"env": {"id": known}})
            config.env.id = None  # the id alone may not make the same environment
        stack.enter_context(_computing(config.threads))
        wanted = config.features.name if config.critic.name == "linear" else None
        task = open_task(make_env, environment, wanted, objects.get("features"))
        task.description.own = {part: find(config, part, objects) for part in METHODS if is_own(config, part)}
        if folder is not None:
            _check_same_task(folder, task)
        learner = build_learner(config, task, _device(config.device), stack)
        measurements = _measurements(config, task, learner, stack)
        folder = folder or _create(config, task.description, source is not None, stack)
        Training(config, learner, folder, *measurements).run()
        return Run(folder, config, task.description)


def load(folder: str | os.PathLike[str], **parts: Any) -> Run:
    """Open a run, finished or not. No code is stored or imported, so your own parts are passed again."""
    if unknown := sorted(set(parts) - {"features", *METHODS}):
        raise UserError(f"`load` takes no part `{unknown[0]}`. Choose from features, {', '.join(METHODS)}.")
    opened = RunFolder.open(folder)
    task = Description(Codec.from_json(opened.task()["spaces"]), opened.arrays())
    config = opened.config()
    if config.features.name == "function":
        task.function = feature_function(parts.get("features"), task.codec)
    for part in POLICY_PARTS:
        if is_own(config, part):
            task.own[part] = find(config, part, {part: OBJECT} | parts)
    return Run(opened, config, task)


def _take_objects(env: Any, settings: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The environment and the parts that are objects, which no config can hold. Updates `settings`."""
    source, objects = None, {}
    if isinstance(env, str | os.PathLike | Mapping):
        settings["env"] = env
    else:
        source = env
    if not isinstance(settings.get("features"), str | Mapping | None):
        objects["features"] = settings["features"]
        settings["features"] = "function" if callable(objects["features"]) else "array"
    for part in METHODS:
        fields = dict(given) if isinstance(given := settings.get(part), Mapping) else {"name": given}
        if not isinstance(fields.get("name"), str | numbers.Number | None):
            objects[part], settings[part] = fields["name"], fields | {"name": OBJECT}
    return source, objects


def _resumed(folder: RunFolder, source: Any, settings: dict[str, Any]) -> Config:
    if folder.task()["given_as_object"] and source is None:
        raise UserError("This run's environment was a Python object. Pass it again: train(env, resume=...).")
    if (run_dir := settings.pop("run_dir", None)) is not None and RunFolder(run_dir).path != folder.path:
        raise UserError("A run resumes in its own folder. Leave out run_dir, or copy the folder first.")
    saved, last = folder.config(), folder.history()[-1:]
    done = last[0][spent_key(saved.method)] if last else 0
    given = user_layer(settings).get("env", {}).get("id")
    if _is_file(saved.env.id) and _is_file(given):  # it may have moved; Training checks that it is the same
        saved.env.id = given
    return _located(resume_config(saved, settings | {"run_dir": saved.run_dir}, done), folder)


def _located(config: Config, folder: RunFolder) -> Config:
    """Make the paths in `config` absolute, so that they hold from any working folder."""
    config.run_dir = str(folder.path)
    if _is_file(config.env.id):
        config.env.id = os.path.abspath(str(config.env.id))
    return config


def _is_file(env_id: str | None) -> bool:
    return str(env_id).lower().endswith(".npz")


def _check_same_task(folder: RunFolder, task: Task) -> None:
    if folder.task()["spaces"] != task.description.codec.to_json():
        raise UserError(
            "This environment's spaces differ from the run's. Resume with the one that it trained on."
        )
    task.description.arrays = folder.arrays()


def _create(config: Config, task: Description, given_as_object: bool, stack: ExitStack) -> RunFolder:
    label = f"{config.method}_{config.env.name or config.env.id or 'custom'}"
    folder = stack.enter_context(RunFolder.create(config.run_dir, label))
    _located(config, folder)
    folder.write_task(
        {"spaces": task.codec.to_json(), "given_as_object": given_as_object, "arrays": sorted(task.arrays)}
    )
    if task.arrays:
        folder.write_arrays(task.arrays)
    return folder


def _measurements(
    config: Config, task: Task, learner: Learner, stack: ExitStack
) -> tuple[Monitor | None, Evaluator | None, list[str]]:
    monitor, evaluation = None, config.evaluation
    if task.mdp and evaluation.theory:
        mdp = task.mdp.to(learner.generator.device)
        monitor = Monitor(mdp, config.gamma, config.h, learner.critic, learner.policy, exemption(config))
    if not evaluation.episodes:
        return monitor, None, []
    try:
        codec = task.description.codec
        evaluator = Evaluator(task.make_env, codec, evaluation.episodes, evaluation.max_steps)
    except CannotCopy as error:
        return monitor, None, [f"The policy was not evaluated. {error}"]
    stack.callback(evaluator.close)
    return monitor, evaluator, []


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        torch.Generator(name), torch.zeros(1, dtype=torch.float64, device=name).item()
    except (RuntimeError, AssertionError, TypeError, ImportError):
        raise UserError(f"device={name} is not available to this build of torch. Use device=cpu.") from None
    return torch.device(name)


@contextmanager
def _computing(threads: int) -> Iterator[None]:
    """Set what torch and NumPy keep for the whole process, and put the caller's back."""
    before, dtype = torch.get_num_threads(), torch.get_default_dtype()
    try:
        torch.set_num_threads(threads)
        torch.set_default_dtype(torch.float32)
        with threadpool_limits(threads, "blas"), torch.inference_mode(False):
            yield
    finally:
        torch.set_num_threads(before)
        torch.set_default_dtype(dtype)
