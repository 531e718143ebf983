"""The `deep-hpmd` command. --help answers before torch is imported."""

import os
import sys

from deep_hpmd.cli import evaluate, export, plot, train
from deep_hpmd.config.resolve import env_presets
from deep_hpmd.config.schema import Config
from deep_hpmd.config.values import FIELDS, PUBLIC, SECTIONS, as_layer
from deep_hpmd.errors import Interrupted, UserError

COMMANDS = {"train": train.train, "evaluate": evaluate.evaluate, "plot": plot.plot, "export": export.export}
MAIN_SETTINGS = (
    "effort",
    "h",
    "gamma",
    "seed",
    "steps",
    "iterations",
    "run_dir",
    "mirror.name",
    "stepsize.name",
    "model.name",
    "critic.name",
)
USAGE = """\
Policy mirror descent with lookahead.

usage: deep-hpmd COMMAND ...     (each has its own --help; train's lists every setting)

  train [-m] [key=value ...]          a run or a sweep, such as: train env=pendulum h=5
  evaluate RUN [--video FILE]         the mean and spread of a stored policy's return
  plot RUN_OR_SWEEP... --out FILE     learning curves, or with --what-if the model's predictions
  export RUN --out FILE               a policy that runs without this package, or the run's steps
"""
TRAIN_USAGE = """\
usage: deep-hpmd train [-m] [key=value ...]     (or: python train.py ...)

  env=pendulum h=5 seed=1                 a preset
  env.id=my_module:MyEnv-v0 steps=20000   any Gymnasium environment
  env.id=plant.fmu "env.kwargs={...}"     a co-simulation FMU, and which of its variables to use
  data=steps.npz                          logs, with or without an environment
  start=RUN env=pendulum                  a new run that begins with RUN's steps and policy
  config=FILE                             settings from YAML; a run's config.yaml repeats that run
  resume=RUN                              go on where it stopped, optionally with a larger budget
  resume=RUN trust=true                   the same for somebody else's run, importing the modules it names
  -m h=1,3,5 seed=0,1,2                   a sweep, under hydra.sweep.dir=FOLDER if that is given
"""


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        _run(*arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        if not _reader_left():  # the pipe was the environment's own
            raise
        return 141  # as if by SIGPIPE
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


def _run(command: str = "--help", *arguments: str) -> None:
    if command in ("-h", "--help"):
        print(_help(USAGE, MAIN_SETTINGS))
    elif command not in COMMANDS:
        raise UserError(f"There is no command `{command}`. Start with one of: {', '.join(COMMANDS)}.")
    elif command == "train" and {"-h", "--help"} & set(arguments):
        print(_help(TRAIN_USAGE, tuple(PUBLIC)))
    else:
        COMMANDS[command](list(arguments))


def _reader_left() -> bool:
    """Whether the output went to something like `head`. If so, what is still buffered is dropped."""
    try:
        print(flush=True)
    except BrokenPipeError:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return True
    return False


def _help(usage: str, keys: tuple[str, ...]) -> str:
    lines = [usage, f"methods: {', '.join(FIELDS['method'].metadata['choices'])}"]
    lines += [
        f"presets: {', '.join(env_presets())}",
        "",
        "settings, with the defaults of method=deep:",
    ]
    defaults, section = as_layer(Config()), ""
    for key in keys:
        facts, own = FIELDS[key].metadata, key.rpartition(".")[0]
        if own != section and keys is not MAIN_SETTINGS:
            lines += ["", f"{own}: {SECTIONS[own].metadata['doc']}"]
        section, choices = own, facts.get("choices")
        shown = f"{key}={'null' if defaults[key] is None else str(defaults[key]).lower()}"
        choices = choices and (*choices, *["module:Class"] * ("own" in facts))
        lines.append(f"  {shown:<27} {facts['doc']}" + (f" One of {', '.join(choices)}." if choices else ""))
    return "\n".join(lines)
