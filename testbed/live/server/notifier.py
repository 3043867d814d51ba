"""Posting notifications: each at least once, in order, and never in a slot's way.

A notification is stored with whatever caused it, and deleted once the receiver has answered with 2xx. Each
topic has a queue of its own, and a task that posts its oldest entry until that is accepted.
"""

import asyncio
import json
import logging
import time
import uuid
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Self
from urllib.parse import urlsplit

from testbed.errors import InputError
from testbed.live.reports import Report, moment
from testbed.live.security import Address
from testbed.live.server.store import Store

if TYPE_CHECKING:
    from aiohttp import ClientSession

log = logging.getLogger(__name__)

INCIDENTS, HEALTH = "incidents", "health"
ANSWER_SECONDS = 15.0
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 10.0
_PARTING_SECONDS = 2.0


@dataclass(frozen=True)
class Receiver:
    url: str = field(repr=False)
    """It is never shown: the path of a webhook is often its secret."""
    address: Address

    @classmethod
    def parse(cls, url: str, flag: str) -> Self:
        try:
            parts = urlsplit(url)
            port = parts.port or {"http": 80, "https": 443}[parts.scheme]
            if parts.scheme in ("http", "https") and parts.hostname and url.isprintable() and " " not in url:
                return cls(url, Address(parts.hostname, port))
        except (ValueError, KeyError):
            pass
        raise InputError(f"{flag} is not a web address. Write it like https://example.org/hook.")


class Notifier:
    def __init__(self, store: Store, receivers: Mapping[str, Receiver]) -> None:
        self._store, self._receivers = store, receivers
        self.waiting = Counter(store.notifications_waiting())
        self._failures = {
            topic: "no receiver is given now" for topic in self.waiting if topic not in receivers
        }
        if receivers:
            import_module("aiohttp")  # now, and not while a slot is open
        self._stirred = {topic: asyncio.Event() for topic in receivers}

    def post(self, topic: str, event: str, text: str, facts: Report) -> bool:
        """Say whether the topic has a receiver. It is sent once it is committed, and `stir` is called."""
        if topic in self._receivers:
            head = {"id": str(uuid.uuid4()), "event": event, "text": text, "at": moment(time.time_ns())}
            self._store.add_notification(topic, json.dumps(head | {"run_id": self._store.run_id} | facts))
            self.waiting[topic] += 1
        return topic in self._receivers

    def stir(self) -> None:
        for topic, stirred in self._stirred.items():
            if self.waiting[topic]:
                stirred.set()

    def warnings(self) -> list[str]:
        return [
            f"{self.waiting[topic]:,} notification(s) of {topic} are waiting: {failure}."
            for topic, failure in self._failures.items()
        ]

    @asynccontextmanager
    async def running(self, fail: Callable[[Exception], None]) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(self._keep_posting(topic, fail)) for topic in self._receivers]
        try:
            yield
            give_up_at = time.monotonic() + _PARTING_SECONDS
            while self._is_busy() and time.monotonic() < give_up_at:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        if left := self.waiting.total():
            fate = (
                "They are kept for the next start" if self._store.durable else "Without --state they are lost"
            )
            log.warning("%d notification(s) have not been delivered. %s.", left, fate)

    def _is_busy(self) -> bool:
        return any(count and topic not in self._failures for topic, count in self.waiting.items())

    async def _keep_posting(self, topic: str, fail: Callable[[Exception], None]) -> None:
        import aiohttp

        number, receiver = 0, self._receivers[topic]
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                force_close=True
            ),  # Posts are rare, and a kept connection goes stale.
            timeout=aiohttp.ClientTimeout(total=ANSWER_SECONDS),
            trust_env=not receiver.address.is_loopback,
        )
        try:
            async with session as http:
                while True:
                    self._stirred[topic].clear()
                    while entry := self._store.next_notification(topic, number):
                        number, body = entry
                        await self._deliver(http, topic, body)
                        self.waiting[topic] -= 1
                        self._store.drop_notification(number)
                        self._store.commit()
                    await self._stirred[topic].wait()
        except Exception as error:
            fail(error)

    async def _deliver(self, http: "ClientSession", topic: str, body: str) -> None:
        receiver, pause = self._receivers[topic], FIRST_PAUSE
        while cause := await _attempt(http, receiver.url, body):
            if self._failures.get(topic) != (failure := f"{receiver.address} {cause}"):
                log.warning("Cannot notify: %s. Trying again until it works.", failure)
            self._failures[topic] = failure
            await asyncio.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)
        if self._failures.pop(topic, None):
            log.info("%s takes notifications again.", receiver.address)


async def _attempt(http: "ClientSession", url: str, body: str) -> str | None:
    """What went wrong, if anything. The library's own messages would give the URL away."""
    import aiohttp

    headers = {"Content-Type": "application/json", "Idempotency-Key": json.loads(body)["id"]}
    try:
        # A redirect would turn the POST into a GET, or send it to a host that nobody chose.
        async with http.post(url, data=body, headers=headers, allow_redirects=False) as response:
            return None if 200 <= response.status < 300 else f"answers with status {response.status}"
    except TimeoutError:
        return f"gives no answer in {ANSWER_SECONDS:g} s"
    except aiohttp.ClientSSLError:
        return "has no certificate that this machine trusts (SSL_CERT_FILE names an authority of your own)"
    except (aiohttp.ClientError, OSError, ValueError) as error:
        return f"cannot be reached ({type(error).__name__})"
