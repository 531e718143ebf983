"""Reads the examples out of the manual's pages, and runs them at a small size."""

import importlib
import itertools
import re
import runpy
import shlex
import subprocess
import tomllib
from pathlib import Path

from toys import BRIEF_CLONE, TINY

from deep_hpmd.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
FENCE = re.compile(r"^( *)(`{3,}|~{3,})([^\n]*)\n(.*?)^\1\2$", re.DOTALL | re.MULTILINE)
FILE = re.compile(r"# ([\w/]+\.(?:py|yaml))\n")  # a first line that says where to save the block
# Code in a sentence is an example if it gives one of the programs something to work on.
COMMAND = re.compile(r"(deep-hpmd \w+|python3?|pip install|make|source|sbatch|torchrun|tensorboard) .+")
SIZES = {key: value for key, value in TINY.items() if key != "h"} | BRIEF_CLONE | {"evaluation.episodes": 1}
ITERATIONS, ROUNDS = 2, 30  # of a run, and of a loop
# joblib's workers would be new interpreters, which train at full size.
FEWER = {
    "hydra/launcher=joblib": "hydra.launcher.n_jobs=1",
    "hydra/sweeper=optuna": "hydra.sweeper.n_trials=2",
}

NOT_RUN = {
    r"pip install ": "It needs the network. Its extras are checked.",
    r"make ": "CI runs the targets, and `make train` is `python train.py`. The target is checked.",
    r"python benchmarks/": "A benchmark takes minutes or hours. The script and its flags are checked.",
    r"source ": "It changes the shell.",
    r"tensorboard ": "It serves until it is stopped.",
    r"sbatch |.*=submitit_slurm ": "It needs Slurm. test_sweeps.py has submitit's local launcher.",
    r"#!/bin/bash\n#SBATCH ": "It needs Slurm. Its syntax is checked.",
    r"torchrun ": "It listens on every interface. Its training runs here on one rank.",
}


def examples(text):
    """The language and text of each example, in order. A shell block gives one for each command."""
    for number, part in enumerate(parts := FENCE.split(text)):
        if number % 5 == 0:
            assert not re.search(r"```|~~~", part), "A code block is not closed."
            assert not re.search(r"\n\n {4,}(import|from|python|deep.hpmd)\b", part), "Fence this example."
            spans = (" ".join(span.split()) for span in re.findall(r"`([^`]+)`", part))
            yield from (("bash", x) for x in spans if COMMAND.fullmatch(x) and x != "python train.py")
        elif number % 5 == 4:
            language = parts[number - 1].strip()
            if language not in ("bash", "sh") or part.startswith("#!"):
                yield language, part
            else:
                lines = (line.strip() for line in part.replace("\\\n", "").splitlines())
                yield from (("bash", line) for line in lines if line and not line.startswith("#"))


def files():
    """What the manual tells its reader to save. Other pages may use it."""
    for language, text in itertools.chain(*(examples(page.read_text()) for page in PAGES.values())):
        if language == "csv":
            yield Path("log.csv"), text
        elif named := FILE.match(text):
            yield Path(named[1]), text


def run_page(text, folder):
    """Gives the page's Python names. `folder` gives a new one for each placeholder, such as RUN."""
    names = {"range": lambda *bounds: range(*bounds)[:ROUNDS]}
    for language, example in examples(text):
        named = FILE.match(example)
        if language == "python" and named:
            importlib.import_module(Path(named[1]).stem)
        elif language == "python":
            exec(example, names)
        elif language in ("bash", "sh"):
            run_command(example, folder)
        elif language == "c":
            subprocess.run(
                ["cc", "-fsyntax-only", "-Werror", "-I.", "-xc", "-"], input=example, text=True, check=True
            )
        elif language == "yaml" and example.startswith("# configs/env/"):
            assert main(["train", f"env={Path(named[1]).stem}"]) == 0
        elif language == "yaml":
            Path("example.yaml").write_text(example)
            assert main(["train", "config=example.yaml"]) == 0, example
        else:  # data, output, and Sphinx's directives
            assert language in ("csv", "text", "{eval-rst}", "{toctree}"), f"Cannot run a {language!r} block."
    return names


def run_command(line, folder):
    if any(re.match(pattern, line) for pattern in NOT_RUN):
        return check_unrun(line, folder)
    line = re.sub(r"\b(RUN|SWEEP)\b", lambda found: folder(found[0]), line)
    words = shlex.split(re.sub(r"^python train\.py", "deep-hpmd train", line), comments=True)
    assert words[0] == "deep-hpmd", f"Cannot run `{line}`. Add a way to, or list it in NOT_RUN."
    if "env.id=plant.fmu" in words:
        runpy.run_path(ROOT / "examples/fmu_to_c/build.py")["build"]("plant.fmu")
    words += [FEWER[word] for word in words if word in FEWER]
    assert main(words[1:]) == 0, line


def check_unrun(line, folder):
    if line.startswith("#!"):
        subprocess.run(["bash", "-n"], input=line, text=True, check=True)
        return
    program, first, *rest = shlex.split(line, comments=True)
    if program == "pip":
        known = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        for extras in re.findall(r"(?:\.|deep-hpmd)\[(.*?)\]", line):
            assert set(extras.split(",")) <= set(known), line
    elif program == "make":
        assert f"\n{first}:" in (ROOT / "Makefile").read_text(), line
    elif program == "python":
        assert (ROOT / first).is_file(), line
        sources = "".join(path.read_text() for path in (ROOT / "benchmarks").rglob("*.py"))
        assert all(f'"{flag}"' in sources for flag in re.findall(r"--[\w-]+", " ".join(rest))), line
    elif program == "torchrun" and "train.py" in rest:
        run_command("python " + line[line.index("train.py") :], folder)


def shrunk(train):
    """`train` with small networks, and for `ITERATIONS`. The example's own settings are kept."""

    def small(env=None, **settings):
        sizes = {} if settings.get("resume") else SIZES
        return train(env, **sizes | {"callback": lambda row: row["iteration"] >= ITERATIONS} | settings)

    return small
