"""Policy mirror descent with lookahead (Protopapas and Barakat, NeurIPS 2024)."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from deep_hpmd.api import load, train
    from deep_hpmd.data.transitions import Transitions
    from deep_hpmd.hpmd.design import optimal_design
    from deep_hpmd.mdp.tabular import TabularMDP
    from deep_hpmd.training.agent import Agent

__all__ = ["Agent", "TabularMDP", "Transitions", "load", "optimal_design", "train"]

# Imported on first use, so that the command line can answer without loading torch.
_HOMES = {
    "Agent": "training.agent",
    "TabularMDP": "mdp.tabular",
    "Transitions": "data.transitions",
    "load": "api",
    "optimal_design": "hpmd.design",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name in ("errors", "theory"):
        return importlib.import_module(f"deep_hpmd.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'deep_hpmd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"deep_hpmd.{_HOMES[name]}"), name)
