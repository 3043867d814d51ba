"""The format of the server's state: its tables, the steps from older versions, and a safe copy."""

import sqlite3
from contextlib import closing
from pathlib import Path

from testbed.errors import InputError
from testbed.storage import replacing

FILE = "state.sqlite"
_APPLICATION_ID = 0x43755375  # "CuSu"

_STEPS = (
    f"""
    PRAGMA application_id = {_APPLICATION_ID};
    CREATE TABLE run (id TEXT NOT NULL, scenario TEXT NOT NULL);
    CREATE TABLE alarms (
        slot INTEGER PRIMARY KEY, number INTEGER NOT NULL, statistic REAL NOT NULL, began INTEGER NOT NULL,
        raised_at_ns INTEGER NOT NULL, drivers TEXT NOT NULL
    );
    CREATE TABLE claims (
        first_sensor INTEGER PRIMARY KEY, name TEXT NOT NULL, sensors BLOB NOT NULL, principal TEXT NOT NULL,
        key TEXT NOT NULL
    );
    CREATE TABLE checkpoint (name TEXT PRIMARY KEY, array BLOB NOT NULL);
    CREATE TABLE slots (slot INTEGER PRIMARY KEY, batches BLOB NOT NULL, standing BLOB)
    """,
    "ALTER TABLE run ADD COLUMN origin TEXT",
    # Older alarms are left without an incident. The server groups them when it starts, by its --episode-gap.
    """
    ALTER TABLE alarms ADD COLUMN directions TEXT NOT NULL DEFAULT '';
    ALTER TABLE alarms ADD COLUMN accepted TEXT NOT NULL DEFAULT '';
    ALTER TABLE alarms ADD COLUMN time_ns INTEGER;
    ALTER TABLE alarms ADD COLUMN incident INTEGER;
    CREATE TABLE incidents (
        number INTEGER PRIMARY KEY, first INTEGER NOT NULL, last INTEGER NOT NULL, alarms INTEGER NOT NULL,
        began INTEGER NOT NULL, time_ns INTEGER, drivers TEXT NOT NULL, directions TEXT NOT NULL,
        opened_at_ns INTEGER NOT NULL, closed_at_ns INTEGER NOT NULL, acknowledged_at_ns INTEGER NOT NULL,
        note TEXT NOT NULL, accepted TEXT NOT NULL
    );
    CREATE INDEX unacknowledged ON incidents (number) WHERE acknowledged_at_ns = 0;
    CREATE TABLE notifications (
        number INTEGER PRIMARY KEY AUTOINCREMENT, topic TEXT NOT NULL, body TEXT NOT NULL
    );
    CREATE TABLE saved (sensor TEXT PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL)
    """,
)
"""Step k makes version k + 1 out of version k. A new state goes through them all."""
VERSION = len(_STEPS)


def unusable(path: Path | None, cause: object) -> InputError:
    if is_locked(cause):
        return InputError(f"{path}: another program has locked it. Close that program, and try again.")
    return InputError(f"{path}: cannot use this state: {cause}. Give another --state folder.")


def is_locked(error: object) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def version_of(db: sqlite3.Connection, path: Path | None) -> int:
    """0 for an empty database. Another program's, or a newer release's, is refused."""
    if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
        return 0
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise unusable(path, "it is another program's database")
    version: int = db.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(f"{path}: format {version} is newer than this release. Upgrade cusum-testbed.")
    return version


def upgrade(db: sqlite3.Connection, version: int) -> None:
    """Within the caller's transaction, so that a crash leaves the old version whole."""
    for step in _STEPS[version:]:
        for statement in step.split(";"):
            db.execute(statement)
    db.execute(f"PRAGMA user_version = {VERSION}")


def copy_state(folder: Path, target: Path) -> Path:
    """Copy the state as it stood at one moment, whether or not a server is using it."""
    source, copy = folder / FILE, target / FILE
    if not source.is_file():
        raise InputError(f"{folder} has no {FILE}. Give the folder of `serve --state`.")
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target} is in use. Give a new or empty folder for the copy.")
    try:
        with closing(sqlite3.connect(source)) as original, replacing(copy) as scratch:
            if not version_of(original, source):
                raise InputError(f"{source} is empty. Give the folder of `serve --state`.")
            with closing(sqlite3.connect(scratch)) as db:
                original.backup(db)
                db.execute("PRAGMA journal_mode = DELETE")  # one file, whole by itself
    except sqlite3.Error as error:
        raise InputError(f"Cannot copy {source} to {target} ({error}). Check both places.") from None
    return copy
