"""Videos of episodes, on a machine that may have no screen."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from deep_hpmd.errors import UserError

INSTALL = "Install the extra: pip install 'deep-hpmd[video]'."
# A palette for each frame, so that none is held in memory. Viewers slow down GIFs of over 50 frames/s.
GIF = "fps=min(source_fps\\,50),split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1"
TRY_OPENGL = "import mujoco; mujoco.Renderer(mujoco.MjModel.from_xml_string('<mujoco/>'), 8, 8).close()"


def prepare_rendering(env: gymnasium.Env, name: str) -> None:
    """Refuse what cannot be filmed, and choose drivers that need no screen."""
    if "rgb_array" not in env.metadata.get("render_modes", ()):
        raise UserError(f"{name} cannot render: its render_modes lack `rgb_array`. Leave out --video.")
    if not find_spec("imageio_ffmpeg"):
        raise UserError(f"A video needs imageio-ffmpeg. {INSTALL}")
    for variable in ("SDL_VIDEODRIVER", "SDL_AUDIODRIVER"):
        os.environ.setdefault(variable, "dummy")
    if type(getattr(env.unwrapped, "data", None)).__name__ == "MjData" and sys.platform == "linux":
        os.environ["MUJOCO_GL"] = _opengl()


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


class Recorder(gymnasium.Wrapper):
    """Streams a frame to ffmpeg after each reset and step. The file is whole after `close`."""

    def __init__(self, env: gymnasium.Env, path: Path) -> None:
        super().__init__(env)
        self.path = path.absolute()  # or ffmpeg reads a colon in the name as a protocol
        self.writer: Any = None

    def reset(self, **arguments: Any) -> Any:
        return self._filmed(self.env.reset(**arguments))

    def step(self, action: Any) -> Any:
        return self._filmed(self.env.step(action))

    def close(self) -> None:
        if self.writer:
            self.writer.close()
        super().close()

    def _filmed(self, result: Any) -> Any:
        from imageio_ffmpeg import write_frames

        try:
            frame = np.asarray(self.env.render())
        except gymnasium.error.DependencyNotInstalled as error:
            raise UserError(f"Rendering needs a package: {error}\n{INSTALL}") from None
        if frame.shape[2:] != (3,) or frame.dtype != np.uint8:
            raise UserError(f"`render` gave {frame.dtype} {frame.shape}. Return uint8 [height, width, 3].")
        if self.writer is None:
            gif = {
                "codec": "gif",
                "pix_fmt_out": "pal8",
                "macro_block_size": 1,
                "output_params": ["-vf", GIF],
            }
            kind = gif if self.path.suffix.lower() == ".gif" else {"macro_block_size": 2}
            fps = self.metadata.get("render_fps") or 30
            self.writer = write_frames(
                self.path, frame.shape[1::-1], fps=fps, ffmpeg_log_level="error", **kind
            )
            self.writer.send(None)
        self.writer.send(frame.tobytes())
        return result
