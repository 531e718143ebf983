"""What a run is trained on: the environment, its table if it has one, and the user's features."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from gymnasium import Env
from torch import Tensor

from deep_hpmd.critics.features import Features, check_count
from deep_hpmd.envs.finite import finite_mdp
from deep_hpmd.envs.make import probe
from deep_hpmd.envs.spaces import Codec
from deep_hpmd.errors import UserError, check_size
from deep_hpmd.models.base import FiniteMDP


@dataclass
class Description:
    """All that a policy needs of its task. The run folder holds everything but the user's code."""

    codec: Codec
    # `features` [S, A, d], `coordinates` [S, n] and `legal` [S, A], where the task has them
    arrays: dict[str, Tensor] = field(default_factory=dict)
    function: Features | None = None
    own: dict[str, Any] = field(default_factory=dict)  # the user's classes or objects, by the part's name


@dataclass
class Task:
    make_env: Callable[[], Env]
    env: Env
    mdp: FiniteMDP | None
    description: Description


def open_task(make_env: Callable[[], Env], env: Env, wanted: str | None, features: Any) -> Task:
    """`wanted` is the name of a linear critic's features, and `features` the user's array or function."""
    codec, mdp, arrays = probe(env), finite_mdp(env), {}
    if mdp is not None:
        states = torch.arange(mdp.n_states)
        if (legal := mdp.legal(states)) is not None:
            arrays["legal"] = legal
        elif codec.spec.masked:
            mdp = None  # the table does not know the masks, so it is not this task
    if mdp is not None:
        if wanted and (coordinates := getattr(env.unwrapped, "coordinates", None)) is not None:
            arrays["coordinates"] = coordinates
        if wanted in ("auto", "env") and hasattr(mdp, "features"):
            size = mdp.n_states * mdp.features(states[:1]).numel()
            check_size("The stored copy of the environment's features", size, "Use fewer states.")
            arrays["features"] = torch.cat([mdp.features(part) for part in states.split(2**16)])
    if wanted == "array" and features is not None:
        arrays["features"] = _numbers("The feature array", features)
    function = feature_function(features, codec) if wanted == "function" else None
    return Task(make_env, env, mdp, Description(codec, arrays, function))


def feature_function(function: Any, codec: Codec) -> Features:
    """Wrap psi(observations) -> [B, A, d] or [B, d], or psi(observation, action) -> [d]."""
    if not callable(function):
        raise UserError("This run's features are a function, which is not stored. Pass it as features=.")
    try:
        inspect.signature(function).bind(None)
        actions = None
    except TypeError:
        actions = codec.decode_each(np.arange(codec.spec.actions))

    def psi(rows: Tensor, frame: Tensor) -> Tensor:
        observations = codec.observations(rows)
        given = (
            function(observations)
            if actions is None
            else [[function(x, a) for a in actions] for x in observations]
        )
        features = _numbers("The feature function's result", given)
        if (
            features.shape[:-1] not in ((len(rows),), (len(rows), codec.spec.actions))
            or not features.isfinite().all()
        ):
            raise UserError(
                f"The feature function gave NaN, or shape {tuple(features.shape)} for {len(rows)} rows. "
                "Return [B, actions, d] from a batch, or [d] from an observation and an action."
            )
        check_count("The function's features", features.shape[-1], "Return fewer.")
        return features.to(rows.device)

    return psi


def _numbers(what: str, given: Any) -> Tensor:
    try:
        return torch.from_numpy(
            np.array(given.numpy(force=True) if isinstance(given, Tensor) else given, float)
        )
    except (TypeError, ValueError):
        raise UserError(
            f"{what} is not an array of numbers. Give one of shape [states, actions, d]."
        ) from None
