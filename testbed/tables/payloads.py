"""One message from a broker as readings: JSON, `name=value` pairs, or a bare number."""

from math import isfinite, nan
from typing import NamedTuple

from testbed.tables.cells import NUMERIC, Cells, Kind
from testbed.tables.json_records import decode, records_in
from testbed.tables.logs import line_fields
from testbed.tables.markers import Stated
from testbed.tables.options import NO_COLUMN, ReadOptions
from testbed.tables.table import name_key
from testbed.tables.time_columns import is_time_name
from testbed.tables.times import epoch_unit, instants, parts_of

LONGEST_PAYLOAD = 1 << 20


class Message(NamedTuple):
    moment: float | None
    """Seconds since 1970, if the message tells the date and time."""
    values: dict[str, float]
    """By name, which for a bare number is empty. NaN is no reading."""
    ids: dict[str, str]
    """The fields that hold text, and those that --id-column names."""


class Payloads:
    def __init__(self, options: ReadOptions) -> None:
        self._options, self._cells, self._stated = options, Cells(options), Stated(options.missing)
        self._id_names = set(map(name_key, options.id_columns or ()))

    def read(self, payload: bytes) -> list[Message]:
        """A JSON list of objects is several messages. Raises ValueError if there is no reading in it."""
        if len(payload) > LONGEST_PAYLOAD:
            raise ValueError(f"it has over {LONGEST_PAYLOAD:,} bytes")
        text = payload.decode(self._options.encoding or "utf-8-sig").strip("\0 \t\r\n")
        if text.startswith(("{", "[", '"')):
            value = decode(text)
            records = [{"": value}] if isinstance(value, str) else records_in(value)
        else:
            records = [line_fields(text) or {"": text}]
        if not (messages := [message for message in map(self._message, records) if message.values]):
            raise ValueError("it holds no number")
        return messages

    def _message(self, fields: dict[str, str]) -> Message:
        moment, values, ids = None, {}, {}
        for name, cell in fields.items():
            kind = self._cells.kind(cell)
            if (told := self._moment(name, cell)) is not None:
                moment = told if moment is None else moment
            elif name_key(name) in self._id_names or kind not in (*NUMERIC, Kind.EMPTY):
                ids[name] = cell
            else:
                values[name] = nan if kind is Kind.EMPTY else self._value(name, kind, cell)
        return Message(moment, values, ids)

    def _moment(self, name: str, cell: str) -> float | None:
        stated, pattern = self._options.time_column, self._options.time_format
        if stated == NO_COLUMN or (stated and name_key(stated) != name_key(name)):
            return None
        is_dated = bool((match := parts_of(cell)) and match["date"])
        if not (stated or is_dated or is_time_name(name.rpartition(".")[2])):
            return None
        value = float(instants([cell], day_first=self._options.dates != "month-first", pattern=pattern)[0])
        unit = 1.0 if is_dated or pattern else epoch_unit(value) or (1.0 if stated else nan)
        return value * unit if isfinite(value * unit) else None

    def _value(self, name: str, kind: Kind, cell: str) -> float:
        cells = self._cells if kind is Kind.NUMBER else Cells(self._options)
        cells.meet(name, kind, [cell])
        value = float(cells.numbers([cell], [name])[0][0])
        return value if isfinite(value) and value not in self._stated.numbers([name]) else nan
