"""Format 1's checkpoint, which held replay and had no journal beside it."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from safetensors import safe_open

from deep_hpmd.config.schema import Config
from deep_hpmd.data.step import Step
from deep_hpmd.deep.nn.trainer import Trainer
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import reading
from deep_hpmd.store.checkpoint import Checkpoint, unpack_tree


def read_header(path: Path) -> Checkpoint | None:
    """Without its state, which is large. None if the file has another format."""
    with reading(path), safe_open(path, "numpy") as file:
        if "metrics_bytes" not in (metadata := file.metadata() or {}):
            return None
        iteration = json.loads(file.get_tensor("tree").tobytes())["tuple"][1]
        return Checkpoint({}, iteration, metrics_bytes=int(metadata["metrics_bytes"]), format_version=1)


def read_tree(path: Path) -> dict[str, Any]:
    with reading(path):
        return unpack_tree(path.read_bytes(), checked=False)[0]


def carried(tree: dict[str, Any], config: Config, gap: float | None) -> dict[str, Any]:
    """The state that carries over. A learned model and the leaf start afresh, from the journal."""
    state = {name: tree["learner"][name] for name in ("lookahead", "critic", "policy")}
    if config.model.name != "learned":
        state["model"] = tree["learner"]["refit"]
    networks = {"critic": config.critic.name == "neural", "policy": config.policy.name == "distilled"}
    for name in filter(networks.get, networks):  # with a new optimiser
        weights = {key: parts["weight"] for key, parts in state[name]["trainer"].items()}
        trainer = Trainer(name, weights, config.critic, 1).state_dict()
        state[name] = state[name] | {"trainer": trainer}
    monitor = tree["monitor"] and tree["monitor"] | {"tight": gap, "recent": {}}
    return {"learner": state, "monitor": monitor, "calls": tree["calls"], "seconds": tree["seconds"]}


def held_steps(tree: dict[str, Any], codec: Codec, copies: int) -> Iterator[Step]:
    """Those in its replay, oldest first."""
    if not tree["learner"]["gather"]:
        return
    collector = tree["learner"]["gather"]["collector"]
    ring = {name: column.numpy() for name, column in collector["replay"].items() if name != "added"}
    added, size = collector["replay"]["added"], len(ring["rewards"])
    rows = [number % size for number in range(added - size, added)]
    # The newest episode has the collector's latest number, and its seed follows from that.
    episode = max(collector["episodes"] - 1 - sum(bool(ring["last"][row]) for row in rows[:-1]), 0)
    copy, taken = 0, Counter[int]()
    for row in rows:
        terminated, last = bool(ring["terminated"][row]), bool(ring["last"][row])
        yield Step(
            observation=ring["observations"][row],
            action=codec.taken(codec.decode(ring["actions"][row])),
            reward=float(ring["rewards"][row]),
            next_observation=ring["next_observations"][row],
            terminated=terminated,
            truncated=last and not terminated,
            episode=episode,
            copy=copy,
            **{name: ring[name][row] for name in ("legal", "next_legal") if name in ring},
        )
        taken[copy] += 1
        if last:  # which copy took a step was not kept, so the episodes are dealt out evenly
            episode, copy = episode + 1, min(range(copies), key=taken.__getitem__)
