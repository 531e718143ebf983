"""`train` and `load`."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from threadpoolctl import ThreadpoolController

from deep_hpmd.assembly.auto import settle
from deep_hpmd.assembly.learner import Parts, build_parts
from deep_hpmd.assembly.own import find_function
from deep_hpmd.assembly.sharing import share_search
from deep_hpmd.assembly.task import Task, TaskInfo, open_task
from deep_hpmd.config.resolve import resolve
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import changed
from deep_hpmd.diagnostics.estimates import conclusions
from deep_hpmd.diagnostics.limited import LimitedMonitor
from deep_hpmd.diagnostics.monitor import Monitor
from deep_hpmd.envs.copies import Copies, DistributedEnvs, OneCopy, Workers
from deep_hpmd.envs.identity import identity, is_alike, without_state
from deep_hpmd.envs.make import Env, env_factory, plain_id, time_limit, variable_names
from deep_hpmd.envs.simulators.snapshots import global_generators_kept
from deep_hpmd.errors import Interrupted, UserError
from deep_hpmd.parallel.ranks import join
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.store.reading import Row
from deep_hpmd.store.settings import user_layer
from deep_hpmd.store.upgrade.folder import open_folder
from deep_hpmd.trained.run import Run, open_run
from deep_hpmd.trained.stored import stored_task
from deep_hpmd.training import opening
from deep_hpmd.training.collector import Collector
from deep_hpmd.training.driver import Driver
from deep_hpmd.training.evaluation import EvaluationPlan, Evaluator, evaluation_envs, is_known_simulator
from deep_hpmd.training.given_steps import Columns
from deep_hpmd.training.run import Training
from deep_hpmd.training.warm_start import WarmStart


def train(env: Any = None, *, callback: Callable[[Row], Any] | None = None, **settings: Any) -> Run:
    """Train a policy, and return its run.

    Torch's default dtype and precision, environment variables, logging, the working folder and the garbage
    collector stay as you set them. A float64 default or an `autocast` block changes no result. These are
    touched:

    - The thread counts of torch and BLAS are `threads`, also in an agent's calls, and are put back.
    - The global generators of `random`, NumPy and torch are seeded at each reset, and are put back.
    - SIGINT and SIGTERM are handled, unless this is not the main thread. Your handlers are put back.
    - `sys.path` has the working folder while a module that a setting names is imported.
    - glibc's allocator keeps large blocks for reuse, and returns free memory at each checkpoint.
    - A key is written once in your home, to sign the modules that a run names.

    Under torchrun, only rank 0 returns, and the other ranks work for it until its process ends.

    Args:
        env: A Gymnasium id, a preset's name, an FMU's path, an environment, a function that makes one, a
            `TabularMDP`, or a dict of the `env.*` settings. It may be None with `data` or `start`, and with
            `resume` unless it was an object. None without any of those is CartPole.
        callback: Gets each new row of metrics.jsonl. If it returns true, the run finishes there.
        **settings: Those of the command line. A dict picks a part by `name` and sets its fields. `mirror`,
            `stepsize`, `critic`, `lookahead`, `model` and `encoder` also take a class or object of your own.

    Keyword Args:
        data: Logs: a `Transitions`, a Minari dataset or `minari:ID`, a path, or a dict of `data.*` settings.
        start: A run or its folder, whose steps and policy this one begins with.
        controller: f(observation) -> action, which the policy imitates at first. With `reset` it has memory.
        reward: g(observations, actions, next_observations) -> rewards [B], instead of the task's own.
        features: For a linear critic: a name, an array [S, A, d] or a function.
        config: A YAML file of settings, which the other arguments override.
        resume: The folder of a run to go on with. Pass again whatever was a Python object.
        trust: With `resume`, lets somebody else's run import the modules, or load the FMU, that it names.

    Returns:
        The finished `Run`.

    Raises:
        UserError: For bad settings, environments or data.
        Interrupted: After Ctrl-C or SIGTERM. The run can be resumed.
    """
    ranks = join()
    if callback is not None and not callable(callback):
        raise UserError(f"`callback` cannot be a {type(callback).__name__}. Give a function of one row.")
    source = None if isinstance(env, str | os.PathLike | Mapping) else env
    if source is not env:
        settings["env"] = env
    objects = opening.take_objects(settings)
    with ExitStack() as stack:
        stack.enter_context(global_generators_kept())
        config, folder = _settle(source, settings, stack)
        ranks.timeout = config.rank_timeout
        stack.callback(ranks.close_workers)
        stored = folder.task() if folder else None
        environment, make_env = _environment(source, config, objects, stored, stack)
        if source is not None and folder is None and (known := plain_id(environment)):
            # It gets the preset that its id would, though the id alone may not make the same environment.
            config = changed(resolve(user_layer(settings | {"env": {"id": known}})), {"env.id": None})
        stack.enter_context(opening.computing(config.threads, ThreadpoolController()))
        given = WarmStart(config, objects, folder, Columns(*variable_names(environment)))
        if environment is not None:
            config, task = open_task(
                config, environment, make_env, objects, stack, stored and stored["spaces"]
            )
        else:
            task = Task(TaskInfo(given.codec()))
            config = config if folder else settle(config, task.description.codec.spec, given.time_limit())
            task.description.take_own(config, objects)
        config = given.take(config, task.description)
        try:
            chosen = () if folder else user_layer(settings, repeats=False)
            driver = _driver(config, task, given, environment, make_env, source is not None, chosen, stack)
            driver.run(callback)
        except Interrupted as interruption:
            interruption.objects = ("env",) * (source is not None) + tuple(x for x in objects if x != "data")
            raise
        return Run(driver.training.folder, driver.config, task.description)


def load(folder: str | os.PathLike[str], **parts: Any) -> Run:
    """Open a run, finished or not. It needs no environment, and imports no module that the folder names.

    Args:
        folder: The run's folder.
        **parts: Your own code, which a folder does not store. The policy needs a `features` function, and
            your own `mirror` or `critic`. `Run.model` also needs your `encoder` or `model`, and uses `reward`
            if it is given. Each is an object or, except for `features`, a `module:name`.

    Returns:
        A `Run`.

    Raises:
        UserError: If the folder holds no run, is damaged, or needs a part that was not given.
    """
    return open_run(folder, parts)


def _settle(source: Any, settings: dict[str, Any], stack: ExitStack) -> tuple[Config, RunFolder | None]:
    """The settings, and the locked folder if the run resumes."""
    if settings.get("resume") is None:
        folder, config = (
            None,
            resolve(user_layer(settings if source is None else settings | {"env": {"id": None}})),
        )
    else:
        folder = stack.enter_context(open_folder(str(settings["resume"]), write=True))
        if folder.task()["given_as_object"] and source is None:
            raise UserError(
                "This run's environment was a Python object. "
                "Pass it again, as train(env, resume=...), or go on with Agent.open."
            )
        config = opening.resumed_config(folder, settings)
    if source is None and config.env.id is None:
        if not config.is_given_steps or user_layer(settings).get("steps") or (folder and config.steps):
            raise UserError("No environment was given to take steps in. Set env= or env.id=.")
        if config.target_return is not None:
            raise UserError("target_return is checked in an environment. Give one, or leave it out.")
        config = replace(config, steps=0)
    return config, folder


def _environment(
    source: Any, config: Config, objects: dict[str, Any], stored: Row | None, stack: ExitStack
) -> tuple[Env | None, Callable[[], Env]]:
    """The environment, unless the run has only logs, and what makes more of it."""
    named, reward = config.env, find_function(config, "reward", objects)
    source = named.id if source is None else source
    refuse_normalisers = not (stored and stored["keeps_normalisers"])
    make_env = env_factory(
        source, named.kwargs, named.wrappers, named.repeat, reward, refuse_normalisers, config.setpoints
    )
    if source is None:
        return None, make_env
    environment = make_env()
    if not isinstance(source, Env):
        stack.callback(environment.close)
    return environment, make_env


def _continue_task(task: TaskInfo, stored: TaskInfo) -> bool:
    """Refuse another plant, and take over what the run began with. Gives whether the two look alike."""
    if stored.codec.to_json() != task.codec.to_json():
        raise UserError(
            "This environment's spaces differ from the run's. Resume with the one that it trained on."
        )
    task.arrays, task.given_steps = stored.arrays, stored.given_steps
    return is_alike(task.identity, stored.identity)


def _note_state(folder: RunFolder, before: list[str], env: Env) -> None:
    """Which of the environment's numbers are its state, so that the used object is not taken for another."""
    if (after := identity(env)) != before and (facts := folder.task())["environment"]:
        folder.write_task(facts | {"environment": without_state(facts["environment"], before, after)})


