"""Saving a policy in the format that a file's name asks for."""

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
