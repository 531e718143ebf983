"""`deep-hpmd train -m`: a sweep on Hydra's launchers and sweepers, in which a job fails alone."""

import importlib.util
import itertools
import json
import logging
import multiprocessing
import os
import secrets
import signal
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig

from deep_hpmd.cli.job import HYDRA_CONFIG, default_folder, run_hydra, run_job, settings_of, short_errors
from deep_hpmd.config.overrides import SWEEP_DIR, sweep_jobs, to_override
from deep_hpmd.config.resolve import resolve
from deep_hpmd.config.schema import Config
from deep_hpmd.errors import Interrupted, UserError, uninstalled
from deep_hpmd.store.settings import user_layer
from deep_hpmd.training.interrupt import handling_signals

CHECKED_JOBS = 100  # the later jobs of a larger sweep are checked as they start
FORK = sys.platform == "linux"  # elsewhere, forking is unsafe or absent
OBJECTIVES = {"maximize": "eval_return", "minimize": "gap"}
PLUGINS = {  # the module of each, and what installs it
    "joblib": ("hydra_joblib_launcher", '"hydra-joblib-launcher<1.4"'),
    "optuna": ("hydra_optuna_sweeper", '"hydra-optuna-sweeper>=1.3,<1.4" "sqlalchemy<2"'),
    "submitit_local": ("hydra_submitit_launcher", '"hydra-submitit-launcher<1.4"'),
    "submitit_slurm": ("hydra_submitit_launcher", '"hydra-submitit-launcher<1.4"'),
}


def sweep(arguments: list[str]) -> None:
    arguments = [f"{SWEEP_DIR}={default_folder('sweep', arguments)}", *arguments]
    overrides = [to_override(argument, sweep=True) for argument in arguments]
    # A bad sweep is refused once, before Hydra makes its folder, and not job by job.
    overrides = [to_override(default, sweep=True) for default in _plugin_defaults(overrides)] + overrides
    folder = _folder(overrides)
    overrides.append(to_override(f"{SWEEP_DIR}={folder}", sweep=True))  # or ${now:...} would be read again
    # Hydra hands back nothing from its jobs, which may be on other machines, so each leaves a file.
    outcomes = folder.absolute() / ".jobs" / secrets.token_hex(4)
    logging.getLogger("hydra_plugins.hydra_optuna_sweeper").setLevel(logging.ERROR)  # it repeats failures
    errors = []
    try:
        run_hydra(lambda layer: _job(layer, outcomes), overrides, "-m")
    except UserError:
        raise
    except Exception as error:  # such as a refusal by sbatch, or a job that Slurm cancelled
        errors = [f"The sweep stopped. {type(error).__name__}: {' '.join(str(error).splitlines()[:2])}"]
    _conclude(folder, outcomes, errors)


