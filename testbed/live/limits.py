"""The stated limits of the service, and the error for a peer that breaks them. See docs/protocol.md."""

from typing import Literal

from testbed.core.network import Network
from testbed.core.scheme import longest_backlog
from testbed.v1.fusion_pb2 import Limits

Code = Literal[
    "ABORTED",
    "ALREADY_EXISTS",
    "DEADLINE_EXCEEDED",
    "FAILED_PRECONDITION",
    "INTERNAL",
    "INVALID_ARGUMENT",
    "NOT_FOUND",
    "OUT_OF_RANGE",
    "PERMISSION_DENIED",
    "RESOURCE_EXHAUSTED",
    "UNAUTHENTICATED",
    "UNAVAILABLE",
]


class Refusal(Exception):
    """`code` names a gRPC status, and the message gives the cause and the cure."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(message)
        self.code = code


MESSAGE_BYTES = 4 * 2**20
SLOTS_AHEAD = 4096
IDLE_MESSAGES_PER_SECOND = 500
UNREAD_SLOTS = 4 * SLOTS_AHEAD
CLAIM_ENTRIES = 100_000
NAME_LENGTH = 100
SHORTEST_KEY = 16
OPEN_CALLS = 10_000
HEALTH_WATCHERS = 1000
NOTE_LENGTH = 1000
SAVED_BYTES = MESSAGE_BYTES // 2
HELLO_SECONDS = 60.0
MISSED_HEARTBEATS = 3

LARGEST_STATISTIC = 1e200
"""A whole network of these still has a finite sum."""

MESSAGE_OVERHEAD = 1024
"""What a parsed message takes in memory, beyond its content."""
TIMED_READING_BYTES = 128
"""Likewise for a raw reading that is kept with its time."""

_BUFFER_BYTES = 8 * 2**20
_BUFFER_BYTES_A_SENSOR = 2 * MESSAGE_OVERHEAD
_MOST_BYTES_FOR_LATENESS = 256 * 2**20


def most_earlier(network: Network) -> int:
    """The longest backlog in one sample."""
    declared = network.scheme.most_earlier
    return longest_backlog(network.size) if declared is None else declared


def limits_for(sensors: int, earlier: int, slots_held: int = 0) -> Limits:
    """The limits of a source with this many sensors, whose readings may have to wait `slots_held` slots."""
    waiting = min(
        2 * slots_held * (MESSAGE_OVERHEAD + sensors * TIMED_READING_BYTES), _MOST_BYTES_FOR_LATENESS
    )
    return Limits(
        message_bytes=MESSAGE_BYTES,
        slots_ahead=SLOTS_AHEAD,
        buffered_bytes=_BUFFER_BYTES + sensors * (_BUFFER_BYTES_A_SENSOR + 8 * earlier) + waiting,
        idle_messages_per_second=IDLE_MESSAGES_PER_SECOND,
        unread_slots=UNREAD_SLOTS,
        earlier_readings=earlier,
        saved_bytes=SAVED_BYTES,
    )
