"""The server's state in SQLite: alarms, incidents, claims, a checkpoint, and the intake of every slot since.

Storing a slot's intake costs far less than storing the state that it leads to, and a restart gets that state
back by closing the same slots again. Arrays are .npy and messages are protobuf; nothing is a pickle.

Writes are only noted until `commit` makes them all at once. So a slot, its alarm, its incident and its
notification are stored together or not at all. Whoever must not act without storing calls `reserve` first,
which fails while another program has the database locked.
"""

import io
import json
import os
import sqlite3
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from testbed.core.scheme import Memory
from testbed.errors import InputError, RunError
from testbed.live.server.schema import FILE, is_locked, unusable, upgrade, version_of
from testbed.live.server.slots import Intake
from testbed.live.server.source import Claim
from testbed.scenario.origin import Origin
from testbed.storage import writing
from testbed.v1.fusion_pb2 import Alarm, Incident
from testbed.v1.messages_pb2 import SampleBatch

Row = TypeVar("Row", Alarm, Incident)

_LOG_BYTES = 4 * 2**20
"""What SQLite's write-ahead log is cut back to."""
_TABLES = {Alarm: "alarms", Incident: "incidents"}
_LISTS = {"drivers": str, "accepted": str, "directions": int}
"""The columns that hold a list, an entry a line."""


