"""`train` and `load`."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from typing import Any

from threadpoolctl import ThreadpoolController

from deep_hpmd.assembly.compatibility import exemption
from deep_hpmd.assembly.learner import build_parts
from deep_hpmd.assembly.own import METHODS, POLICY_PARTS, find, is_own
from deep_hpmd.assembly.task import Description, Task, feature_function, open_task
from deep_hpmd.config.resolve import ONLINE_METHODS, resolve
from deep_hpmd.config.schema import OBJECT, Config
from deep_hpmd.envs.copies import Copies, OneCopy, Workers
from deep_hpmd.envs.make import Env, env_factory
from deep_hpmd.envs.snapshots import global_generators_kept
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.errors import Interrupted, UserError
from deep_hpmd.runs.folder import RunFolder
from deep_hpmd.runs.reading import Row
from deep_hpmd.training import opening
from deep_hpmd.training.collector import Collector
from deep_hpmd.training.driver import Driver
from deep_hpmd.training.evaluation import Evaluator, evaluation_envs, is_known_simulator
from deep_hpmd.training.monitor import Monitor
from deep_hpmd.training.results import Run
from deep_hpmd.training.steppable import Training


def train(env: Any = None, *, callback: Callable[[Row], Any] | None = None, **settings: Any) -> Run:
    """Train on `env`: a Gymnasium id or preset, an environment, a function that makes one, or a TabularMDP.

    Settings are the command line's; a dict picks a part by `name` and sets its fields. `features` also takes
    an array [S, A, d] or a function, and `mirror`, `stepsize`, `critic`, `lookahead` and `model` a class or
    an object of your own. With `resume=folder`, such objects are passed again.

    `callback` gets each row of metrics.jsonl. If it returns true, the run finishes there.
    """
    if callback is not None and not callable(callback):
        raise UserError(f"`callback` cannot be a {type(callback).__name__}. Give a function of one row.")
    source = None if isinstance(env, str | os.PathLike | Mapping) else env
    if source is not env:
        settings["env"] = env
    objects = opening.take_objects(settings)
    with ExitStack() as stack:
        stack.enter_context(global_generators_kept())
        config, folder = _settle(source, settings, stack)
        make_env = env_factory(
            config.env.id if source is None else source,
            config.env.kwargs,
            config.env.wrappers,
            config.env.repeat,
        )
        environment = make_env()
        if not isinstance(source, Env):
            stack.callback(environment.close)
        known = environment.spec and not environment.spec.additional_wrappers and environment.spec.id
        if known and source is not None and folder is None:  # it gets the preset that its id would
            config = resolve(settings | {"env": {"id": known}})
            config.env.id = None  # the id alone may not make the same environment
        stack.enter_context(opening.computing(config.threads, ThreadpoolController()))
        task = open_task(config, environment, make_env, objects, stack)
        if folder is not None:
            _check_same_task(folder, task.description)
        try:
            driver = _driver(config, task, environment, make_env, folder, source is not None, stack)
            driver.run(callback)
        except Interrupted as interruption:
            interruption.objects = ("env",) * (source is not None) + tuple(objects)
            raise
        return Run(driver.training.folder, config, task.description)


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


def _settle(source: Any, settings: dict[str, Any], stack: ExitStack) -> tuple[Config, RunFolder | None]:
    """The settings, and the locked folder if the run resumes."""
    if settings.get("resume") is None:
        folder, config = None, resolve(settings if source is None else settings | {"env": {"id": None}})
    else:
        folder = stack.enter_context(RunFolder.open(str(settings["resume"]), write=True))
        if folder.task()["given_as_object"] and source is None:
            raise UserError(
                "This run's environment was a Python object. "
                "Pass it again, as train(env, resume=...), or go on with Agent.open."
            )
        config = opening.resumed_config(folder, settings)
    if source is None and config.env.id is None:
        raise UserError("No environment was given. Set env= or env.id=.")
    return config, folder


def _check_same_task(folder: RunFolder, task: Description) -> None:
    if folder.task()["spaces"] != task.codec.to_json():
        raise UserError(
            "This environment's spaces differ from the run's. Resume with the one that it trained on."
        )
    task.arrays, task.finds_gamma = folder.arrays(), folder.task().get("finds_gamma", False)


def _driver(
    config: Config,
    task: Task,
    env: Env,
    make_env: Callable[[], Env],
    folder: RunFolder | None,
    given_as_object: bool,
    stack: ExitStack,
) -> Driver:
    """Whatever can be refused is made before the folder is."""
    codec, device = task.description.codec, opening.find_device(config.device)
    parts, monitor, evaluator, evaluation = build_parts(config, task, device), None, None, config.evaluation
    if task.mdp and evaluation.theory:
        critic, policy = parts.learner.critic, parts.learner.policy
        monitor = Monitor(task.mdp.to(device), config.gamma, config.h, critic, policy, exemption(config))
    copies: Copies = OneCopy(env, codec)
    if config.env.copies > 1:
        copies = stack.enter_context(closing(Workers(make_env, codec, config.env.copies)))
    if evaluation.episodes:
        envs = evaluation_envs(config, env, make_env, evaluation.episodes, stack)
        evaluator = Evaluator(envs, codec, evaluation.episodes, evaluation.max_steps)
    retraces = config.env.retrace
    if retraces is None:  # a finished run that is extended has no fault to recover from, and stays exact
        retraces = is_known_simulator(config, env) or bool(folder and folder.summary())
    folder = folder or opening.create_folder(config, task.description, given_as_object, stack)
    training = stack.enter_context(closing(Training(config, codec, parts, folder, monitor)))
    collector = Collector(training, copies, parts.simulator) if config.method in ONLINE_METHODS else None
    one_instance = evaluator is not None and evaluator.envs[0] is env and copies.count == 1
    return Driver(training, collector, evaluator, one_instance, retraces)
