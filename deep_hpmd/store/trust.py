"""Whether the modules that a run's config names may be imported, and its FMU loaded. Either runs code.

A user's own runs are signed with a key of that user's, so they can be moved and copied, and stay trusted.

A config can name a module for the environment, a wrapper, a part, `reward` or `controller`. Resuming,
`Agent.open` and the commands import one only in these cases, of which the first three cover an FMU too:

- The run is signed with the key in `~/.local/state/deep-hpmd/key`, or under `XDG_STATE_HOME`. A name that is
  edited in afterwards is not signed.
- The user gives `--trust` or `trust=true`. Resuming then signs the run.
- The user gives the setting again, as in `resume=RUN env.id=my_module:MyEnv-v0`.
- It is an installed plug-in of Gymnasium: `ale_py`, `gym_electric_motor`, `gymnasium_robotics`,
  `highway_env`, `minatar.gym`, `minigrid`, `miniworld`, `popgym` or `shimmy`.
- The user's program has imported it already. That counts for an id or a class, and not for a function.
"""

import hmac
import json
import os
import secrets
import sys
from collections.abc import Collection, Mapping
from contextlib import suppress
from importlib.util import find_spec
from operator import attrgetter
from pathlib import Path

from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import FIELDS
from deep_hpmd.envs.settings import is_fmu
from deep_hpmd.errors import UserError
from deep_hpmd.store.folder import RunFolder

SIGNATURE = "signature.txt"
FUNCTIONS = [key for key, field in FIELDS.items() if "function" in field.metadata]
KEYS = ["env.id", "env.wrappers", *(key for key in FIELDS if "own" in FIELDS[key].metadata), *FUNCTIONS]
PLUG_INS = (
    *("ale_py", "deep_hpmd.envs.finite", "gym_electric_motor", "gymnasium.wrappers", "gymnasium_robotics"),
    *("highway_env", "minatar.gym", "minigrid", "miniworld", "popgym", "shimmy"),
)


def sign(folder: RunFolder, config: Config) -> None:
    """Mark what `config` names as this user's choice. Without a home to write to, it is asked again."""
    if names := _names(config):
        with suppress(OSError, RuntimeError):
            (folder.path / SIGNATURE).write_text(_signature(names, _key(create=True)) + "\n")


def check(folder: RunFolder, config: Config, needed: Collection[str], remedy: str) -> None:
    """Refuse a module that somebody else chose for one of the `needed` settings."""
    names = _names(config)
    risky = [(key, x) for key in names if key in needed for x in names[key] if not _is_harmless(key, x)]
    if risky and not _is_signed(folder, names):
        key, name = risky[0]
        danger = "An FMU is a program" if is_fmu(name) else "Importing a module runs its code"
        raise UserError(
            f"{folder.path} names `{name}` in {key}, and is not known to be your own run. {danger}.\n"
            f"If you trust {', '.join(sorted({_module(x) for _, x in risky}))}, {remedy}."
        )


def _names(config: Config) -> dict[str, list[str]]:
    """Each `module:name` and FMU in `config`, by its setting."""
    names: dict[str, list[str]] = {}
    for key in KEYS:
        value = attrgetter(key)(config)
        for entry in value if isinstance(value, list) else [value]:
            name = entry.get("name") if isinstance(entry, Mapping) else entry
            is_table = key == "env.id" and str(name).lower().endswith(".npz")
            if isinstance(name, str) and (":" in name or is_fmu(name)) and not is_table:
                names.setdefault(key, []).append(name)
    return names


def _module(name: str) -> str:
    return name if is_fmu(name) else name.rpartition(":")[0]


def _is_harmless(key: str, name: str) -> bool:
    """A class is checked for its kind before it is called. A function, such as `pickle:loads`, cannot be."""
    module = _module(name)
    known = module in sys.modules or (module in PLUG_INS and find_spec(module.partition(".")[0]) is not None)
    return known and key not in FUNCTIONS and not is_fmu(name)


def _is_signed(folder: RunFolder, names: dict[str, list[str]]) -> bool:
    with suppress(OSError, RuntimeError):
        return (folder.path / SIGNATURE).read_bytes().strip() == _signature(names, _key()).encode()
    return False


def _signature(names: dict[str, list[str]], key: bytes) -> str:
    return hmac.new(key, json.dumps(names, sort_keys=True).encode(), "sha256").hexdigest()


def _key(create: bool = False) -> bytes:
    path = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state", "deep-hpmd", "key")
    if create and not path.exists():
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        (draft := path.with_name(secrets.token_hex(8))).write_bytes(secrets.token_bytes(32))
        with suppress(FileExistsError):  # of jobs that start together, the first decides
            os.link(draft, path)
        draft.unlink()
    return path.read_bytes()