def _plugin_defaults(overrides: list[Override]) -> list[str]:
    """Settings of the chosen plug-ins that suit these jobs. The user's own come later, and win."""
    chosen = {o.key_or_group: str(o.value()) for o in overrides if o.key_or_group.startswith("hydra/")}
    for group, name in chosen.items():
        module, packages = PLUGINS.get(name, ("", ""))
        if module and not all(map(importlib.util.find_spec, ["hydra_plugins", f"hydra_plugins.{module}"])):
            raise uninstalled(f"{group}={name}", packages)
    configs = []
    for job in itertools.islice(sweep_jobs(overrides), CHECKED_JOBS):
        layer = user_layer(job)
        configs += [] if job.get("resume") else [resolve(layer)]
    configs = configs or [Config()]
    threads = max(config.threads for config in configs)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    at_once = max(cores // threads, 1)
    launcher, sweeper = chosen.get("hydra/launcher", ""), chosen.get("hydra/sweeper", "basic")
    defaults = {
        "joblib": [f"launcher.n_jobs={at_once}"],
        "submitit_local": [f"sweeper.{'n_jobs' if sweeper == 'optuna' else 'max_batch_size'}={at_once}"],
        "submitit_slurm": [f"launcher.cpus_per_task={threads}", "launcher.max_num_timeout=20"],
    }.get(launcher, [])
    if sweeper == "optuna":
        direction = "maximize" if any(c.online for c in configs) else "minimize"
        defaults += [f"sweeper.direction={direction}", "sweeper.max_failure_rate=1.0"]
    elif sweeper == "basic" and any(override.is_interval_sweep() for override in overrides):
        raise UserError("A grid cannot cover an interval. Add hydra/sweeper=optuna, or list the values.")
    return [f"hydra.{default}" for default in defaults]


def _folder(overrides: list[Override]) -> Path:
    fixed = [str(override.input_line) for override in overrides if not override.is_sweep_override()]
    with short_errors(), hydra.initialize(version_base="1.3"):
        folder = Path(hydra.compose(HYDRA_CONFIG, fixed, return_hydra_config=True).hydra.sweep.dir)
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise UserError(f"Cannot write to {folder}. Set {SWEEP_DIR} to a folder that you can write to.")
    return folder


def _job(layer: DictConfig, outcomes: Path) -> float | None:
    """Returns the objective, which is None if the job failed. Raising would end the sweep."""
    from deep_hpmd import api  # noqa: F401  # once, and not in each fork

    job = HydraConfig.get()
    name = f"Job {job.job.num} ({' '.join(override.lstrip('+') for override in job.overrides.task)})"
    launcher, direction = job.runtime.choices["hydra/launcher"], job.sweeper.get("direction")
    objective = OBJECTIVES.get(getattr(direction, "name", direction))
    path = outcomes / f"{job.job.num}.json"
    restarted = path.exists()  # submitit_local requeues without SLURM_RESTART_COUNT

    def record(**outcome: Any) -> None:
        outcomes.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(json.dumps({"name": name, "objective": objective} | outcome))
        path.with_suffix(".partial").replace(path)

    def attempt() -> None:
        try:
            settings = settings_of(layer)
            if not settings.get("resume"):
                settings["run_dir"] = job.runtime.output_dir
            if launcher != "basic":
                settings.setdefault("progress", False)  # the bars would overwrite each other, or fill a log
            value = run_job(settings, restarted).get(objective or "")
            if objective and value is None:
                raise UserError(
                    f"The run has no `{objective}`. hydra.sweeper.direction=maximize tunes the return, "
                    "and =minimize the gap."
                )
            record(value=value)
        except UserError as error:
            print(f"error: {error}", file=sys.stderr)
            record(error=str(error))
        except Exception as error:
            traceback.print_exc()
            record(error=f"{type(error).__name__}: {error}")

    print(f"\n{name}", flush=True)
    record(error="It has not finished.")
    try:
        if status := _apart(attempt, job.runtime.output_dir):
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            record(error=f"Its process died ({cause}).")
    except Interrupted:
        if launcher.startswith("submitit"):  # which would log a traceback at every requeue
            sys.exit("Stopped by a signal.")
        raise
    except Exception as error:  # from submitit's signal handler, when it will not requeue
        record(error=str(error))
    return json.loads(path.read_text()).get("value")


def _apart(attempt: Callable[[], None], folder: str) -> int | None:
    """Run in a child, so that a segmentation fault or a kill for memory spares the launcher."""
    if not FORK:
        attempt()
        return 0

    def interrupt(number: int, _frame: object) -> None:
        raise Interrupted(folder, number)

    child = multiprocessing.get_context("fork").Process(target=_child, args=[attempt])
    with handling_signals(interrupt):
        child.start()
        try:
            child.join()
        finally:  # whatever ends this process, the run is saved first
            child.terminate()
            child.join()
    return child.exitcode


def _child(attempt: Callable[[], None]) -> None:
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)  # submitit's cue to requeue, which is for the parent
    try:
        attempt()
    except Interrupted as interruption:
        sys.exit(128 + interruption.signal)


def _conclude(folder: Path, outcomes: Path, errors: list[str]) -> None:
    paths = sorted(outcomes.glob("*.json"), key=lambda path: int(path.stem))
    jobs = [json.loads(path.read_text()) for path in paths]
    failed = [f"{job['name']}: {' '.join(job['error'].split())}" for job in jobs if "error" in job]
    if jobs:
        print(f"\n{len(jobs) - len(failed)} of {len(jobs)} jobs finished. Sweep folder: {folder}", flush=True)
    if scored := [job for job in jobs if job.get("value") is not None]:
        best = (min if scored[0]["objective"] == "gap" else max)(scored, key=lambda job: job["value"])
        print(f"Best {best['objective']}: {best['value']:.6g}, from {best['name']}", flush=True)
    if failed:
        errors += [f"{len(failed)} of {len(jobs)} jobs failed.", *failed]
    if errors:
        raise UserError("\n".join(errors))
