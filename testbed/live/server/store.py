"""The server's state in SQLite: alarms, claims, a checkpoint, and the intake of every slot since.

Storing a slot's intake costs far less than storing the state that it leads to, and a restart gets that state
back by closing the same slots again. Arrays are .npy and messages are protobuf; nothing is a pickle.
"""

import io
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np

from testbed.core.scheme import Memory
from testbed.errors import InputError, RunError
from testbed.live.server.slots import Intake
from testbed.live.server.source import Claim
from testbed.scenario.origin import Origin
from testbed.storage import writing
from testbed.v1.fusion_pb2 import Alarm
from testbed.v1.messages_pb2 import SampleBatch

FILE = "state.sqlite"
VERSION = 2
"""Version 1 has no `origin`."""
_APPLICATION_ID = 0x43755375  # "CuSu"

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE run (id TEXT NOT NULL, scenario TEXT NOT NULL, origin TEXT);
CREATE TABLE alarms (
    slot INTEGER PRIMARY KEY, number INTEGER NOT NULL, statistic REAL NOT NULL, began INTEGER NOT NULL,
    raised_at_ns INTEGER NOT NULL, drivers TEXT NOT NULL
);
CREATE TABLE claims (
    first_sensor INTEGER PRIMARY KEY, name TEXT NOT NULL, sensors BLOB NOT NULL, principal TEXT NOT NULL,
    key TEXT NOT NULL
);
CREATE TABLE checkpoint (name TEXT PRIMARY KEY, array BLOB NOT NULL);
CREATE TABLE slots (slot INTEGER PRIMARY KEY, batches BLOB NOT NULL, standing BLOB);
"""


class Store:
    """Without a folder it keeps only alarms, in a scratch file that goes with the process."""

    def __init__(self, folder: Path | None, scenario: str, origin: Origin) -> None:
        self.durable = folder is not None
        self.logged_bytes = 0
        """The size of the batches stored since the checkpoint."""
        self._path = folder / FILE if folder else None
        with ExitStack() as stack:
            if folder:
                stack.enter_context(_alone_in(folder))
            try:
                self._db = stack.enter_context(closing(_connect(self._path or "")))
                self.run_id = self._open(scenario, origin)
            except sqlite3.Error as error:
                raise self.unreadable(str(error)) from None
            self.close = stack.pop_all().close

    def unreadable(self, cause: str) -> InputError:
        return InputError(f"{self._path}: cannot use this state: {cause}. Give another --state folder.")

    def add_slot(self, intake: Intake, alarm: Alarm | None) -> None:
        """Once this returns the slot outlasts the process, and with an alarm a power cut too."""
        if not alarm:
            self._log(intake)
            return
        row = (alarm.slot, alarm.number, alarm.statistic, alarm.began, alarm.raised_at_ns)
        with self._transaction(flushed=self.durable):
            self._log(intake)
            self._db.execute("INSERT INTO alarms VALUES (?, ?, ?, ?, ?, ?)", (*row, "\n".join(alarm.drivers)))

    def intakes(self) -> list[Intake]:
        """The slots since the checkpoint."""
        rows = self._db.execute("SELECT slot, batches, standing FROM slots ORDER BY slot")
        return [
            Intake(slot, list(_unframed(batches)), standing and np.frombuffer(standing, np.uint8))
            for slot, batches, standing in rows
        ]

    def save_checkpoint(self, snapshot: Memory) -> None:
        with self._transaction():
            self._db.execute("DELETE FROM checkpoint")
            self._db.execute("DELETE FROM slots")
            for name, array in snapshot.items():
                np.save(packed := io.BytesIO(), array, allow_pickle=False)
                self._db.execute("INSERT INTO checkpoint VALUES (?, ?)", (name, packed.getvalue()))
        self.logged_bytes = 0

    def checkpoint(self) -> Memory:
        rows = self._db.execute("SELECT name, array FROM checkpoint")
        return {name: np.load(io.BytesIO(packed), allow_pickle=False) for name, packed in rows}

    def alarms(self, after_slot: int, most: int) -> list[Alarm]:
        rows = self._db.execute(
            "SELECT slot, number, statistic, began, raised_at_ns, drivers FROM alarms"
            " WHERE slot > ? ORDER BY slot LIMIT ?",
            (after_slot, most),
        )
        return [
            Alarm(slot=slot, number=n, statistic=s, began=began, raised_at_ns=at, drivers=names.splitlines())
            for slot, n, s, began, at, names in rows
        ]

    def change_claims(self, ended: list[Claim], begun: Claim | None = None) -> None:
        if not self.durable:
            return
        with self._transaction():
            firsts = [(int(claim.ids[0]),) for claim in ended]
            self._db.executemany("DELETE FROM claims WHERE first_sensor = ?", firsts)
            if begun:
                sensors = begun.ids.astype("<u4").tobytes()
                row = (int(begun.ids[0]), begun.name, sensors, begun.principal, begun.key)
                self._db.execute("INSERT OR REPLACE INTO claims VALUES (?, ?, ?, ?, ?)", row)

    def claims(self) -> list[Claim]:
        rows = self._db.execute("SELECT name, sensors, principal, key FROM claims")
        return [Claim(name, np.frombuffer(ids, "<u4").astype(np.int64), *rest) for name, ids, *rest in rows]

    def _log(self, intake: Intake) -> None:
        if not self.durable:
            return
        batches = _framed(intake.batches)
        standing = None if intake.standing is None else intake.standing.tobytes()
        try:
            self._db.execute("INSERT INTO slots VALUES (?, ?, ?)", (intake.slot, batches, standing))
        except sqlite3.Error as error:
            raise self._unwritable(error) from None
        self.logged_bytes += len(batches) + len(standing or b"")

    def _open(self, scenario: str, origin: Origin) -> str:
        db = self._db
        if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            db.execute("PRAGMA journal_mode = WAL")
            db.executescript(f"BEGIN; {_SCHEMA}")
            db.execute("INSERT INTO run VALUES (?, ?, ?)", (uuid.uuid4().hex, scenario, str(origin)))
            db.execute("COMMIT")
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise self.unreadable("it is another program's database")
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise InputError(
                f"{self._path}: format {version} is newer than this release. Upgrade cusum-testbed."
            )
        db.execute("PRAGMA synchronous = NORMAL")
        run_id, stored, *stored_origin = db.execute("SELECT * FROM run").fetchone()
        if stored != scenario:
            raise InputError(
                f"{self._path}: this is the state of another scenario or seed. "
                "Serve that one unchanged, or give another --state folder."
            )
        if cause := origin.differs(Origin.parse(stored_origin[0] if stored_origin else None), self._path):
            raise self.unreadable(cause)
        with self._transaction():
            if version < 2:
                db.execute("ALTER TABLE run ADD COLUMN origin TEXT")
                db.execute(f"PRAGMA user_version = {VERSION}")
            db.execute("UPDATE run SET origin = ?", (str(origin),))
        return str(run_id)

    @contextmanager
    def _transaction(self, flushed: bool = False) -> Iterator[None]:
        try:
            if flushed:
                self._db.execute("PRAGMA synchronous = FULL")
            with self._db:
                self._db.execute("BEGIN")
                yield
            if flushed:
                self._db.execute("PRAGMA synchronous = NORMAL")
        except sqlite3.Error as error:
            raise self._unwritable(error) from None

    def _unwritable(self, error: sqlite3.Error) -> RunError:
        return RunError(
            f"{self._path or 'The temporary folder'}: cannot store the state ({error}). "
            "Free some space, and start the server again."
        )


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
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(
                    f"{folder}: another server is using this state. Stop it, or give another --state folder."
                ) from None
            raise InputError(f"{folder}: cannot write there ({error}). Choose another place.") from None
        yield
