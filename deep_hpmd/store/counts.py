"""The steps that an environment took and the journal does not hold, counted so that a kill loses none."""

import struct
import zlib
from pathlib import Path

from deep_hpmd.errors import damaged, reading, writing

KINDS = ("evaluation_steps", "retraced_steps", "failed_steps")
_NUMBERS = struct.Struct(f"<{len(KINDS)}Q")


class Counts:
    """The file is overwritten in place by one small write, which needs no free space and cannot be torn."""

    def __init__(self, path: Path) -> None:
        self.path, self.totals = path, dict.fromkeys(KINDS, 0)
        with writing(path.parent):
            path.touch()
        with reading(path):
            data = path.read_bytes()
        if data:
            self.totals = dict(zip(KINDS, _NUMBERS.unpack_from(data.ljust(_NUMBERS.size)), strict=True))
            if data != self._packed():
                raise damaged(path)
        with writing(path.parent):
            self._file = path.open("r+b", buffering=0)
        self.add(KINDS[0], 0)

    def add(self, kind: str, steps: int = 1) -> None:
        self.totals[kind] += steps
        with writing(self.path.parent):
            self._file.seek(0)
            self._file.write(self._packed())

    def close(self) -> None:
        self._file.close()

    def _packed(self) -> bytes:
        numbers = _NUMBERS.pack(*self.totals.values())
        return numbers + zlib.crc32(numbers).to_bytes(4, "little")
