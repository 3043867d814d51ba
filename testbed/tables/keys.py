"""Which columns name the sensor, in a file with a row per sensor and time.

Names are only hints. A key shows in the file's structure, in one of three ways: it tells apart the rows
that share a time; the time starts again where it changes; or its values take turns.
"""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.errors import RecordingError
from testbed.tables.cells import NUMERIC, Kind
from testbed.tables.clock import Clock
from testbed.tables.remarks import Remarks
from testbed.tables.table import Column, Table, name_key

MOST_CANDIDATES, MOST_KEY_COLUMNS = 8, 4
SAMPLE_ROWS = 30_000
_LONG_RUNS, _LONG_RUN_ROWS, _SHORT_RUN_ROWS = 5, 3_000, 50

_ID_NAME = re.compile(
    r"(?:sensor|mote|node|device|station|channel|tag|probe|meter|variable|metric|signal)(?:id|name|no)?|id|name"
)
_LIKELY_NAME = re.compile(
    r"(?:topic|entity|host|site|location|room|zone|source|field|measurement|parameter|param|quantity|key|type"
    r"|series|item|point|address|addr|mac|serial|deveui|dev|logger|machine|asset|ch)(?:id|name|no|code)?"
)
_NUMBERED_NAME = re.compile(
    r"(?:.*(?:[\W_](?i:id|no|nr)|[a-z]I[dD])|(?i:(?:sensor|mote|node|device|station)id))"
)
_NO_KEY_NAME = re.compile(r"run|trial|lap|session|batch|experiment|status|quality|flags?|.*cd")
_VALUE_NAME = re.compile(r"value|val|v|state|reading|payload|data|result|measurement")


def sensor_id(cell: str) -> str:
    """Spreadsheets and pandas turn mote 1 into 1.0."""
    return cell[:-2] if cell.endswith((".0", ",0")) and cell[:-2].isdigit() else cell


def id_key(cell: str) -> str:
    """What the spellings of one id have in common."""
    return " ".join(unicodedata.normalize("NFKC", sensor_id(cell)).casefold().split()).rstrip(".")


def holds_categories(column: Column) -> bool:
    whole = all(sensor_id(cell).lstrip("-").isdigit() for cell in column.sample if cell[-1:].isdigit())
    return column.kind is Kind.WORD or whole


def holds_ids(column: Column) -> bool:
    """Whether a column of numbers is called an id, and has several."""
    is_named = column.kind is Kind.NUMBER and _NUMBERED_NAME.fullmatch(column.name)
    return bool(is_named) and holds_categories(column) and len(set(column.sample) - {""}) > 1


def plainly_ids(columns: Sequence[Column]) -> list[int]:
    """Enough to stop a file without times from being read as one sensor's, with several mixed in."""

    def is_plain(column: Column) -> bool:
        key, cells = name_key(column.name), list(filter(None, column.sample))
        if not 2 <= (count := len(set(cells))) <= len(column.sample) / 2:
            return False
        if _ID_NAME.fullmatch(key) and (column.kind is Kind.WORD or key.endswith("id")):
            return True
        is_likely = holds_ids(column) or (column.kind is Kind.WORD and _LIKELY_NAME.fullmatch(key))
        return bool(is_likely) and cells[count:] == cells[:-count]

    return [at for at, column in enumerate(columns) if _rank(column) < 3 and is_plain(column)][:1]


def find_key(table: Table, clock: Clock, free: Sequence[int], remarks: Remarks, *, live: bool) -> list[int]:
    """The key among the `free` columns, or none if a row is a whole slot."""
    columns = table.columns
    measured = [at for at in free if columns[at].kind in NUMERIC]
    candidates = [
        at for at in free if measured not in ([], [at]) and _could_be_key(columns, at, clock.sample)
    ]
    candidates = sorted(candidates, key=lambda at: _rank(columns[at]))[:MOST_CANDIDATES]
    if not candidates:
        return []
    sample = _Sample.of(table, clock, candidates, measured[:MOST_CANDIDATES], live=live)
    varying = [at for at in candidates if sample.codes[at].any()]
    key = _sharing_times(sample, varying, columns)
    for at in varying:
        if at not in key and {*measured} - {*key, at} and _divides(sample, key, at, columns, remarks):
            key.append(at)
    if live and not key:  # perhaps only one sensor has reported so far
        return [at for at in candidates if _rank(columns[at]) == 0 and at not in varying][:1]
    return sorted(key)


