"""The `deep-hpmd` command. --help answers before torch is imported."""

import sys
from contextlib import suppress
from dataclasses import MISSING, is_dataclass

from deep_hpmd.commands.train import train
from deep_hpmd.config.resolve import env_presets
from deep_hpmd.config.values import FIELDS
from deep_hpmd.errors import UserError
from deep_hpmd.runs.interrupt import Interrupted

COMMANDS = {"train": train}
USAGE = """\
Policy mirror descent with lookahead.

usage: deep-hpmd train [-m] [key=value ...]     (or: python train.py ...)

  env=pendulum h=5 seed=1                 a preset
  env.id=my_module:MyEnv-v0 steps=20000   any Gymnasium environment
  config=FILE                             settings from YAML; a run's config.yaml repeats that run
  resume=RUN                              go on from a checkpoint, optionally with a larger budget
  -m h=1,3,5 seed=0,1,2                   a sweep, under hydra.sweep.dir=FOLDER if that is given
"""


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if not arguments or {"-h", "--help"} & set(arguments):
        with suppress(BrokenPipeError):  # as in `--help | head`
            print(_help())
        return 0
    command, *arguments = arguments
    try:
        if command not in COMMANDS:
            raise UserError(f"There is no command `{command}`. Start with one of: {', '.join(COMMANDS)}.")
        COMMANDS[command](arguments)
    except UserError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except Interrupted as interruption:
        print(f"\n{interruption}", file=sys.stderr)
        return 128 + interruption.signal
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return 130
    return 0


def _help() -> str:
    lines = [USAGE, f"methods: {', '.join(FIELDS['method'].metadata['choices'])}"]
    lines += [
        f"presets: {', '.join(env_presets())}",
        "",
        "settings, with the defaults that presets start from:",
    ]
    for key, field in FIELDS.items():
        doc, choices = field.metadata["doc"], field.metadata.get("choices")
        if is_dataclass(field.type):
            lines += ["", f"{key}: {doc}"]
        else:
            default = field.default_factory() if field.default_factory is not MISSING else field.default
            shown = f"{key}={'null' if default is None else str(default).lower()}"
            lines.append(f"  {shown:<27} {doc}" + (f" One of {', '.join(choices)}." if choices else ""))
    return "\n".join(lines)
