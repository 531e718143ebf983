"""`deep-hpmd train`: a run or a sweep, through Hydra."""

import os

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from deep_hpmd.cli.job import HYDRA_CONFIG, run_hydra, run_job, settings_of
from deep_hpmd.cli.sweep import sweep
from deep_hpmd.config.overrides import to_override
from deep_hpmd.config.resolve import configs_dir
from deep_hpmd.errors import UserError


def train(arguments: list[str]) -> None:
    settings = [argument for argument in arguments if argument not in ("-m", "--multirun")]
    if os.environ.keys() & {"WORLD_SIZE", "SLURM_PROCID"}:  # or a misspelt setting would wait for torch
        from deep_hpmd.parallel.ranks import join

        # At once, so that only rank 0 prints. A sweep's jobs are processes of their own, outside the group.
        if join().size > 1 and settings != arguments:
            raise UserError("A sweep cannot run on several ranks. Leave out -m, or launch it as one process.")
    # Stored, not searched for: on Hydra's search path, configs/env and configs/method would be its groups.
    ConfigStore.instance().store(HYDRA_CONFIG, OmegaConf.load(configs_dir() / "config.yaml"))
    if settings != arguments:
        return sweep(settings)
    try:
        run_hydra(_job, [to_override(setting, sweep=False) for setting in settings])
    except _Refused as error:
        raise UserError(str(error)) from None


class _Refused(BaseException):
    """Carries a `UserError` past Hydra, which adds a line of its own to any `Exception`."""


def _job(layer: DictConfig) -> None:
    try:
        run_job(settings_of(layer))
    except UserError as error:
        raise _Refused(str(error)) from None
