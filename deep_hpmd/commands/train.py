"""`deep-hpmd train`: runs and sweeps through Hydra. Settings are checked before torch is imported."""

import itertools
import os
import re
import secrets
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from deep_hpmd.config.overrides import SWEEP_DIR, sweep_jobs, to_override
from deep_hpmd.config.resolve import configs_dir, resolve, user_layer
from deep_hpmd.errors import UserError

CHECKED_JOBS = 100  # the later jobs of a larger sweep are checked as they start


def train(arguments: list[str]) -> None:
    settings = [argument for argument in arguments if argument not in ("-m", "--multirun")]
    sweep = settings != arguments
    if sweep:
        settings.insert(
            0, f"{SWEEP_DIR}=runs/{time.strftime('%Y-%m-%d_%H-%M-%S')}_sweep_{secrets.token_hex(4)}"
        )
    overrides = [to_override(setting, sweep) for setting in settings]
    if sweep:
        _check_sweep(overrides)
    # Stored, not searched for: on Hydra's search path, configs/env and configs/method would be its groups.
    ConfigStore.instance().store("deep_hpmd", OmegaConf.load(configs_dir() / "config.yaml"))
    try:
        with _hydra_command_line(["-m"] * sweep + [str(override.input_line) for override in overrides]):
            hydra.main(config_path=None, config_name="deep_hpmd", version_base="1.3")(_job)()
    except _Refused as error:
        raise UserError(str(error)) from None


class _Refused(BaseException):
    """Carries a `UserError` past Hydra, which adds a line of its own to any `Exception`."""


def _job(layer: DictConfig) -> float | None:
    """One run. Its return is the objective for a sweeper."""
    job = HydraConfig.get()
    sweep = job.mode == RunMode.MULTIRUN
    try:
        settings = cast(dict[str, Any], OmegaConf.to_container(layer, resolve=True))
        if sweep:
            print(f"\nJob {job.job.num}: {' '.join(o.lstrip('+') for o in job.overrides.task)}", flush=True)
            if not settings.get("resume"):
                settings["run_dir"] = job.runtime.output_dir
        _check(settings)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            from deep_hpmd import api

            run = api.train(settings.pop("env", None), **settings)
    except (UserError, OmegaConfBaseException) as error:
        message = str(error) if isinstance(error, UserError) else _summarised(error)
        if not sweep:
            raise _Refused(message) from None
        print(f"error: {message}", file=sys.stderr)
        raise UserError(f"Job {job.job.num} of the sweep failed, for the reason above.") from None
    print(_report(run.summary, run.dir), flush=True)
    return run.summary.get("eval_return")


def _check(settings: dict[str, Any]) -> None:
    """A resumed run's settings are complete only with its folder's, so just those given are checked."""
    (user_layer if settings.get("resume") else resolve)(settings)


def _check_sweep(overrides: list[Override]) -> None:
    """Refuse a bad sweep once, before Hydra makes its folder, and not job by job."""
    for job in itertools.islice(sweep_jobs(overrides), CHECKED_JOBS):
        _check(job)
    folder = Path(str([o.value() for o in overrides if o.key_or_group == SWEEP_DIR][-1]))
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not (existing.is_dir() and os.access(existing, os.W_OK)):
        raise UserError(f"Cannot write to {folder}. Set {SWEEP_DIR} to a folder that you can write to.")


@contextmanager
def _hydra_command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and prints errors itself unless HYDRA_FULL_ERROR is set."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(_summarised(error)) from None
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _summarised(error: Exception) -> str:
    return (
        f"{str(error).strip().splitlines()[0]}\nCheck the spelling, and that any Hydra plug-in is installed."
    )


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    plain = re.sub(r"\x1b\[[0-9;]*m(WARN: )?", "", str(message))  # Gymnasium colours its warnings
    tqdm.write(f"warning: {' '.join(plain.split())}", file=sys.stderr)


def _report(summary: dict[str, Any], folder: Path) -> str:
    totals = {
        "iterations": "iterations",
        "env_steps": "environment steps",
        "simulator_steps": "simulator steps",
    }
    counts = [f"{summary[key]:,} {name}" for key, name in totals.items() if summary.get(key)]
    lines = [f"Finished {', '.join(counts) or '0 iterations'} in {summary['seconds']:.1f} s."]
    for key, name in {"eval_return": "Return", "gap": "Gap", "bound": "Bound"}.items():
        if summary.get(key) is not None:
            lines.append(f"{name}: {summary[key]:.6g}")
    lines += filter(None, [summary.get("verdict"), *(summary.get("notes") or [])])
    return "\n".join(
        [*lines, f"Run folder: {folder}", f"Curves: tensorboard --logdir {shlex.quote(str(folder))}"]
    )
