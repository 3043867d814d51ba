"""A sweep's folder: what was asked, and a log of the points that are done."""

import json
import re
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.results.files import versions
from testbed.scenario.model import kind_of
from testbed.scenario.origin import Origin
from testbed.storage import write_text, writing

VERSION = 2
"""Version 1 has no `origin`, and gives a law defined in Python by its memory address."""
_ADDRESS = re.compile(r"<(?:[\w.<>]+\.)?(\w+) object at 0x[0-9a-fA-F]+>")

Row = dict[str, Any]


class SweepFolder:
    """A point is one appended line, so a sweep can be killed at any moment and lose only what was running."""

    def __init__(self, path: Path, question: dict[str, Any], origin: Origin) -> None:
        """`question` and `origin` are all that the rows depend on. A folder that holds others is refused."""
        self.path = path
        self._log = path / "sweep.jsonl"
        question = json.loads(json.dumps(question, default=kind_of))
        with writing(path):
            if (path / "sweep.json").exists():
                stored = self._check(question, origin)
            elif self._log.exists():
                raise InputError(
                    f"{path}: it holds a sweep's log without its sweep.json. Choose a new --out."
                )
            else:
                stored = {"versions": versions()}
            if stored.get("origin") != str(origin):
                stored = {
                    "version": VERSION,
                    **question,
                    "origin": str(origin),
                    "versions": stored.get("versions"),
                }
                write_text(path / "sweep.json", json.dumps(stored, indent=1) + "\n")

    def done(self) -> dict[int, Row]:
        """The rows so far, by the number of their point. A line cut off by a crash is passed over."""
        rows = {}
        with writing(self._log), self._log.open("a+b") as log:
            log.seek(0)
            line = b"\n"
            for line in log:
                try:
                    entry = json.loads(line)
                    rows[int(entry["point"])] = dict(entry["figures"])
                except (ValueError, LookupError, TypeError):
                    continue
            if not line.endswith(b"\n"):
                log.write(b"\n")
        return rows

    def add(self, point: int, figures: Row) -> None:
        with writing(self._log), self._log.open("a", encoding="utf-8") as log:
            log.write(json.dumps({"point": point, "figures": figures}) + "\n")

    def _check(self, question: dict[str, Any], origin: Origin) -> dict[str, Any]:
        try:
            text = (self.path / "sweep.json").read_text(encoding="utf-8")
            stored: dict[str, Any] = json.loads(_ADDRESS.sub(r"\1", text))
            newer = stored["version"] > VERSION
        except (ValueError, LookupError, TypeError, RecursionError):
            raise InputError(f"{self.path}: its sweep.json is not a sweep's. Choose a new --out.") from None
        if newer:
            raise InputError(f"{self.path}: a newer release wrote this sweep. Upgrade cusum-testbed.")
        if other := [key for key in question if _canonical(stored.get(key)) != _canonical(question[key])]:
            raise InputError(
                f"{self.path}: it holds a sweep with a different {' and '.join(other)}. "
                "Choose a new --out, or repeat that sweep's own command to finish it."
            )
        if cause := origin.differs(Origin.parse(stored.get("origin")), self.path):
            raise InputError(f"{self.path}: its sweep cannot go on, as {cause}. Choose a new --out.")
        return stored


def _canonical(value: object) -> str:
    """As text, in which NaN equals itself."""
    return json.dumps(value, sort_keys=True)
