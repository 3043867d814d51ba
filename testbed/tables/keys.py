"""Which columns name the sensor, in a file with a row per sensor and time.

Names are only hints. A key shows in the file's structure, in one of three ways: it tells apart the rows
that share a time; the time starts again where it changes; or its values take turns.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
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
SAMPLE_ROWS = 24_000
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


def key_without_times(columns: Sequence[Column], free: Sequence[int]) -> list[int]:
    """A column that is called an id, or whose values take turns and go with different readings."""
    measured = [at for at in free if columns[at].kind in NUMERIC][: 2 * MOST_CANDIDATES]

    def is_key(at: int) -> bool:
        column, codes = columns[at], _codes(columns[at].sample)
        if not 2 <= len(set(filter(None, column.sample))) <= len(codes) / 2 or measured in ([], [at]):
            return False
        rank, is_word = _rank(column), column.kind is Kind.WORD
        if rank == 0 and (is_word or name_key(column.name).endswith("id")):
            return True
        others = (_numbers(list(columns[other].sample)) for other in measured if other != at)
        return _take_turns(codes, np.arange(len(codes), dtype=float)) and (
            rank < 2 or any(_explained(values, 0 * codes, codes) > 0.9 for values in others)
        )

    likely = [at for at in free[:50] if columns[at].kind is not Kind.EMPTY and holds_categories(columns[at])]
    return [at for at in sorted(likely, key=lambda at: _rank(columns[at]))[:MOST_CANDIDATES] if is_key(at)][
        :1
    ]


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
    # A column may show its worth only once another has been taken, or together with it.
    for size in (1, 1, 2, 3):
        for more in combinations([at for at in varying if at not in key][: None if size == 1 else 4], size):
            is_open = set(key).isdisjoint(more) and {*measured} - {*key, *more}
            if is_open and _divides(sample, key, more, columns):
                key += more
    for at in varying:
        if at not in key and _might_divide(sample, key, at, columns):
            name = columns[at].name
            remarks.doubts.append(
                f"Column {name!r} may name each row's sensor. If so, give --id-column {name!r}."
            )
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
    known = ~np.isnan(times)
    codes, times = _codes(column.sample)[known], times[known]
    changes = np.diff(codes) != 0
    if changes.sum() == codes.max(initial=0) <= len(codes) / 5 or len(np.unique(times)) <= 0.75 * len(times):
        return True
    is_even = codes.max() < len(codes) / 5 and np.bincount(codes).min() >= 0.8 * np.bincount(codes).max()
    return bool(is_even) or _starts_again(changes, np.diff(times)) or _take_turns(codes, times)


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
        numbers = {at: _numbers(cells[at])[known] for at in measured}
        codes = {at: _codes(np.array(cells[at], object)[known].tolist()) for at in candidates}
        return cls(times[known], codes, numbers)

    def series(self, key: Iterable[int]) -> Ints:
        """Each row's sensor, if these columns are the key."""
        found = np.zeros(len(self.times), np.int64)
        for at in key:
            found = np.unique(found * len(found) + self.codes[at], return_inverse=True)[1]
        return found

    def clashes(self, series: Ints) -> int:
        """How many rows repeat their sensor's time."""
        order = np.lexsort((self.times, series))
        return int(((np.diff(series[order]) == 0) & (np.diff(self.times[order]) == 0)).sum())


def _numbers(cells: list[str]) -> Floats:
    """Roughly, whatever their decimal mark or unit."""
    with suppress(ValueError):
        return np.array(cells, float).clip(-1e100, 1e100)
    matches = map(re.compile(r"[-+]?\d{1,30}(?:[.,]\d+)?").match, cells)
    return np.array([float(match[0].replace(",", ".")) if match else np.nan for match in matches])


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


def _divides(sample: _Sample, key: list[int], more: Sequence[int], columns: Sequence[Column]) -> bool:
    """Whether what seems one sensor under this key is several, which these columns name."""
    before, after = sample.series(key), sample.series([*key, *more])
    rows, count, column = len(before), after.max() + 1, columns[more[0]]
    if count > rows / 2 or any(sample.series({*key, *more} - {at}).max() + 1 == count for at in more):
        return False
    rank, is_word = max(_rank(columns[at]) for at in more), all(columns[at].kind is Kind.WORD for at in more)
    order = np.argsort(before, kind="stable")
    within = np.diff(before[order]) == 0
    changes, steps = (np.diff(after[order]) != 0)[within], np.diff(sample.times[order])[within]
    if len(more) == 1:
        clashes = sample.clashes(before) >= max(rows / 100, 20) and not sample.clashes(after)
        in_runs = changes.sum() == count - before.max() - 1
        is_named = (rank == 0 and (is_word or in_runs)) or (holds_ids(column) and rows > 3 * count)
        if (clashes and rank < 3) or _starts_again(changes, steps) or (is_named and not key):
            return True
    if changes.mean() < 0.1 or any(_NO_KEY_NAME.fullmatch(name_key(columns[at].name)) for at in more):
        return False
    others = [at for at in sample.values if at not in (*key, *more)]
    differ = any(_explained(sample.values[at], before, after) > 0.5 for at in others)
    is_hinted = rank < 2 or (len(others) == 1 and _VALUE_NAME.fullmatch(name_key(columns[others[0]].name)))
    if changes.mean() > 0.3 and _take_turns(after, sample.times):
        return bool(is_word or differ or is_hinted)
    return bool(is_word and differ and is_hinted and len(more) == 1)


def _might_divide(sample: _Sample, key: list[int], at: int, columns: Sequence[Column]) -> bool:
    """Whether a column that was not taken for the key is enough like one to be named."""
    before, after = sample.series(key), sample.series([*key, at])
    if not before.max() < after.max() < len(after) / 2:
        return False
    if columns[at].kind is not Kind.WORD:
        return _take_turns(after, sample.times) and not key
    values = [values for other, values in sample.values.items() if other not in key]
    is_mixed = len(values) == 1 and np.mean(np.diff(sample.codes[at]) != 0) > 0.1
    return _rank(columns[at]) < 2 or bool(is_mixed and _explained(values[0], before, after) > 0.5)


def _starts_again(changes: Mask, steps: Floats) -> bool:
    """Whether the time turns back where the id changes, and hardly anywhere else."""
    if not changes.any() or changes.mean() > 0.5:
        return False
    usual = np.median(steps[~changes])
    back = steps * (1 if usual >= 0 else -1) < 0
    # A clock without a date may reach its start again by a step forward.
    returns = (np.abs(np.cumsum(steps)) < 2 * abs(usual)) & (np.abs(steps) > 5 * abs(usual))
    return bool((back | returns)[changes].mean() >= 0.5 and back[~changes].mean() < 0.1)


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
