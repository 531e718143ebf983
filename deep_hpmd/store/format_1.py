"""Format 1, whose checkpoint held replay and had no journal beside it. Its critics are read as they are."""

from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from deep_hpmd.config.schema import Config
from deep_hpmd.data.journal import JournalWriter, Step
from deep_hpmd.envs.spaces.codec import Codec
from deep_hpmd.errors import UserError, reading
from deep_hpmd.store.checkpoint import unpack_tree
from deep_hpmd.store.folder import CHECKPOINT, JOURNAL, RunFolder
from deep_hpmd.store.reading import FORMAT_VERSION


def steps(folder: RunFolder, codec: Codec) -> Iterator[Step]:
    """The steps that the checkpoint's replay holds, oldest first."""
    return _steps(_tree(folder), codec, folder.config().env.copies)


def migrate(folder: RunFolder, codec: Codec) -> None:
    """Bring a folder to format 2, unless it is there.

    The old checkpoint is replaced last, and in one step. Until then the folder reads as format 1, and a
    migration that was cut short is simply done again.
    """
    checkpoint, task = folder.checkpoint(), folder.task()
    if checkpoint is None and task["format_version"] < FORMAT_VERSION:
        if any(row["env_steps"] for row in folder.history()):
            raise UserError(
                f"{folder.path / CHECKPOINT} is missing, and held this run's steps. Restore it from a copy."
            )
        folder.write_task(task)
    if checkpoint is None or not checkpoint.format_1:
        return
    tree, records, forgotten = _tree(folder), 0, 0
    state = _carried(tree["learner"], folder.config())
    if gather := tree["learner"]["gather"]:
        (folder.path / JOURNAL).unlink(missing_ok=True)
        with closing(JournalWriter(folder.path / JOURNAL, codec.spec)) as journal:
            for step in _steps(tree, codec, folder.config().env.copies):
                journal.append(step)
            records, forgotten = journal.sync(), gather["collector"]["steps"] - journal.own
    folder.write_task(task | {"forgotten_steps": forgotten})
    carried = {name: tree[name] for name in ("monitor", "calls", "seconds")}
    folder.save_checkpoint(carried | {"learner": state}, checkpoint.iteration, records)


def _carried(learner: dict[str, Any], config: Config) -> dict[str, Any]:
    """The states that carry over. The learned model and the leaf start afresh, from the journal."""
    state = {name: learner[name] for name in ("lookahead", "critic", "policy")}
    if config.model.name != "learned":
        state["refit"] = learner["refit"]
    networks = {"critic": config.critic.name == "neural", "policy": config.policy.name == "distilled"}
    for name in filter(networks.get, networks):
        weights = {key: parts["weight"] for key, parts in state[name]["trainer"].items()}
        inputs = state[name]["inputs"] | {"extremes": None}
        state[name] = state[name] | {"trainer": {"weights": weights}, "inputs": inputs}
    return state


def _tree(folder: RunFolder) -> dict[str, Any]:
    with reading(folder.path / CHECKPOINT):
        return unpack_tree((folder.path / CHECKPOINT).read_bytes(), checked=False)[0]


def _steps(tree: dict[str, Any], codec: Codec, copies: int) -> Iterator[Step]:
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
        legal, next_legal = (ring[name][row] if name in ring else None for name in ("legal", "next_legal"))
        terminated, last = bool(ring["terminated"][row]), bool(ring["last"][row])
        action, reward = codec.taken(codec.decode(ring["actions"][row])), float(ring["rewards"][row])
        before, after = ring["observations"][row], ring["next_observations"][row]
        truncated = last and not terminated
        yield Step(before, legal, action, reward, after, next_legal, terminated, truncated, episode, copy)
        taken[copy] += 1
        if last:  # which copy took a step was not kept, so the episodes are dealt out evenly
            episode, copy = episode + 1, min(range(copies), key=taken.__getitem__)
