"""`train` and `load`."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from threadpoolctl import ThreadpoolController

from deep_hpmd.assembly.learner import build_parts
from deep_hpmd.assembly.own import find_function
from deep_hpmd.assembly.sharing import share_search
from deep_hpmd.assembly.task import Task, TaskInfo, logged_task, open_task
from deep_hpmd.assembly.unused import warn_of_unused
from deep_hpmd.config.resolve import budget_key, resolve, user_layer
from deep_hpmd.config.schema import Config, is_given_steps
from deep_hpmd.diagnostics.estimates import conclusions
from deep_hpmd.diagnostics.monitor import Monitor
from deep_hpmd.envs.copies import Copies, DistributedEnvs, OneCopy, Workers
from deep_hpmd.envs.identity import warn_if_other
from deep_hpmd.envs.make import Env, env_factory, plain_id
from deep_hpmd.envs.simulators.snapshots import global_generators_kept
from deep_hpmd.errors import Interrupted, UserError
from deep_hpmd.parallel.ranks import join
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.store.reading import Row
from deep_hpmd.trained.run import Run, open_run
from deep_hpmd.trained.stored import stored_task
from deep_hpmd.training import opening
from deep_hpmd.training.collector import Collector
from deep_hpmd.training.driver import Driver
from deep_hpmd.training.evaluation import Evaluator, evaluation_envs, is_known_simulator
from deep_hpmd.training.run import Training
from deep_hpmd.training.warm_start import WarmStart


def train(env: Any = None, *, callback: Callable[[Row], Any] | None = None, **settings: Any) -> Run:
    """Train a policy, and return its run.

    The working folder, logging, thread count and global random state are left as they were. Under torchrun,
    only rank 0 returns, and the other ranks work for it until its process ends.

    Args:
        env: A Gymnasium id, a preset's name, an environment, a function that makes one, a `TabularMDP`, or a
            dict of the `env.*` settings. It may be None with `data` or `start`, and with `resume` unless it
            was an object. None without any of those is CartPole.
        callback: Gets each new row of metrics.jsonl. If it returns true, the run finishes there.
        **settings: Those of the command line. A dict picks a part by `name` and sets its fields. `mirror`,
            `stepsize`, `critic`, `lookahead`, `model` and `encoder` also take a class or object of your own.

    Keyword Args:
        data: Logs: a `Transitions`, a Minari dataset or `minari:ID`, a path, or a dict of `data.*` settings.
        start: A run or its folder, whose steps and policy this one begins with.
        controller: f(observation) -> action, which the policy imitates at first.
        reward: g(observations, actions, next_observations) -> rewards [B], instead of the task's own.
        features: For a linear critic: a name, an array [S, A, d] or a function.
        config: A YAML file of settings, which the other arguments override.
        resume: The folder of a run to go on with. Pass again whatever was a Python object.
        trust: With `resume`, lets somebody else's run import the modules that it names.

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
        stored: Row = folder.task() if folder else {"unnormalised": True}
        environment, make_env = _environment(source, config, objects, "unnormalised" in stored, stack)
        if source is not None and folder is None and (known := plain_id(environment)):
            config = resolve(settings | {"env": {"id": known}})  # it gets the preset that its id would
            config.env.id = None  # the id alone may not make the same environment
        stack.enter_context(opening.computing(config.threads, ThreadpoolController()))
        given = WarmStart(config, objects, folder)
        if environment is not None:
            task = open_task(config, environment, make_env, objects, stack, stored.get("spaces"))
        else:
            task = logged_task(config, given.codec(), given.time_limit(), objects)
        if folder is not None:
            _continue_task(task.description, stored_task(folder))
        else:
            warn_of_unused(config, settings, task.description.codec.spec)
        given.take(task.description)
        try:
            driver = _driver(config, task, given, environment, make_env, source is not None, stack)
            driver.run(callback)
        except Interrupted as interruption:
            interruption.objects = ("env",) * (source is not None) + tuple(x for x in objects if x != "data")
            raise
        return Run(driver.training.folder, config, task.description)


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
        if not is_given_steps(config) or user_layer(settings).get("steps") or (folder and config.steps):
            raise UserError("No environment was given to take steps in. Set env= or env.id=.")
        if config.target_return is not None:
            raise UserError("target_return is checked in an environment. Give one, or leave it out.")
        config.steps, config.model.curiosity = 0, 0.0
    return config, folder


def _environment(
    source: Any, config: Config, objects: dict[str, Any], unnormalised: bool, stack: ExitStack
) -> tuple[Env | None, Callable[[], Env]]:
    """The environment, unless the run has only logs, and what makes more of it."""
    named, reward = config.env, find_function(config, "reward", objects)
    source = named.id if source is None else source
    make_env = env_factory(source, named.kwargs, named.wrappers, named.repeat, reward, unnormalised)
    if source is None:
        return None, make_env
    environment = make_env()
    if not isinstance(source, Env):
        stack.callback(environment.close)
    return environment, make_env


def _continue_task(task: TaskInfo, stored: TaskInfo) -> None:
    """Refuse other spaces, and take over what was settled when the run began."""
    if stored.codec.to_json() != task.codec.to_json():
        raise UserError(
            "This environment's spaces differ from the run's. Resume with the one that it trained on."
        )
    warn_if_other(task.identity, stored.identity)
    task.arrays, task.finds_gamma, task.given_steps = stored.arrays, stored.finds_gamma, stored.given_steps


def _driver(
    config: Config,
    task: Task,
    given: WarmStart,
    env: Env | None,
    make_env: Callable[[], Env],
    given_as_object: bool,
    stack: ExitStack,
) -> Driver:
    """Whatever can be refused is made before the folder is."""
    codec, device, ranks = task.description.codec, opening.find_device(config.device), join()
    parts, evaluation = build_parts(config, task, device), config.evaluation
    monitor = evaluator = None
    share_search(ranks, config, task.description, parts.learner)
    if task.mdp and evaluation.theory:
        monitor = Monitor(config, task.description, parts, task.mdp.to(device))
    takes_steps = budget_key(config) == "steps"
    copies: Copies | None = OneCopy(env, codec) if env is not None and takes_steps else None
    if copies and config.env.copies > 1:
        kind = Workers if ranks.size == 1 else partial(DistributedEnvs, ranks=ranks)
        copies = stack.enter_context(closing(kind(make_env, codec, config.env.copies)))
    if env is not None and evaluation.episodes:
        envs = evaluation_envs(config, env, make_env, evaluation.episodes, stack)
        evaluator = Evaluator(envs, codec, evaluation.episodes, evaluation.max_steps)
    folder, retraces, teacher = given.folder, config.env.retrace, given.teacher(codec)
    repeats = retraces if retraces is not None else env is not None and is_known_simulator(config, env)
    if retraces is None:  # a finished run that is extended has no fault to recover from, and stays exact
        retraces = repeats or bool(folder and folder.summary())
    # Format 1 and an agent leave episodes whose seeds are not known.
    repeats &= bool(folder and folder.task().get("environment"))
    folder = folder or opening.create_folder(config, task.description, given, given_as_object, stack)
    training = stack.enter_context(closing(Training(config, codec, parts, folder, monitor, teacher)))
    collector = Collector(training, copies, parts.simulator, task.description.finds_gamma) if copies else None
    one_instance = evaluator is not None and evaluator.envs[0] is env and config.env.copies == 1
    conclude = partial(conclusions, config, task.description, parts, tried=bool(evaluator or collector))
    return Driver(training, collector, evaluator, one_instance, retraces, repeats, conclude)
