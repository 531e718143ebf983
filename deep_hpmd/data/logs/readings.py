"""From a table's cells to a float for each row and column, with NaN where a reading is missing."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from deep_hpmd.data.logs.cells import ABSENT, NUMBERS, POINT, TIMES, Spelling
from deep_hpmd.data.logs.columns import Columns
from deep_hpmd.data.logs.spaces import check_choices
from deep_hpmd.data.logs.table import Batch, Table, fold

LARGEST = float(np.finfo(np.float32).max)
Labels = list[list[float | str] | None]  # for each action that is stored as an index, what the indices mean


@dataclass(frozen=True)
class Readings:
    numbers: dict[str, np.ndarray]  # float32, by name
    actions: list[np.ndarray]
    labels: Labels
    episode: np.ndarray | None
    time: np.ndarray | None


def read_cells(table: Table, columns: Columns) -> Readings:
    spelling = _settle(table, columns.numeric, NUMBERS, columns)
    clock = _settle(table, [columns.time], TIMES, columns) if columns.time else POINT
    named = [*(columns.actions if columns.discrete else ()), *([columns.episode] if columns.episode else ())]
    seen: dict[str, dict[str, int]] = {name: {} for name in named}
    numbers = {name: np.empty(table.rows, np.float32) for name in columns.numeric}
    codes = {name: np.empty(table.rows) for name in named}
    time, end = np.empty(table.rows if columns.time else 0), 0
    for batch in table.batches():
        start, end = end, end + len(batch.cells[columns.actions[0]])
        for name in numbers:
            numbers[name][start:end] = _checked(batch, name, spelling(batch.cells[name]), columns)
        for name in codes:
            codes[name][start:end] = _codes(batch.cells[name], seen[name])
            if name in columns.actions:
                check_choices(len(seen[name]))
        if columns.time:
            time[start:end] = _checked(batch, columns.time, clock(batch.cells[columns.time]), columns)
    pa.default_memory_pool().release_unused()
    actions = [
        _choices(codes[name][:end], list(seen[name])) if columns.discrete else (numbers[name][:end], None)
        for name in columns.actions
    ]
    return Readings(
        {name: values[:end] for name, values in numbers.items()},
        [values for values, _ in actions],
        [labels for _, labels in actions],
        codes[columns.episode][:end] if columns.episode else None,
        time[:end] if columns.time else None,
    )


def _settle(table: Table, names: Sequence[str], spellings: Sequence[Spelling], columns: Columns) -> Spelling:
    """The spelling that fits these columns best. It reads on only while several fit."""
    ambiguity, shift = None, None
    for batch in table.batches():
        readings = {read: np.array([read(batch.cells[name]) for name in names]) for read in spellings}
        faults = {read: np.isinf(values).sum() for read, values in readings.items()}
        spellings = [read for read in spellings if faults[read] == min(faults.values())]
        if len(spellings) == 1 or faults[spellings[0]]:
            return spellings[0]
        difference = readings[spellings[0]] - readings[spellings[1]]
        if spellings[0] not in NUMBERS and not np.isnan(difference).all():
            # Within one day, it makes no difference to the steps which number is the month.
            shift = difference[~np.isnan(difference)][0] if shift is None else shift
            difference = np.round(difference - shift)
        for column, row in np.argwhere(np.abs(difference) > 0)[:1]:
            name, cell = names[column], str(batch.cells[names[column]][row])
            if not ambiguity and spellings[0] not in NUMBERS:
                ambiguity = batch.refusal(
                    name, row, "may have the day or the month first.\nWrite it as 2024-01-31."
                )
            elif not ambiguity and ("," in cell or table.semicolons):
                fault = "may have three decimals or a thousands mark."
                ambiguity = batch.refusal(
                    name, row, f"{fault}\nSave it with four decimals, or no thousands marks."
                )
    if ambiguity:
        raise ambiguity
    return spellings[0]


def _checked(batch: Batch, name: str, values: np.ndarray, columns: Columns) -> np.ndarray:
    bad, fault = np.abs(values) > LARGEST, "is not a finite number, written like the others."
    remedy = "Correct it, or empty it if the reading is missing."
    if name == columns.terminated:
        other = np.isfinite(values) & ~np.isin(values, (0, 1))  # it also makes the words unreadable
        bad, fault = other if other.any() else bad, "is not 0, 1, true or false."
    elif name == columns.time:
        fault = "is not a number or a time such as 2024-01-31 08:00:00, written like the others."
    elif name in columns.actions:
        remedy = "Correct it, or set data.discrete=true if the actions are choices."
    if bad.any():
        raise batch.refusal(name, int(bad.argmax()), f"{fault}\n{remedy}")
    return values


def _codes(cells: pa.Array, seen: dict[str, int]) -> np.ndarray:
    """Number the texts in the order in which they first appear."""
    coded = cells.cast(pa.string()).fill_null("").dictionary_encode()
    texts = [unicodedata.normalize("NFKC", text).strip() for text in coded.dictionary.to_pylist()]
    codes = [np.nan if text.lower() in ABSENT else seen.setdefault(text, len(seen)) for text in texts]
    return np.array(codes, float)[coded.indices.to_numpy()]


def _choices(codes: np.ndarray, texts: list[str]) -> tuple[np.ndarray, list[float | str] | None]:
    """Whole numbers stay as they are, to agree with an environment's. Others are numbered in order."""
    as_numbers = (read(pa.array(texts, pa.string())) for read in NUMBERS)
    as_words = np.array([fold(text).rstrip(".") for text in texts])
    meanings = next((x for x in as_numbers if not np.isinf(x).any()), as_words)
    values, labels = meanings, None
    if meanings.dtype.kind != "f" or (meanings % 1 > 0).any():
        labels = sorted({x for x in meanings.tolist() if x == x})  # NaN is no choice
        index = {label: i for i, label in enumerate(labels)}
        values = np.array([index.get(x, np.nan) for x in meanings.tolist()])
    return np.append(values, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)], labels
