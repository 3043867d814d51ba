"""JSON as records. Numbers stay text, so that one set of rules reads the cells of every form."""

import json
import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

from testbed.errors import RecordingError
from testbed.tables.records import Record
from testbed.tables.remarks import Remarks
from testbed.tables.source import LONGEST_LINE

DEEPEST = 32
BATCH = 2_000

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_BETWEEN = re.compile(r"[\s,`]*")
_ITEM_NAMES = ("name", "n", "id", "sensor", "key")


class TooDeep(ValueError):
    def __init__(self) -> None:
        super().__init__(f"it is nested over {DEEPEST} deep")


class _CutOff(ValueError):
    pass


def without_heading(text: str) -> str:
    """Without the comments, or the code fence, that come before a document."""
    return re.sub(r"\A(?:\s*(?://|```).*)*+\s*", "", text)


def decode(text: str) -> Any:
    """Raises ValueError for what is not JSON."""
    try:
        return _DECODER.decode(text)
    except RecursionError:
        raise TooDeep from None


def fields_of(value: Any) -> dict[str, str]:
    """One record. Nested names are joined by dots, and the items of a bare list are called 1, 2 and so on."""
    if not isinstance(value, dict):
        items = value if isinstance(value, list) else [value]
        value = {_item_name(item) or str(at + 1): item for at, item in enumerate(items)}
    fields: dict[str, str] = {}
    _flatten(value, "", fields, 1)
    return fields


def _flatten(value: dict[str, Any], prefix: str, fields: dict[str, str], depth: int) -> None:
    if depth > DEEPEST:
        raise TooDeep
    for key, item in value.items():
        if isinstance(item, str):
            fields[prefix + key] = item
        elif isinstance(item, dict):
            _flatten(item, f"{prefix}{key}.", fields, depth + 1)
        elif isinstance(item, list):
            named = {_item_name(one) or str(at): one for at, one in enumerate(item)}
            unique = named if len(named) == len(item) else {str(at): one for at, one in enumerate(item)}
            _flatten(unique, f"{prefix}{key}.", fields, depth + 1)
        else:
            fields[prefix + key] = "" if item is None else str(item).lower()


def _item_name(item: Any) -> str | None:
    """An item of a list goes by its own name if it has one, for its place may vary."""
    names = (item.get(key) for key in _ITEM_NAMES) if isinstance(item, dict) else ()
    return next((name for name in names if isinstance(name, str)), None)


def records_in(value: Any) -> list[dict[str, str]]:
    """A list of objects is several records."""
    several = isinstance(value, list) and all(isinstance(item, dict) for item in value)
    return list(map(fields_of, value if several else [value]))


def document_records(name: str, pieces: Iterator[str], remarks: Remarks) -> Iterator[list[Record]]:
    """The items of an array, objects one after another, or the table inside a single object."""
    batch: list[Record] = []
    count = 0
    try:
        for item in _named_rows(_items(pieces)):
            for fields in records_in(item):
                batch.append(Record(count := count + 1, fields))
            if len(batch) >= BATCH:
                yield batch
                batch = []
    except RecordingError:
        raise
    except (ValueError, RecursionError) as error:
        if isinstance(error, _CutOff) and count:
            remarks.count("Unfinished last rows, skipped", 1, f"record {count + 1:,}")
            yield batch
            return
        why = TooDeep() if isinstance(error, RecursionError) else getattr(error, "msg", error)
        raise RecordingError(
            f"{name}, record {count + 1:,}: this JSON cannot be read ({why}). Correct it."
        ) from None
    yield batch


def _named_rows(items: Iterator[Any]) -> Iterator[Any]:
    """Lists under a first list of words take those as their names."""
    names = None
    for at, item in enumerate(items):
        if at == 0 and isinstance(item, list) and all(isinstance(n, str) and n[:1].isalpha() for n in item):
            names = item
        else:
            yield dict(zip(names, item, strict=True)) if names and isinstance(item, list) else item


def _items(pieces: Iterator[str]) -> Iterator[Any]:
    text = without_heading(next(pieces, ""))
    if text.startswith("["):
        yield from _values(text[1:], pieces)
        return
    values = _values(text, pieces)
    first, second = next(values, None), next(values, None)
    if second is None:
        yield from max(_tables(first, 1), key=_size, default=[first])
    else:
        yield from (first, second)
        yield from values


def _values(text: str, pieces: Iterator[str]) -> Iterator[Any]:
    """Successive values, up to a closing bracket. Only one at a time need fit in memory."""
    at, more = 0, True
    while True:
        at = _BETWEEN.match(text, at).end()  # type: ignore[union-attr]
        if text.startswith("]", at):
            if not (text := (text[at + 1 :] + next(pieces, "")).strip(" \t\r\n`")):
                return
            if not text.startswith("["):
                raise ValueError("text follows the array")
            at = 1
            continue
        if at == len(text) and not more:
            return
        try:
            value, end = _DECODER.raw_decode(text, at)
            if len(text) - end > 2 or not more or not isinstance(value, str):  # a number may go on
                at = end
                yield value
                continue
        except json.JSONDecodeError as error:
            if len(text) - error.pos > 16 and not error.msg.startswith("Unterminated"):
                raise
            if not more:
                raise _CutOff(error.msg) from None
        parts, size = [text[at:]], len(text) - at
        if size > LONGEST_LINE:
            raise ValueError(f"one value has over {LONGEST_LINE:,} characters")
        while more and (len(parts) == 1 or sum(map(len, parts)) < 2 * size):
            parts.append(next(pieces, ""))
            more = bool(parts[-1])
        text, at = "".join(parts), 0


def _size(rows: list[Any]) -> tuple[int, int]:
    return len(rows), len(rows[-1]) if isinstance(rows[-1], dict | list) else 0


def _tables(value: Any, depth: int) -> Iterator[list[Any]]:
    """Every way to see rows in a value: a list of them, lists side by side, or objects of objects."""
    if depth > DEEPEST:
        raise TooDeep
    if isinstance(value, list):
        if value and isinstance(value[0], dict | list):
            yield value
        if len(value) == 1:
            yield from _tables(value[0], depth + 1)
    elif isinstance(value, dict) and value:
        lists = {key: item for key, item in value.items() if isinstance(item, list) and item}
        longest = max(map(len, lists.values()), default=0)
        side_by_side = {key: item for key, item in lists.items() if len(item) == longest and key != "columns"}
        rows = next((item for item in side_by_side.values() if isinstance(item[0], list)), None)
        if rows and "columns" in lists:
            index = [{"index": one} for one in lists.get("index", ())]
            pairs: Iterator[tuple[dict[str, Any], Any]] = zip_longest(index, rows, fillvalue={})
            yield [first | dict(zip(lists["columns"], row, strict=True)) for first, row in pairs]
            return
        if side_by_side and all(not isinstance(item[0], dict | list) for item in side_by_side.values()):
            yield [
                dict(zip(side_by_side, row, strict=True)) for row in zip(*side_by_side.values(), strict=True)
            ]
        if all(key[:1].isdigit() for key in value):
            yield [{"index": key, **fields_of(item)} for key, item in value.items()]
        elif all(
            isinstance(item, dict) and item and next(iter(item))[:1].isdigit() for item in value.values()
        ):
            keys = dict.fromkeys(key for item in value.values() for key in item)
            yield [{"index": key} | {name: item.get(key) for name, item in value.items()} for key in keys]
        else:
            for item in value.values():
                yield from _tables(item, depth + 1)
