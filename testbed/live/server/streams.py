"""The Attach streams of the sources: what each is to be told, and what they have all carried."""

import asyncio
from collections import deque

from testbed.live import limits
from testbed.live.limits import Refusal
from testbed.live.server.source import Source, Traffic
from testbed.v1.fusion_pb2 import AttachResponse, SlotClosed


class Session:
    """One stream's side of a source: what is waiting to be written to it, and why it ended."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.outbox: deque[bytes] = deque()
        self.stirred = asyncio.Event()
        self.unpaused: asyncio.Event | None = None
        """It exists while the stream is left unread."""
        self.lacks_origin = False
        """Its Welcome came before the event clock had an origin, and it has not been told since."""
        self.confirms: deque[int] = deque()
        """The slots whose end a quiet stream has asked to hear of."""
        self.ended: asyncio.Future[Refusal | None] = asyncio.get_running_loop().create_future()

    def tell(self, message: bytes) -> None:
        self.outbox.append(message)
        self.stirred.set()

    def has_asked_for(self, slot: int) -> bool:
        """Whether a request to confirm has come due. It is then forgotten."""
        waiting = len(self.confirms)
        # The event clock renumbers its slots when it fixes the origin, and a watermark with them.
        while self.confirms and min(self.confirms[0], self.source.watermark) <= slot:
            self.confirms.popleft()
        return len(self.confirms) < waiting


class Streams:
    def __init__(self, traffic: Traffic) -> None:
        self.traffic = traffic
        self.sessions: dict[Source, Session] = {}

    def open(self, source: Source) -> Session:
        self.sessions[source] = session = Session(source)
        return session

    def end(self, source: Source, refusal: Refusal | None) -> bool:
        """Whether it still had a stream."""
        if session := self.sessions.pop(source, None):
            session.ended.set_result(refusal)
            session.stirred.set()
        return session is not None

    def announce(self, closed: SlotClosed) -> list[Session]:
        """Tell of a slot's end, and return the streams that are far behind in reading."""
        message, behind = AttachResponse(closed=closed).SerializeToString(), []
        for source, session in self.sessions.items():
            if (
                not source.quiet
                or session.has_asked_for(closed.slot)
                or closed.alarm
                or closed.HasField("update")
                or closed.accepted
            ):
                session.tell(message)
                if len(session.outbox) > limits.UNREAD_SLOTS // 4:
                    behind.append(session)
        return behind
