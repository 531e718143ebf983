"""What a stored run means by a setting that its config.yaml lacks. These values never change.

The schema's defaults are for new runs, and may be retuned. A setting that is added to the schema is also
added to `ADDED`, with the value under which runs from before it behave as they did.
"""

from typing import Any

ADDED: dict[str, Any] = {"env.retrace": None, "evaluation.copies": None, "target_return": None}
ADDED |= {"effort": 1.0, "history": 1, "env.repeat": 1, "rank_timeout": 600.0, "stepsize.warmup": 1}
ADDED |= dict.fromkeys(("start", "controller", "reward", "data"))
ADDED |= {f"data.{key}": None for key in ("path", "reward", "episode", "terminated", "time")}
ADDED |= {f"data.{key}": [] for key in ("observations", "actions", "low", "high")} | {"data.discrete": False}

FORMAT_1: dict[str, Any] = {
    "method": "deep",
    "h": 3,
    "gamma": 0.99,
    "seed": 0,
    "steps": 20000,
    "iterations": None,
    "run_dir": None,
    "device": "auto",
    "threads": 1,
    "progress": True,
    "env": {"name": None, "id": None, "kwargs": {}, "wrappers": [], "copies": 1},
    "mirror": {"name": "kl", "kwargs": {}},
    "stepsize": {
        "name": "constant",
        "kwargs": {},
        "eta": 0.5,
        "growth": 1.1,
        "normalize": True,
        "per_state": False,
    },
    "model": {
        "name": "learned",
        "kwargs": {},
        "encoder": "auto",
        "latents": None,
        "outcomes": 8,
        "width": 128,
        "curiosity": 0.0,
        "caution": 0.1,
        "unroll": 2,
        "updates": 25,
        "batch": 128,
        "rate": 0.008,
    },
    "replay": {
        "capacity": 100000,
        "warmup": 100,
        "gather": 100,
        "explore": 0.15,
        "recency": 3.0,
        "cut": None,
        "lengthen": 0.0,
        "candidates": 1,
    },
    "sampler": {"name": "replay", "states": 512, "actions": 8, "pool": 2048, "tolerance": 0.01},
    "lookahead": {
        "name": "beam",
        "kwargs": {},
        "samples": 4,
        "width": 2,
        "simulations": 16,
        "actions": 3,
        "precision": "float32",
    },
    "leaf": {
        "name": "network",
        "rollouts": 16,
        "horizon": 40,
        "trace": 0.97,
        "states": 256,
        "width": 64,
        "updates": 30,
        "rate": 0.004,
    },
    "critic": {
        "name": "neural",
        "kwargs": {},
        "ridge": 0.0,
        "width": 64,
        "updates": 25,
        "batch": 128,
        "rate": 0.005,
        "curvature": 0.5,
    },
    "features": {"name": "auto", "order": 3},
    "policy": {"name": "on_demand", "beta": 0.92, "window": 32, "min_std": 0.25},
    "evaluation": {"every": 500, "episodes": 10, "max_steps": 5000, "theory": True},
    "checkpoint": {"seconds": 30.0, "keep": None},
}
