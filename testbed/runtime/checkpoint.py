"""A run's state in a file, to go on from after the driver has died.

The file is a NumPy .npz archive of plain arrays, one of which is a JSON header.
"""

import json
import logging
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from testbed.core.scheme import Memory
from testbed.errors import InputError
from testbed.results.journal import Journal
from testbed.runtime.options import RunOptions
from testbed.runtime.roles.role import nest, unnest
from testbed.scenario.model import Scenario, fingerprint
from testbed.scenario.origin import Origin
from testbed.storage import replacing

SHORTEST_SECONDS = 2.0
SHARE_OF_TIME = 0.02


class Cadence:
    """Often enough that little is lost in a failure, and rarely enough to cost next to nothing."""

    def __init__(self) -> None:
        self._due = time.monotonic() + SHORTEST_SECONDS

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Save inside this block. What that costs sets when the next is due."""
        start = time.monotonic()
        yield
        end = time.monotonic()
        self._due = end + min(max(SHORTEST_SECONDS, (end - start) / SHARE_OF_TIME), 60.0)


log = logging.getLogger(__name__)

FORMAT = "cusum-testbed checkpoint"
VERSION = 2
"""Version 1 has no `origin`."""


@dataclass
class Progress:
    """How far a run has come."""

    journal: Journal
    seconds: float = 0.0
    state: Memory | None = None
    """The back end's snapshot."""
    trace_mark: list[int] | None = None
    """`RunFolder.mark`, if the run writes a trace."""


class Checkpoint:
    def __init__(self, path: Path, scenario: Scenario, slots: int | None) -> None:
        self.path, self._slots = path, slots
        self._scenario, self._origin = fingerprint(scenario), Origin.of(scenario)

    def save(self, progress: Progress, options: RunOptions) -> None:
        header = {
            "format": FORMAT,
            "version": VERSION,
            "scenario": self._scenario,
            "origin": str(self._origin),
            "stops_at_alarm": self._slots is None,
            "layout": _layout(options),
            "seconds": progress.seconds,
            "trace_mark": progress.trace_mark,
        }
        arrays = nest({"journal": progress.journal.snapshot(), "state": progress.state or {}})
        with replacing(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, header=np.array(json.dumps(header)), allow_pickle=False, **arrays)

    def load(self, journal: Journal, options: RunOptions) -> tuple[Progress, RunOptions]:
        """The progress saved, if any, with the fresh `journal` filled in; and the options that go with it."""
        if not self.path.exists():
            return Progress(journal), options
        header, arrays = self._read()
        if "state" not in arrays:  # it never got going
            return Progress(journal), options
        if options.actors is None:
            options = replace(options, actors=header["layout"]["actors"])
        self._check_same_run(header, options)
        journal.restore(arrays["journal"])
        if self._slots is not None and journal.slots > self._slots:
            raise self._refusal(f"it is at slot {journal.slots:,} already", "Raise --slots")
        if options.out and not header["trace_mark"]:
            raise self._refusal("the run so far wrote no trace", "Drop --out")
        log.info("Going on from slot %s of %s.", f"{journal.slots:,}", self.path)
        return Progress(journal, header["seconds"], arrays["state"], header["trace_mark"]), options

    def _read(self) -> tuple[dict[str, Any], dict[str, Memory]]:
        try:
            with np.load(self.path, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] == FORMAT and header["version"] <= VERSION:
                    return header, unnest({name: archive[name] for name in archive.files if name != "header"})
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise InputError(
                f"{self.path}: this is not a checkpoint, or it is damaged. Name another file, or delete it."
            ) from None
        raise self._refusal(
            f"its format {header['version']} is newer than this release", "Upgrade cusum-testbed"
        )

    def _check_same_run(self, header: dict[str, Any], options: RunOptions) -> None:
        if header["scenario"] != self._scenario:
            raise self._refusal("it is of another scenario or seed", "Give the same ones")
        if cause := self._origin.differs(Origin.parse(header.get("origin")), self.path):
            raise self._refusal(cause, "Put it back as it was")
        if header["stops_at_alarm"] != (self._slots is None):
            cure = "Drop --slots" if header["stops_at_alarm"] else "Give --slots"
            raise self._refusal("only one of the two runs stops at the first alarm", cure)
        if header["layout"] != _layout(options):
            flags = " ".join(f"--{name} {value}" for name, value in header["layout"].items())
            raise self._refusal("it was laid out differently", f"Give {flags}")

    def _refusal(self, cause: str, cure: str) -> InputError:
        return InputError(
            f"{self.path}: cannot resume from this checkpoint: {cause}. {cure}, or delete it to start afresh."
        )


def _layout(options: RunOptions) -> dict[str, object]:
    return {name: getattr(options, name) for name in ("runtime", "fidelity", "actors", "relays")}
