"""Changes to the user's files and process that leave nothing behind."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from deep_hpmd.durable import make_durable
from deep_hpmd.errors import UserError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A new file to write beside `path`. It takes that name once it is whole, so a fault keeps the old."""
    target = Path(os.path.realpath(path))  # a link stays a link
    draft = target.parent / f".{secrets.token_hex(8)}{path.suffix}"
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            yield path  # a pipe takes the bytes as they come, and a protected file refuses them
            return
        draft.touch()
        with suppress(OSError):
            shutil.copymode(target, draft)
        yield draft
        with draft.open("rb+") as file:  # some file systems report a full disk only now
            make_durable(file.fileno())
        draft.replace(target)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = error.strerror or str(error).partition("\n")[0]
        remedy = "Free some space, or give another path." if full else "Give another path."
        raise UserError(f"Cannot write {path} ({cause}). {remedy}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def variables_set(variables: Mapping[str, str]) -> Iterator[None]:
    """Environment variables for a library that can be told in no other way. They are put back."""
    before = {name: os.environ.get(name) for name in variables}
    try:
        os.environ.update(variables)
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