def _driver(
    config: Config,
    task: Task,
    given: WarmStart,
    env: Env | None,
    make_env: Callable[[], Env],
    given_as_object: bool,
    chosen: Iterable[str],
    stack: ExitStack,
) -> Driver:
    """Whatever can be refused is made before the folder is. `chosen` are the settings that the user gave."""
    described, device, ranks = task.description, opening.find_device(config.device), join()
    codec, folder = described.codec, given.folder
    alike = folder is None or _continue_task(described, stored_task(folder))

    def build(description: TaskInfo) -> Parts:
        parts = build_parts(config, replace(task, description=description), device)
        share_search(ranks, config, description, parts.learner)
        return parts

    parts = build(described)
    take, monitor, evaluator, plan = parts.take, None, None, None
    take("progress", "rank_timeout")
    if task.mdp and take("evaluation.theory"):
        follow = Monitor if config.cost_limit is None else LimitedMonitor
        monitor = follow(config, described, parts, task.mdp.to(device))
    copies: Copies | None = None
    if env is not None and config.budget_key == "steps":
        take("replay.cut", "env.retrace")
        copies = OneCopy(env, codec)
        if take("env.copies") > 1:
            kind = Workers if ranks.size == 1 else partial(DistributedEnvs, ranks=ranks)
            copies = stack.enter_context(closing(kind(make_env, codec, config.env.copies)))
    if env is not None and take("env.kwargs", "env.wrappers", "env.repeat", "evaluation.episodes") != 0:
        take("evaluation.every", "evaluation.copies", *["evaluation.max_steps"] * (not time_limit(env)))
        plan = EvaluationPlan.of(config, env)
        envs = evaluation_envs(config, env, make_env, plan.episodes, stack)
        evaluator = Evaluator(envs, codec, plan.episodes, config.evaluation.max_steps, parts.limits)
    take.warn_of_idle(chosen)
    retraces, guides = config.env.retrace, given.guides(codec)
    repeats = retraces if retraces is not None else env is not None and is_known_simulator(config, env)
    if retraces is None:  # a finished run that is extended has no fault to recover from, and stays exact
        retraces = repeats or bool(folder and folder.summary())
    seeded = bool(folder and folder.task()["environment"])  # an agent's episodes have no known seeds
    repeats = seeded and (repeats or (retraces and not alike))
    folder = folder or opening.create_folder(config, described, given, given_as_object, stack)
    if env is not None and described.identity:
        stack.callback(_note_state, folder, described.identity, env)
    config = opening.located(config, folder)
    training = stack.enter_context(
        closing(Training(config, described, build, parts, folder, monitor, guides))
    )
    collector = Collector(training, copies, parts.simulator) if copies else None
    one_instance = evaluator is not None and evaluator.envs[0] is env and config.env.copies == 1
    conclude = partial(conclusions, config, tried=bool(evaluator or collector))
    return Driver(training, collector, evaluator, plan, one_instance, retraces, repeats, seeded, conclude)
