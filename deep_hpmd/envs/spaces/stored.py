"""Gymnasium's spaces as JSON, so that a policy loads without its environment."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Space, Tuple

from deep_hpmd.envs.spaces.levels import Levels


def space_to_json(space: Any) -> dict[str, Any]:
    if isinstance(space, Dict):
        return {"kind": "Dict", "parts": [[key, space_to_json(part)] for key, part in space.spaces.items()]}
    if isinstance(space, Tuple):
        return {"kind": "Tuple", "parts": [space_to_json(part) for part in space.spaces]}
    if isinstance(space, MultiBinary):
        return {"kind": "MultiBinary", "shape": list(space.shape)}
    if isinstance(space, Discrete):
        return {"kind": "Discrete", "n": int(space.n), "start": int(space.start), "dtype": space.dtype.name}
    if isinstance(space, MultiDiscrete):
        numbers = {"nvec": space.nvec.tolist(), "start": space.start.tolist()}
        return {"kind": "MultiDiscrete", "dtype": space.dtype.name, **numbers}
    if isinstance(space, Levels):
        return {"kind": "Levels", "levels": space.levels, "shape": list(space.shape)}
    bounds = {}
    for name, bound in (("low", space.low.ravel()), ("high", space.high.ravel())):
        values = bound[:1] if (bound == bound[:1]).all() else bound
        bounds[name] = [x if math.isfinite(x) else str(x) for x in values.tolist()]  # JSON has no infinity
    return {"kind": "Box", "dtype": space.dtype.name, "shape": list(space.shape), **bounds}


def space_from_json(data: dict[str, Any]) -> Space:
    match data["kind"]:
        case "Dict":
            return Dict([(key, space_from_json(part)) for key, part in data["parts"]])
        case "Tuple":
            return Tuple(space_from_json(part) for part in data["parts"])
        case "Levels":
            return Levels(data["levels"], data["shape"])
        case "MultiBinary":
            return MultiBinary(data["shape"])
        case "Discrete":
            dtype = {} if data["dtype"] == "int64" else {"dtype": data["dtype"]}  # newer Gymnasiums only
            return Discrete(data["n"], start=data["start"], **dtype)
        case "MultiDiscrete":
            return MultiDiscrete(data["nvec"], dtype=data["dtype"], start=data["start"])
    low, high = (np.resize(np.array(data[name], data["dtype"]), data["shape"]) for name in ("low", "high"))
    return Box(low, high, dtype=data["dtype"])
