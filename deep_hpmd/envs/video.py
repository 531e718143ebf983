"""Videos of episodes, on a machine that may have no screen."""

import errno
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from deep_hpmd.errors import UserError
from deep_hpmd.system import replacing, variables_set

INSTALL = "Run: pip install imageio imageio-ffmpeg pygame-ce"
GIF_RATE = 50  # frames a second, above which viewers slow a GIF down
TRY_OPENGL = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>'), 8, 8).close()"


def choose_drivers(env: gymnasium.Env, name: str) -> dict[str, str]:
    """Refuse what cannot be filmed, and give the environment variables for drivers that need no screen."""
    if "rgb_array" not in env.metadata.get("render_modes", ()):
        raise UserError(f"{name} cannot render: its render_modes lack `rgb_array`. Leave out --video.")
    if not all(map(find_spec, ("imageio", "imageio_ffmpeg"))):
        raise UserError(f"A video needs imageio and imageio-ffmpeg. {INSTALL}")
    drivers = {key: os.environ.get(key, "dummy") for key in ("SDL_VIDEODRIVER", "SDL_AUDIODRIVER")}
    if type(getattr(env.unwrapped, "data", None)).__name__ == "MjData" and sys.platform == "linux":
        drivers["MUJOCO_GL"] = _opengl()
    return drivers


def _opengl() -> str:
    """Each backend is tried in a process of its own: a failure can abort it, and rules out the others."""
    chosen = os.environ.get("MUJOCO_GL")
    backends = [chosen] if chosen else ["egl", "osmesa", "glfw"]
    for backend in backends:
        variables = os.environ | {"MUJOCO_GL": backend}
        if not subprocess.run(
            [sys.executable, "-c", TRY_OPENGL], env=variables, capture_output=True
        ).returncode:
            return backend
    raise UserError(
        f"MuJoCo cannot render with MUJOCO_GL={' or '.join(backends)}. "
        "Install OSMesa (apt-get install libosmesa6), and leave MUJOCO_GL unset."
    )


@contextmanager
def filmed(make_env: Callable[[], gymnasium.Env], path: Path, drivers: dict[str, str]) -> Iterator[Any]:
    """An environment whose resets and steps are the frames of `path`, an .mp4 or .gif file."""
    import imageio.v2
    import imageio.v3

    with variables_set(drivers), make_env() as env, replacing(path) as draft:
        rate = env.metadata.get("render_fps") or 30
        if path.suffix.lower() == ".gif":
            frames: list[np.ndarray] = []
            yield _Recorder(env, frames.append)
            every = math.ceil(rate / GIF_RATE)
            timing: dict[str, Any] = {"duration": 1000 * every / rate, "loop": 0}
            draft.write_bytes(imageio.v3.imwrite("<bytes>", frames[::every], extension=".gif", **timing))
            return
        with imageio.v2.get_writer(draft, fps=rate, macro_block_size=2, ffmpeg_log_level="quiet") as writer:
            yield _Recorder(env, writer.append_data)
        try:  # ffmpeg's faults are not passed on, but a file that was cut short lacks its index
            imageio.v2.get_reader(draft).close()
        except OSError:
            raise OSError(errno.ENOSPC, "ffmpeg did not finish") from None


class _Recorder(gymnasium.Wrapper):
    def __init__(self, env: gymnasium.Env, keep: Callable[[np.ndarray], None]) -> None:
        super().__init__(env)
        self.keep = keep

    def reset(self, **arguments: Any) -> Any:
        return self._filmed(self.env.reset(**arguments))

    def step(self, action: Any) -> Any:
        return self._filmed(self.env.step(action))

    def _filmed(self, result: Any) -> Any:
        try:
            frame = np.array(self.env.render())  # a copy, since a GIF's frames are kept until its end
        except gymnasium.error.DependencyNotInstalled as error:
            raise UserError(f"Rendering needs a package: {error}\n{INSTALL}") from None
        if frame.shape[2:] != (3,) or frame.dtype != np.uint8:
            raise UserError(f"`render` gave {frame.dtype} {frame.shape}. Return uint8 [height, width, 3].")
        self.keep(frame)
        return result
