from types import SimpleNamespace

import numpy as np
import pytest

from testbed.tables.options import ReadOptions
from testbed.tables.reader import open_recording


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file, or anything else as it is."""

    def call(content, names=None, labels=None, **options):
        if isinstance(content, str | bytes):
            (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
            content = tmp_path / "log.csv"
        with open_recording(content, ReadOptions(**options)) as recording:
            chunks = list(recording.chunks(names or recording.columns, labels))
            timed = chunks[0].moments is not None
            return SimpleNamespace(
                columns=recording.columns,
                left_out=recording.left_out,
                readings=np.concatenate([chunk.readings for chunk in chunks]),
                times=[time for chunk in chunks for time in chunk.times or ()],
                moments=np.concatenate([chunk.moments for chunk in chunks]) if timed else None,
                labels=labels and np.concatenate([chunk.labels for chunk in chunks]).tolist(),
                notes=" ".join(recording.notes),
                warnings=" ".join(recording.warnings),
                decisions=recording.decisions,
            )

    return call
