"""The stated limits of the service. docs/protocol.md lists them."""

from testbed.core.network import Network
from testbed.core.schemes import BUILT_IN
from testbed.core.schemes.catch_up import CatchUp, longest_backlog
from testbed.v1.fusion_pb2 import Limits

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
    """The longest backlog in one sample. A user's scheme does not say, so it gets what memory allows."""
    if isinstance(network.scheme, CatchUp):
        return network.scheme.backlog - 1
    return 0 if network.scheme.name in BUILT_IN else longest_backlog(network.size)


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
