"""The per-slot record of a run."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

ROW = np.dtype(
    [
        ("slot", np.int64),
        ("statistic", np.float64),  # before any restart
        ("strategy", np.int64),  # in force during the slot
        ("sent", np.int64),
        ("delivered", np.int64),
        ("missing", np.int64),
        ("bytes_up", np.int64),
        ("feedback", np.int64),  # 1 if a broadcast followed the slot
        ("bytes_down", np.int64),
        ("alarm", np.int64),
    ]
)
Rows = NDArray[np.void]


@dataclass
class Trace:
    """A stretch of consecutive slots."""

    rows: Rows
    drivers: dict[int, list[int]] = field(default_factory=dict)
    """By alarm slot, the sensors behind it, the weightiest first. Only some schemes can tell."""
    onsets: dict[int, int] = field(default_factory=dict)
    """By alarm slot, when the change began, where the scheme has an estimate of its own."""
