"""What the commands that read runs share."""

import argparse
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from deep_hpmd.declare import OBJECT
from deep_hpmd.errors import UserError

if TYPE_CHECKING:
    from deep_hpmd.trained.policy import TrainedPolicy
    from deep_hpmd.trained.run import Run


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}. See `{self.prog} --help`.")


def policy_parser(command: str, description: str | None) -> Parser:
    parser = Parser(f"deep-hpmd {command}", description=description)
    parser.add_argument("run", metavar="RUN", help="a run's folder, finished or not")
    parser.add_argument("--iteration", type=int, metavar="K", help="take pi_K (default: the last policy)")
    add_trust(parser)
    return parser


def add_trust(parser: Parser) -> None:
    parser.add_argument(
        "--trust", action="store_true", help="run the modules or the FMU that somebody else's run names"
    )


def stored_run(folder: str, trusted: bool, more: tuple[str, ...] = (), keys: tuple[str, ...] = ()) -> "Run":
    """With the policy's own parts, and `more`, imported by the names that its config has.

    The caller is going to import what the settings `keys` name.
    """
    from deep_hpmd.api import load
    from deep_hpmd.assembly.own import POLICY_PARTS, key_of, named
    from deep_hpmd.store import trust
    from deep_hpmd.store.upgrade.folder import open_folder

    config = (opened := open_folder(folder)).config()
    if not trusted:
        trust.check(opened, config, (*map(key_of, (*POLICY_PARTS, *more)), *keys), "add --trust")
    names = {part: named(config, part) for part in (*POLICY_PARTS, "features", *more)}
    for part, name in names.items():
        if name in ("function", OBJECT):
            raise UserError(f"This run got its {part} from Python. Use deep_hpmd.load(RUN, {part}=...).")
    return load(folder, **names)


def stored_policy(options: argparse.Namespace, *keys: str, more: tuple[str, ...] = ()) -> "TrainedPolicy":
    policy = stored_run(options.run, options.trust, more, keys).policy
    return policy if options.iteration is None else policy.at(options.iteration)


def output_file(name: str | os.PathLike[str], *suffixes: str) -> Path:
    """The path, once it is known that a file of such a kind can be written there."""
    path = Path(name).expanduser()
    if path.suffix.lower() not in suffixes:
        raise UserError(f"Cannot write {path}. Give a name that ends in {' or '.join(suffixes)}.")
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.is_dir() and os.access(path if path.exists() else f"{path.parent}/.", os.W_OK):
            return path
    raise UserError(f"Cannot write {path}. Give a file in a folder that you can write to.")
