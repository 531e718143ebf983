"""From sheets to a number for each row and quantity, with NaN where there is no reading."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from deep_hpmd.data.log_settings import DataSettings
from deep_hpmd.data.logs.numbers import EMPTY, Column, Marks, Texts, read_choices, read_flags, simple
from deep_hpmd.data.logs.sheet import Sheet, bare, place_of
from deep_hpmd.data.logs.spaces import Labels, is_among
from deep_hpmd.data.logs.times import Clock, find_times, parts_of
from deep_hpmd.errors import UserError

TAIL = 6  # rows at a sheet's end, among which totals begin


@dataclass
class Readings:
    source: str
    clock: str  # the name of the column of times
    usable: np.ndarray  # the rows that are not yet counted in `dropped`
    episode: np.ndarray  # a number for each label, or -1
    breaks: list[int]  # the rows that are known not to follow the one above
    time: np.ndarray | None = None
    dropped: Counter[str] = field(default_factory=Counter)  # rows that give no step, by reason
    values: dict[str, np.ndarray] = field(default_factory=dict)
    labels: dict[str, Labels] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def drop(self, reason: str, rows: np.ndarray) -> None:
        """A row is counted under the first reason that holds for it."""
        self.dropped[reason] += int((self.usable & rows).sum())
        self.usable &= ~rows

    def remaining(self) -> np.ndarray:
        """The usable rows. That there is none is refused."""
        if not self.usable.any():
            reasons = "; ".join(f"{count:,}: {reason}" for reason, count in (+self.dropped).items())
            raise UserError(
                f"No row of {self.source} makes a step ({reasons}). {' '.join(self.notes[:1])}\n"
                "Check the columns that were named. If they are logged at different times, give data.every."
            )
        return np.flatnonzero(self.usable)

    def note(self, name: str, unread: Counter[str]) -> None:
        if unread:
            self.notes.append(f"No reading in {name}: {_listed(unread)}.")


Series = Iterator[tuple[str, np.ndarray, np.ndarray]]  # a quantity's name, its values, and the rows it is in


class Reader:
    """Gathers the named columns of sheet after sheet."""

    def __init__(self, first: Sheet, settings: DataSettings) -> None:
        self.settings, comma = settings, settings.decimal_comma
        self.marks = Marks({} if comma is None else {".,"[comma]: f"data.decimal_comma={comma}".lower()})
        taken = [first.place_of(name) for name in settings.columns]
        self.times = find_times(first, taken) if settings.time is None else settings.times
        cells = zip(*(first.first_cells(first.place_of(name)) for name in self.times), strict=False)
        self.clock = Clock() if any(parts_of(list(map(" ".join, cells)))) else None
        numeric = [str(settings.value)] if settings.tag else settings.quantities
        self.columns = {name: Column(name, self.marks, exact=bool(settings.tag)) for name in numeric}
        if self.times and not self.clock:
            self.columns[self.times[0]] = Column(self.times[0], self.marks, exact=True)
        self.texts = {name: Texts() for name in (settings.episode, settings.tag) if name}
        self.rows, self.cut, self.european = 0, list[int](), False
        self.header = {bare(name) for name in first.header if bare(name) and not name.isdigit()}
        self.ends: dict[int, int] = {}  # where each sheet ends, and how many of its last rows have a label

    def add(self, sheet: Sheet) -> None:
        names, tail = [*self.columns, *self.texts, *self.times], list[str]()
        places = list(map(sheet.place_of, names))
        for batch in sheet.batches([*places, 0]):
            cells = dict(zip(names, batch.cells, strict=False))
            for name, column in self.columns.items():
                column.add(cells[name], batch.place)
            for name, texts in self.texts.items():
                texts.add(cells[name])
            if self.clock:
                self.clock.add([cells[name] for name in self.times])
            self.cut += [self.rows + row for row in batch.cut]
            self.rows, leading = self.rows + len(batch.cells[0]), simple(batch.cells[-1][-TAIL:]).to_pylist()
            tail = [*tail, *(x.strip()[:1] if isinstance(x, str) else "" for x in leading)][-TAIL:]
        if tail:  # words below a number, in a first column that is no quantity
            words = re.search(r"\d((,[^\W\d])+)$", ",".join(tail))
            free = 0 not in places[: len(names) - len(self.times)]
            self.ends[self.rows] = words[1].count(",") if words and free else 0
        commas = (re.fullmatch(r"-?\d+,\d+", cell) for row in sheet.sample for cell in row)
        self.european |= not self.marks.shown and (sheet.semicolons or any(commas))

    def readings(self, source: str) -> Readings:
        """All but the values."""
        if not (rows := self.rows):
            raise UserError(f"{source} has no row with as many cells as its header. Export it again.")
        settings, thousands = self.settings, self.marks.of_thousands(self.european)
        pa.default_memory_pool().release_unused()
        for column in self.columns.values():
            column.settle(thousands)
        self._check_order(source)
        episode, name = np.zeros(rows, np.int32), " and ".join(self.times)
        if settings.episode:
            texts = self.texts.pop(settings.episode)
            episode = texts.each(lambda x: -1 if x.lower() in EMPTY else texts.seen[x], np.int32)
        result = Readings(source, name, np.ones(rows, bool), episode, [*self.cut, *self.ends])
        result.dropped["a line with too few cells"] = len(self.cut)
        if not settings.tag:
            observed = [self.columns[name] for name in settings.observations]
            result.drop("a row of totals", _totals(observed, self.ends, rows))
        if self.clock:
            result.time, unread = self.clock.seconds(name, settings)
            result.note(name, unread)
        elif self.times:
            result.time = self.columns[name := self.times[0]].values
            result.note(name, self.columns[name].texts.count(result.usable))
        self.clock = None
        return result

    def _check_order(self, source: str) -> None:
        """A row with no number and two of the header's names is a header. One name may be a unit."""
        rows = np.all([np.isnan(column.values) for column in self.columns.values()], 0)
        texts = {name: column.texts for name, column in self.columns.items()} | self.texts
        for row in dict.fromkeys(zip(*(x.each(bare, object)[rows] for x in texts.values()), strict=True)):
            for name, cell in zip(texts, row, strict=True):
                if cell in self.header and cell != bare(name) and len(self.header.intersection(row)) > 1:
                    raise UserError(
                        f"{source} has a second header, with {cell!r} in the place of {name!r}.\n"
                        "Save each part as a file of its own, and give their folder."
                    )

    def series(self, readings: Readings, labels: Mapping[str, Labels]) -> Series:
        """One at a time, so that a table with a row for each reading is not held once for each."""
        settings, source = self.settings, readings.source
        # Units and repeated headers have no time and no observation, and their words are no choices.
        real = np.zeros(self.rows, bool) if readings.time is None else ~np.isnan(readings.time)
        for name in settings.quantities:
            choices = settings.discrete and name in settings.actions
            among = readings.usable & (real | (not choices))
            if settings.tag:
                tags = self.texts[settings.tag]
                among &= np.asarray(tags.codes) == place_of(name, list(tags.seen), source, "tag")
            column = self.columns[settings.value] if settings.value else self.columns.pop(name)
            texts, coded = column.texts, among & is_among(column.values, settings.missing)
            values = np.where(among & ~coded, column.values, np.nan)
            read_flags(values, texts, among, settings.missing)
            if choices:
                old = labels.get(name)
                readings.labels[name] = read_choices(name, values, texts, among, settings.missing, old)
            unread = Counter(f"{x:g}" for x in column.values[coded]) + texts.count(among & np.isnan(values))
            real |= ~np.isnan(values)
            if unread and np.isnan(values).all():
                remedy = "Give data.discrete=true for words." if name in settings.actions else "Name another."
                raise UserError(f"{source}, column {name} has no number, but {_listed(unread)}.\n{remedy}")
            if name in (settings.terminated, settings.truncated):
                for other in values[abs(values * (1 - values)) > 0][:1]:
                    raise UserError(f"{source}, column {name} holds {other:g}. Write 0, 1, true or false.")
            readings.note(name, unread)
            empty = np.isnan(column.values) & texts.each(lambda x: x.lower() in EMPTY, bool)
            yield name, values, among & ~empty


def _totals(observed: list[Column], ends: dict[int, int], rows: int) -> np.ndarray:
    """A sheet's last rows that have a label, or else one with the sums of those above."""
    totals = np.zeros(rows, bool)
    for first, end in zip([0, *ends], ends, strict=False):
        parts = [column.values[first:end] for column in observed]
        sums = all(np.isclose(np.nansum(x[:-1], dtype=float), x[-1], rtol=1e-3) for x in parts)
        chance = end - first < 4 or all((abs(x[-1]) <= 1.5 * abs(x[:-1])).any() for x in parts)
        totals[end - max(ends[end], sums and not chance) : end] = True
    return totals


def _listed(unread: Counter[str]) -> str:
    counts = [f"{text[:40]!r} ({count:,})" for text, count in unread.most_common(8)]
    return ", ".join(counts) + f" and {len(unread) - 8:,} other texts" * (len(unread) > 8)