def _rank(column: Column) -> int:
    """How much a column looks like a key: 0 for most, 3 for numbers with nothing in their name."""
    key = name_key(column.name)
    if _ID_NAME.fullmatch(key):
        return 0
    if _LIKELY_NAME.fullmatch(key) or _NUMBERED_NAME.fullmatch(column.name):
        return 1
    return 2 if column.kind is Kind.WORD else 3


def _could_be_key(columns: Sequence[Column], at: int, times: Floats) -> bool:
    column = columns[at]
    if column.kind is Kind.WORD:
        return True
    if column.kind is not Kind.NUMBER or _NO_KEY_NAME.fullmatch(name_key(column.name)):
        return False
    if _rank(column) < 3:
        return holds_categories(column)
    if len(columns) > 20 or not holds_categories(column):
        return False
    # Most whole numbers are readings, and the first rows show it without another pass over the file.
    codes, rows = _codes(column.sample), np.arange(len(column.sample), dtype=float)
    is_slow = np.count_nonzero(np.diff(codes)) == codes.max(initial=0) <= len(codes) / 5
    return is_slow or len(np.unique(times)) <= 0.75 * len(times) or _take_turns(codes, rows)


def _codes(cells: Sequence[str]) -> Ints:
    """Each cell's number, in order of first appearance."""
    numbers: dict[str, int] = {}
    known = {cell: numbers.setdefault(id_key(cell), len(numbers)) for cell in dict.fromkeys(cells)}
    return np.array([known[cell] for cell in cells], np.int64)


@dataclass(frozen=True)
class _Sample:
    """The first rows; or, in a file sorted by sensor, the first rows of each run, however long those are."""

    times: Floats
    codes: dict[int, Ints]
    values: dict[int, Floats]

    @classmethod
    def of(
        cls, table: Table, clock: Clock, candidates: list[int], measured: list[int], *, live: bool
    ) -> "_Sample":
        wanted = [*candidates, *measured, *clock.columns]
        texts = (
            [list(table.columns[at].sample) for at in wanted] if live else _runs(table, wanted, candidates)
        )
        cells = dict(zip(wanted, texts, strict=True))
        times = clock.read([cells[at] for at in clock.columns])[1]
        known = ~np.isnan(times)
        numbers = {at: np.array(list(map(_leading_number, cells[at])))[known] for at in measured}
        codes = {at: _codes(np.array(cells[at], object)[known].tolist()) for at in candidates}
        return cls(times[known], codes, numbers)

    def series(self, key: Sequence[int]) -> Ints:
        """Each row's sensor, if these columns are the key."""
        found = np.zeros(len(self.times), np.int64)
        for at in key:
            found = np.unique(found * len(found) + self.codes[at], return_inverse=True)[1]
        return found

    def clashes(self, series: Ints) -> int:
        """How many rows repeat their sensor's time."""
        order = np.lexsort((self.times, series))
        return int(((np.diff(series[order]) == 0) & (np.diff(self.times[order]) == 0)).sum())


def _leading_number(cell: str) -> float:
    match = re.match(r"[-+]?\d{1,30}(?:[.,]\d+)?", cell)
    return float(match[0].replace(",", ".")) if match else np.nan


def _runs(table: Table, wanted: list[int], candidates: list[int]) -> list[list[str]]:
    samples = [_codes(table.columns[at].sample) for at in candidates]
    slow = [at for at, codes in enumerate(samples) if np.count_nonzero(np.diff(codes)) <= len(codes) / 20]
    kept: list[list[str]] = [[] for _ in wanted]
    last, runs, length = None, 0, 0
    with suppress(RecordingError):  # a bad row is reported when its turn comes
        for block in table.blocks([], wanted):
            rows = []
            states = (
                zip(*(block.texts[at] for at in slow), strict=True) if slow else [()] * len(block.numbers)
            )
            for row, state in enumerate(states):
                if state != last:
                    last, runs, length = state, runs + 1, 0
                length += 1
                if not slow or length <= (_LONG_RUN_ROWS if runs <= _LONG_RUNS else _SHORT_RUN_ROWS):
                    rows.append(row)
            for column, cells in zip(kept, block.texts, strict=True):
                column += [cells[row] for row in rows]
            if len(kept[0]) >= SAMPLE_ROWS:
                break
    return kept if kept[0] else [list(table.columns[at].sample) for at in wanted]