class Store:
    """Without a folder it keeps no slots, and the rest in a scratch file that goes with the process."""

    def __init__(self, folder: Path | None) -> None:
        self.durable = folder is not None
        self.logged_bytes = 0
        """The size of the slots stored since the checkpoint."""
        self.path = folder / FILE if folder else None
        self.writes: list[tuple[str, Sequence[Any]]] = []
        self._must_flush = self._must_trim = self._abandoned = False
        with ExitStack() as stack:
            if folder:
                stack.enter_context(_alone_in(folder))
            try:
                self._db = stack.enter_context(closing(_connect(self.path or "")))
                self._open()
            except sqlite3.Error as error:
                raise unusable(self.path, error) from None
            self.close = stack.pop_all().close

    def check_scenario(self, fingerprint: str, origin: Origin) -> None:
        """Refuse the state of another scenario."""
        if not self.fingerprint:
            return
        if self.fingerprint != fingerprint:
            raise InputError(
                f"{self.path}: this is the state of another scenario or seed. Give --reload to keep its "
                "history and go on with this one, or give another --state folder."
            )
        if cause := origin.differs(Origin.parse(self._origin), self.path):
            raise unusable(self.path, cause)

    def set_scenario(self, fingerprint: str, origin: Origin, keys: bytes) -> None:
        self._write("UPDATE run SET scenario = ?, origin = ?", fingerprint, str(origin))
        self.set_fact("scenario", keys.decode())
        self._must_flush = True

    def reserve(self) -> bool:
        """Make sure of the next `commit`, unless another program has the lock."""
        if self.durable and not self._db.in_transaction:
            try:
                self._db.execute("BEGIN IMMEDIATE")
            except sqlite3.Error as error:
                if is_locked(error):
                    return False
                raise self._unwritable(error) from None
        return not self._abandoned

    def commit(self) -> bool:
        """If this succeeds the writes outlast the process, and with an alarm among them a power cut too."""
        db = self._db
        if not self.writes and not db.in_transaction:
            return True
        if not self.reserve():
            return False
        try:
            if not self.durable:
                db.execute("BEGIN")
            for statement, values in self.writes:
                db.execute(statement, values)
            db.execute("COMMIT")
            if self._must_flush and self.durable:
                # SQLite's own setting for this cannot be changed once a transaction has begun.
                with Path(f"{self.path}-wal").open("rb+") as log:
                    os.fsync(log.fileno())
            if self._must_trim:
                db.execute("PRAGMA wal_checkpoint(TRUNCATE)")  # A reader in the way only puts it off.
        except (sqlite3.Error, OSError) as error:
            raise self._unwritable(error) from None
        self.writes, self._must_flush, self._must_trim = [], False, False
        return True

    def abandon(self) -> None:
        """The server's state is in doubt, so store nothing more."""
        self._abandoned = True

    def add_slot(self, intake: Intake) -> None:
        if self.durable:
            batches = _framed(intake.batches)
            standing = None if intake.standing is None else intake.standing.tobytes()
            self.writes.append(("INSERT INTO slots VALUES (?, ?, ?)", (intake.slot, batches, standing)))
            self.logged_bytes += 8 + len(batches) + len(standing or b"")

    def intakes(self) -> list[Intake]:
        """The slots since the checkpoint."""
        rows = self._db.execute("SELECT slot, batches, standing FROM slots ORDER BY slot")
        return [
            Intake(slot, list(_unframed(batches)), standing and np.frombuffer(standing, np.uint8))
            for slot, batches, standing in rows
        ]

    def save_checkpoint(self, snapshot: Memory) -> None:
        self._write("DELETE FROM checkpoint")
        self._write("DELETE FROM slots")
        for name, array in snapshot.items():
            np.save(packed := io.BytesIO(), array, allow_pickle=False)
            self._write("INSERT INTO checkpoint VALUES (?, ?)", name, packed.getvalue())
        self.logged_bytes, self._must_trim = 0, True

    def checkpoint(self) -> Memory:
        rows = self._db.execute("SELECT name, array FROM checkpoint")
        return {name: np.load(io.BytesIO(packed), allow_pickle=False) for name, packed in rows}

    def put(self, row: Alarm | Incident) -> None:
        """Add or replace one. Its table has a column for each of its fields."""
        values = {field.name: getattr(row, field.name) for field in row.DESCRIPTOR.fields}
        values |= {name: "\n".join(map(str, values[name])) for name in _LISTS}
        values["time_ns"] = row.time_ns if row.HasField("time_ns") else None
        columns, marks = ", ".join(values), ", ".join("?" * len(values))
        self._write(f"REPLACE INTO {_TABLES[type(row)]} ({columns}) VALUES ({marks})", *values.values())
        self._must_flush = True

    def alarms(self, after_slot: int, most: int) -> list[Alarm]:
        return self._select(Alarm, "slot > ? ORDER BY slot LIMIT ?", after_slot, most)

    def incidents(self, after: int, most: int) -> list[Incident]:
        return self._select(Incident, "number > ? ORDER BY number LIMIT ?", after, most)

    def latest_incidents(self, most: int, unacknowledged: bool = False) -> list[Incident]:
        """Oldest first."""
        which = "acknowledged_at_ns = 0" if unacknowledged else "1"
        return self._select(Incident, f"{which} ORDER BY number DESC LIMIT ?", most)[::-1]

    def unacknowledged(self) -> int:
        return int(
            self._db.execute("SELECT count(*) FROM incidents WHERE acknowledged_at_ns = 0").fetchone()[0]
        )

    def acknowledge_all(self, at_ns: int, note: str) -> None:
        self._write(
            "UPDATE incidents SET acknowledged_at_ns = ?, note = ? WHERE acknowledged_at_ns = 0", at_ns, note
        )

    def add_notification(self, topic: str, body: str) -> None:
        self._write("INSERT INTO notifications (topic, body) VALUES (?, ?)", topic, body)

    def next_notification(self, topic: str, after: int) -> tuple[int, str] | None:
        query = (
            "SELECT number, body FROM notifications WHERE topic = ? AND number > ? ORDER BY number LIMIT 1"
        )
        found: tuple[int, str] | None = self._db.execute(query, (topic, after)).fetchone()
        return found

    def drop_notification(self, number: int) -> None:
        self._write("DELETE FROM notifications WHERE number = ?", number)

    def notifications_waiting(self) -> dict[str, int]:
        return dict(self._db.execute("SELECT topic, count(*) FROM notifications GROUP BY topic"))

    def add_claim(self, claim: Claim) -> None:
        if self.durable:
            sensors = claim.ids.astype("<u4").tobytes()
            row = (int(claim.ids[0]), claim.name, sensors, claim.principal, claim.key)
            self._write("REPLACE INTO claims VALUES (?, ?, ?, ?, ?)", *row)

    def drop_claim(self, claim: Claim) -> None:
        if self.durable:
            self._write("DELETE FROM claims WHERE first_sensor = ?", int(claim.ids[0]))

    def claims(self) -> list[Claim]:
        rows = self._db.execute("SELECT name, sensors, principal, key FROM claims")
        return [Claim(name, np.frombuffer(ids, "<u4").astype(np.int64), *rest) for name, ids, *rest in rows]

    def save(self, sensor: str, data: bytes) -> None:
        self._write("REPLACE INTO saved VALUES (?, ?)", sensor, data)

    def saved(self, sensor: str) -> bytes:
        row = self._db.execute("SELECT data FROM saved WHERE sensor = ?", (sensor,)).fetchone()
        return row[0] if row else b""

    def set_fact(self, name: str, value: object) -> None:
        self._write("REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value))

    def fact(self, name: str, default: Any = None) -> Any:
        row = self._db.execute("SELECT json FROM facts WHERE name = ?", (name,)).fetchone()
        return json.loads(row[0]) if row else default

    def _write(self, statement: str, *values: object) -> None:
        self.writes.append((statement, values))

    def _select(self, kind: type[Row], condition: str, *values: int) -> list[Row]:
        rows = self._db.execute(f"SELECT * FROM {_TABLES[kind]} WHERE {condition}", values)
        names = [column[0] for column in rows.description]
        return [kind(**_as_fields(dict(zip(names, row, strict=True)))) for row in rows]

    def _open(self) -> None:
        """It leaves a transaction open, so that a state that is then refused has not been changed."""
        db = self._db
        version = version_of(db, self.path)
        for setting in ("journal_mode = WAL", "synchronous = NORMAL", f"journal_size_limit = {_LOG_BYTES}"):
            db.execute(f"PRAGMA {setting}")
        db.execute("BEGIN IMMEDIATE")
        upgrade(db, version)
        if not version:
            db.execute("INSERT INTO run VALUES (?, '', NULL)", (uuid.uuid4().hex,))
        if not (run := db.execute("SELECT id, scenario, origin FROM run").fetchone()):
            raise unusable(self.path, "it is damaged (it names no run)")
        self.run_id, self.fingerprint, self._origin = run
        db.execute("PRAGMA busy_timeout = 0")  # The event loop must never wait for a lock.
        self._must_trim = self.durable
        if not self.durable:
            db.execute("COMMIT")

    def _unwritable(self, error: sqlite3.Error | OSError) -> RunError:
        is_full = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
        return RunError(
            f"{self.path or 'The temporary folder'}: cannot store the state ({error}). "
            f"{'Free some space' if is_full else 'Check the disk and its space'}, and start the server again."
        )


def _as_fields(row: dict[str, Any]) -> dict[str, Any]:
    return row | {name: [*map(entry, row[name].splitlines())] for name, entry in _LISTS.items()}


def _framed(batches: list[SampleBatch]) -> bytes:
    """Each batch after its length, in four bytes."""
    serialized = [batch.SerializeToString() for batch in batches]
    return b"".join(len(batch).to_bytes(4, "little") + batch for batch in serialized)


def _unframed(framed: bytes) -> Iterator[SampleBatch]:
    stream = io.BytesIO(framed)
    while length := stream.read(4):
        yield SampleBatch.FromString(stream.read(int.from_bytes(length, "little")))


def _connect(path: Path | str, timeout: float = 5.0) -> sqlite3.Connection:
    # One thread opens it and another then serves; they never use it at once.
    return sqlite3.connect(path, timeout, isolation_level=None, check_same_thread=False)


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Hold a lock that dies with the process. It is on a file of its own, so others may read the state."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(closing(_connect(folder / "lock", timeout=1.0))).execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if is_locked(error):
                raise InputError(
                    f"{folder}: another server is using this state. Stop it, or give another --state folder."
                ) from None
            raise InputError(f"{folder}: cannot write there ({error}). Choose another place.") from None
        yield
