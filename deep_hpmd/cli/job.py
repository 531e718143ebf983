"""One run from the command line, alone or in a sweep. Settings are checked before torch is imported."""

import os
import re
import secrets
import shlex
import socket
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from deep_hpmd.config.resolve import resolve
from deep_hpmd.errors import UserError, writing
from deep_hpmd.store.settings import user_layer

HYDRA_CONFIG = "deep_hpmd"  # the name that configs/config.yaml is stored under
LAUNCH = ".launch"  # in a folder that torchrun began: which launch that was


def run_job(settings: dict[str, Any], restarted: bool = False) -> dict[str, Any]:
    """Train, print the report and return the summary. A restarted job goes on in the folder that it had."""
    if settings.get("resume"):
        user_layer(settings)  # they are complete only with the folder's, so just those given are checked
    else:
        config = resolve(user_layer(settings))
        if (run_dir := config.run_dir) is None and _job():
            run_dir = settings["run_dir"] = default_folder(config.method, settings)
        folder = Path(run_dir or "").expanduser()
        if run_dir and not (folder / "config.yaml").exists():  # it is new, or died before it had begun
            _claim(folder)
        elif run_dir and (restarted or _is_restart(folder)):
            print(f"The job was restarted, and resumes {folder}.", flush=True)
            settings["resume"] = run_dir
            if config.env.retrace is None:  # what a scheduler restarts unattended is no real plant
                settings["env.retrace"] = True
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        from deep_hpmd import api

        run = api.train(settings.pop("env", None), **settings)
    print(_report(run.summary, run.dir), flush=True)
    return run.summary


def default_folder(label: str, command: object) -> str:
    """A new folder, or the one that this command of this job took before it was restarted."""
    if job := _job():  # one job may run many commands, each as many tasks
        label += f"_{job}-{zlib.crc32(ascii([command, os.environ.get('SLURM_PROCID')]).encode()):08x}"
        if earlier := list(filter(_is_restart, Path("runs").glob(f"*_{label}_*"))):
            return str(max(earlier))
    return f"runs/{time.strftime('%Y-%m-%d_%H-%M-%S')}_{label}_{secrets.token_hex(4)}"


def _job() -> str | None:
    """What stays the same when Slurm or torchrun starts this process again."""
    if job := os.environ.get("SLURM_JOB_ID"):
        return f"slurm-{job}"
    return _launch()


def _launch() -> str | None:
    """torchrun's id for the job. Where it has none, the process of torchrun stands for it."""
    if "TORCHELASTIC_RESTART_COUNT" not in os.environ:
        return None
    name = os.environ.get("TORCHELASTIC_RUN_ID", "none")
    name = f"{socket.gethostname()} {os.getppid()}" if name == "none" else name
    return f"torchrun-{zlib.crc32(ascii(name).encode()):08x}"


def _claim(folder: Path) -> None:
    if launch := _launch():
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / LAUNCH).write_text(launch)


def _is_restart(folder: Path) -> bool:
    """torchrun counts only the failures of this node, so after one elsewhere only the folder can tell."""
    if any(os.environ.get(f"{by}_RESTART_COUNT", "0") not in ("", "0") for by in ("SLURM", "TORCHELASTIC")):
        return True
    unfinished = (folder / LAUNCH).exists() and not (folder / "summary.json").exists()
    return unfinished and (folder / LAUNCH).read_text() == _launch()


def run_hydra(job: Callable[[DictConfig], Any], overrides: list[Override], *flags: str) -> None:
    """Hydra reads `sys.argv`, and prints errors itself unless HYDRA_FULL_ERROR is set."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [argv[0], *flags, *(str(override.input_line) for override in overrides)]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with short_errors():
            hydra.main(config_path=None, config_name=HYDRA_CONFIG, version_base="1.3")(job)()
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        else:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def settings_of(layer: DictConfig) -> dict[str, Any]:
    with short_errors():
        return cast(dict[str, Any], OmegaConf.to_container(layer, resolve=True))


@contextmanager
def short_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(f"{str(error).strip().splitlines()[0]}\nCheck the spelling.") from None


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
    others = {
        "evaluation_steps": "to evaluate",
        "retraced_steps": "again to resume",
        "failed_steps": "that failed",
    }
    if counts := [f"{summary[key]:,} {name}" for key, name in others.items() if summary.get(key)]:
        lines.append(f"Other steps: {', '.join(counts)}.")
    returns = (
        {"train_return": "Training return"} if summary["eval_return"] is None else {"eval_return": "Return"}
    )
    for key, name in (returns | {"gap": "Gap", "bound": "Bound"}).items():
        if summary.get(key) is not None:
            lines.append(f"{name}: {summary[key]:.6g}")
    lines += filter(None, [summary.get("verdict"), *(summary.get("notes") or [])])
    return "\n".join(
        [*lines, f"Run folder: {folder}", f"Curves: tensorboard --logdir {shlex.quote(str(folder))}"]
    )
