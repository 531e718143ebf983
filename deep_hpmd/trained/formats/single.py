"""What float32 does to a policy's constants and to its readings."""

import warnings
from dataclasses import replace

import numpy as np
import torch

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.data.logs.nests import leaves
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.trained.formats.program import Greedy
from deep_hpmd.trained.stored import learner_states, stored_steps

LARGEST = 1e30  # it leaves room for a product
TRIED, NOTICED = 1000, 0.01  # the newest steps; a change in half-ranges, and the share of steps that has it


def single(constants: np.ndarray | float) -> np.ndarray:
    """A finite one stays finite: those that float32 lacks, such as a greedy step's size, only mean "huge"."""
    constants = np.asarray(constants, float)
    return np.where(np.isinf(constants), constants, constants.clip(-LARGEST, LARGEST)).astype(np.float32)


@torch.no_grad()
def warn_of_rounding(greedy: Greedy, task: TaskInfo, folder: RunFolder) -> None:
    """A small change in a large float64 reading may be all that the policy goes by."""
    codec = task.codec
    if all(x.dtype != np.float64 for _, x in leaves("", codec.blank_observations(1))):
        return
    if not (steps := stored_steps(folder.path, codec)[-TRIED:]):
        return
    rounded = [
        replace(x, observation=single(x.observation), next_observation=single(x.next_observation))
        for x in steps
    ]
    exact, found = (codec.spec.vectors(greedy(*learner_states(x, codec)[1:])) for x in (steps, rounded))
    if (share := float(((exact - found).abs().amax(-1) > NOTICED).float().mean())) > NOTICED:
        warnings.warn(
            f"float32 blurs these readings, which changes {share:.0%} of the actions on the run's own steps. "
            "Export as .pt2, or train on readings with their large offset taken away.",
            stacklevel=4,
        )
