"""Saving a policy in the format that a file's name asks for.

A .pt2 file runs on the CPU. It takes, in this order:

- Observations [B, ...] of the space's dtype, for any B from 1, with images as the environment gives them. A
  `Dict` or `Tuple` is a dict or tuple of such tensors, in the space's order.
- With memory, the state [B, S] of `predict`: float32 with an image, and else float64. Zeros begin an episode.
- Masks [B, A] over the joint actions, if the environment gives them beside its observations. A finite MDP's
  are built in.

It gives the environment's own actions [B, ...], nested as their space is, and with memory the next state. An
on-demand policy with `policy.window=null` can hold a step for every iteration, so a long run exports slowly.

An ONNX file has the inputs `observations`, `state` and `action_masks`, and the outputs `actions` and
`next_state`. Nested parts are separate, such as `observations.position` and `observations.0`. The batch size
is free, and the shape of `state` gives S.

No export holds a path. Two JSON lists, `observations` and `actions`, name its quantities: the columns of a
table, the variables of an FMU, or else dotted paths and indices. An array of several axes has one name.
`torch.export.load(file, extra_files=names)` fills `names = {"observations": "", "actions": ""}`. ONNX has
them in `session.get_modelmeta().custom_metadata_map`, and C in its header's comment.
"""

import json
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from deep_hpmd.assembly.task import TaskInfo
from deep_hpmd.config.schema import Config
from deep_hpmd.errors import UserError
from deep_hpmd.store.folder import RunFolder
from deep_hpmd.system import replacing
from deep_hpmd.trained.formats.program import Greedy, as_pt2, trace
from deep_hpmd.trained.formats.quantities import Names, paths
from deep_hpmd.trained.formats.single import warn_of_rounding


def saver(folder: RunFolder, task: TaskInfo, config: Config, path: Path) -> Callable[[Greedy], None]:
    """What writes a policy of this run. What the format cannot cover is refused here, before any work."""
    if task.function:
        raise UserError("A feature function cannot be exported. Train with an array or built-in features.")
    kind, columns = path.suffix.lower(), folder.task().get("columns", {})
    names = Names(
        list(task.columns), list(columns.get("actions") or config.data.actions), columns.get("labels", {})
    )
    if kind == ".onnx":
        from deep_hpmd.trained.formats.onnx import as_onnx
    elif kind == ".c":
        from deep_hpmd.trained.formats.c_files import as_c, check_c

        check_c(task, config, path)

    def files(greedy: Greedy) -> dict[Path, bytes]:
        if kind == ".c":
            return as_c(greedy, task, config, names, path)
        program, metadata = trace(greedy, task), _metadata(task, names)
        return {path: as_onnx(program, task, metadata) if kind == ".onnx" else as_pt2(program, metadata)}

    def save(greedy: Greedy) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No complete tensor|Dynamo detected a call to a `functools")
            contents = files(greedy)
        if kind in (".c", ".onnx"):
            warn_of_rounding(greedy, task, folder)
        with ExitStack() as drafts:  # none takes its name until all are written
            for name, data in contents.items():
                drafts.enter_context(replacing(name)).write_bytes(data)

    return save


def _metadata(task: TaskInfo, names: Names) -> dict[str, str]:
    listed = {
        "observations": names.observations or paths(task.codec.blank_observations(1)),
        "actions": names.actions or paths(task.codec.blank_actions(1)),
    }
    return {key: json.dumps(value, ensure_ascii=False) for key, value in listed.items()}
