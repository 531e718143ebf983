"""The settings of an environment."""

from dataclasses import dataclass
from typing import Any

from deep_hpmd.declare import setting


def is_fmu(env_id: Any) -> bool:
    return str(env_id).lower().endswith(".fmu")


@dataclass(frozen=True)
class EnvSettings:
    name: str | None = setting(None, "A preset from configs/env; `env=NAME` sets it.")
    id: str | None = setting(None, "A Gymnasium id, `module:Id-v0`, an .fmu file, or a tabular MDP's .npz.")
    kwargs: dict[str, Any] = setting(dict, "Arguments for `gymnasium.make`, or an FMU's variables.")
    wrappers: list[Any] = setting(list, "Wrappers, innermost first: names, or `{name: ..., argument: ...}`.")
    repeat: int = setting(1, "Times that each action is applied; `steps` counts them as one.", ge=1)
    copies: int = setting(1, "Processes that step a slow environment side by side.", ge=1, le=256)
    retrace: bool | None = setting(
        None, "Resume an episode by playing its actions again; null does so in known simulators."
    )