def _sharing_times(sample: _Sample, candidates: list[int], columns: Sequence[Column]) -> list[int]:
    """The fewest columns that tell apart the rows of each time, with words and named ones tried first."""
    rows, clashes = len(sample.times), sample.clashes(sample.series([]))
    if not clashes or clashes < rows / 4:
        return []
    likely = [at for at in candidates if _rank(columns[at]) < 3]
    for pool in (likely, candidates):
        for key in (key for size in range(MOST_KEY_COLUMNS) for key in combinations(pool, size + 1)):
            series, rank = sample.series(key), max(_rank(columns[at]) for at in key)
            count = series.max() + 1
            # A serial number would tell rows apart too, but it never recurs; a reading recurs, but seldom.
            recurs = rank == 0 or (count < rows if rank < 3 else rows >= 0.7 * count * (rows - clashes))
            if len(key) > 1:
                recurs = recurs and (count <= rows / 2 or rank < 2)
            if recurs and sample.clashes(series) <= rows / 10:
                return list(key)
    return []


def _divides(sample: _Sample, key: list[int], at: int, columns: Sequence[Column], remarks: Remarks) -> bool:
    """Whether what seems one sensor under this key is several, which this column names."""
    before, after = sample.series(key), sample.series([*key, at])
    column, rows, count = columns[at], len(before), after.max() + 1
    rank, is_word = _rank(column), column.kind is Kind.WORD
    if count == before.max() + 1 or count > rows / 2:
        return False
    if rank < 3 and sample.clashes(before) >= max(rows / 100, 20) and not sample.clashes(after):
        return True
    order = np.argsort(before, kind="stable")
    within = np.diff(before[order]) == 0
    changes, steps = (np.diff(after[order]) != 0)[within], np.diff(sample.times[order])[within]
    if _starts_again(changes, steps):
        return True
    in_runs = changes.sum() == count - before.max() - 1
    if not key and (
        (rank == 0 and (is_word or in_runs)) or (in_runs and holds_ids(column) and rows > 3 * count)
    ):
        return True
    if changes.mean() < 0.1 or _NO_KEY_NAME.fullmatch(name_key(column.name)):
        return False
    others = {other: values for other, values in sample.values.items() if other not in (*key, at)}
    explained = max((_explained(values, before, after) for values in others.values()), default=0.0)
    takes_turns = _take_turns(after, sample.times) and changes.mean() > 0.3
    is_long = len(others) == 1 and bool(_VALUE_NAME.fullmatch(name_key(columns[next(iter(others))].name)))
    signs = [takes_turns, explained > 0.5, is_long or rank < 2]
    if sum(signs) >= 2 or (takes_turns and is_word) or (not key and holds_ids(column)):
        return is_word or takes_turns or holds_ids(column)
    if is_word and (rank < 2 or (explained > 0.5 and len(others) == 1)):
        remarks.doubts.append(
            f"Column {column.name!r} may name each row's sensor. If so, give --id-column {column.name!r}."
        )
    return False


def _starts_again(changes: Mask, steps: Floats) -> bool:
    """Whether the time turns back where the id changes, and hardly anywhere else."""
    if not changes.any() or changes.mean() > 0.5:
        return False
    back = steps * (1 if np.median(steps[~changes]) >= 0 else -1) < 0
    return bool(back[changes].mean() >= 0.5 and back[~changes].mean() < 0.1)


def _take_turns(series: Ints, times: Floats) -> bool:
    """Whether each comes back at its own steady pace, as chance would not have it."""
    order = np.lexsort((times, series))
    within = np.diff(series[order]) == 0
    waits, whose = np.diff(times[order])[within], series[order][1:][within]
    if len(waits) < max(10, len(series) / 2) or np.mean(np.diff(series) != 0) < 0.3:
        return False
    ranked = waits[np.lexsort((waits, whose))]
    _, first, inverse, counts = np.unique(whose, return_index=True, return_inverse=True, return_counts=True)
    usual = ranked[first + counts // 2][inverse]
    return bool(np.mean(np.abs(waits - usual) < 0.3 * usual) >= 0.75)


def _explained(values: Floats, before: Ints, after: Ints) -> float:
    """The share of the readings' variance that goes when the sensors are told apart."""
    known = ~np.isnan(values)

    def variance(series: Ints) -> float:
        means = np.bincount(series, values[known]) / np.bincount(series).clip(min=1)
        return float(np.sum((values[known] - means[series]) ** 2))

    total = variance(before[known]) if known.any() else 0.0
    return 1 - variance(after[known]) / total if total else 0.0
