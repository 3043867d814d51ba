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
HELLO_SECONDS = 60.0
MISSED_HEARTBEATS = 3

LARGEST_STATISTIC = 1e200
"""A whole network of these still has a finite sum."""

MESSAGE_OVERHEAD = 1024
"""What a parsed message takes in memory, beyond its content."""

_BUFFER_BYTES = 8 * 2**20
_BUFFER_BYTES_A_SENSOR = 2 * MESSAGE_OVERHEAD


def most_earlier(network: Network) -> int:
    """The longest backlog in one sample."""
    declared = network.scheme.most_earlier
    return longest_backlog(network.size) if declared is None else declared


def limits_for(sensors: int, earlier: int) -> Limits:
    """The limits of a source that holds this many sensors."""
    return Limits(
        message_bytes=MESSAGE_BYTES,
        slots_ahead=SLOTS_AHEAD,
        buffered_bytes=_BUFFER_BYTES + sensors * (_BUFFER_BYTES_A_SENSOR + 8 * earlier),
        idle_messages_per_second=IDLE_MESSAGES_PER_SECOND,
        unread_slots=UNREAD_SLOTS,
        earlier_readings=earlier,
    )
