"""The settings of where a learned model is searched, and how."""

from dataclasses import dataclass

from deep_hpmd.declare import AUTO, setting


@dataclass(frozen=True)
class ReplaySamplerSettings:
    states: int = setting(AUTO, "`replay`: states drawn in an iteration.", ge=1, auto=True)
    actions: int = setting(AUTO, "Continuous actions tried at each of those states.", ge=2, auto=True)
    most_tried: int = 18  # discrete actions, where networks generalise to the others
    start_share: float = 1 / 16  # of the states, from the beginnings of episodes
    imagined_steps: int = 6  # states in a rollout beyond replay, the real one included
    imagined_kept: int = 3  # of them, on average


@dataclass(frozen=True)
class DepthSettings:
    shallowest: int = 2
    deepest: int = 4  # deeper searches cost time in proportion, and were no better
    trusted: float = 0.85  # the least trust in a search that is deeper than the shallowest
    real_share: float = 0.5  # of a target at most. Even a poor model shows well what an action does at once.
    share: float | None = None  # of the search in a target, in the place of the trust: to see what it earns


@dataclass(frozen=True)
class GradientSettings:
    first_step: float = 0.3  # the root mean square change of a plan, in half-ranges of the action
    longest_step: float = 1.0
    nudge: float = 0.01  # for finite differences, where the model has no gradient
    inertia: float = 0.2  # the offset that it takes to change a choice
