"""The [recording] table: what `fit` decided about a file, which holds for `replay` and `feed` too."""

from testbed.scenario.table import Table


class RecordingTable(Table):
    period: str | None = None
