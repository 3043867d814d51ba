"""An MQTT topic as a source of timed readings."""

import logging
import os
import re
import ssl
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import nan
from typing import Any, Self
from urllib.parse import unquote

import numpy as np
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from testbed.core.arrays import Ints
from testbed.errors import InputError, RunError, TestbedError
from testbed.live.client.connection import FIRST_CONTACT_SECONDS, LONGEST_PAUSE
from testbed.live.client.inbox import Inbox
from testbed.live.client.inputs import real_sensors
from testbed.live.client.ordering import Ordering
from testbed.live.client.topics import Naming, sensors_of_topic
from testbed.live.description import Description
from testbed.live.security import Address, File, Security
from testbed.tables.chunk import Chunk, Timed
from testbed.tables.options import ReadOptions
from testbed.tables.payloads import LONGEST_PAYLOAD, Payloads
from testbed.tables.remarks import Remarks, quoted
from testbed.tables.source import decode_text

log = logging.getLogger(__name__)

PASSWORD_VARIABLE = "TESTBED_MQTT_PASSWORD"
_POLL_SECONDS = 0.05
_KEEP_ALIVE_SECONDS = 20

_URL = re.compile(r"(mqtts?)://(?:([^/:]*)(?::([^/]*))?@)?([^/@]*)/(.+)", re.I | re.S)
_TOPIC = re.compile(r"((\+|[^/+#\0]*)/)*(\+|#|[^/+#\0]*)")


def is_mqtt(data: str) -> bool:
    return data.casefold().startswith(("mqtt:", "mqtts:"))


@dataclass(frozen=True)
class Broker:
    """Where to subscribe, to what, and as whom."""

    address: Address
    topic: str
    user: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def parse(cls, url: str, security: Security) -> Self:
        """`security.token_file` holds the password. No message repeats the URL, which may hold a password."""
        if not (parts := _URL.fullmatch(url)):
            raise InputError("Write a topic like mqtt://HOST:PORT/TOPIC, or mqtts://USER@HOST:PORT/TOPIC.")
        scheme, user, password, host, topic = parts.groups()
        if not _TOPIC.fullmatch(topic := topic.replace("%23", "#").replace("%2B", "+")):
            raise InputError(f"Topic {quoted(topic)}: + and # must fill a level, and # the last. Correct it.")
        encrypted = scheme.casefold() == "mqtts" or security.uses_tls
        if not re.search(r":[^\]]*\Z", host):
            host += ":8883" if encrypted else ":1883"
        address = Address.parse(host, "The broker")
        if security.token_file:
            password = _first_line(security.token_file)
        elif password is not None:
            password = unquote(password)
        elif user:
            password = os.environ.get(PASSWORD_VARIABLE)
        if password is not None and not user:
            raise InputError("A password needs a user. Write mqtt://USER@HOST:PORT/TOPIC.")
        if password and not (encrypted or address.is_loopback or security.insecure):
            raise InputError(
                f"The password would travel to {address} unencrypted. Write mqtts://, or give --insecure."
            )
        return cls(address, topic, user and unquote(user), password, _tls(security) if encrypted else None)


class Subscription:
    """A topic as a feed's input. It listens from when it is made.

    paho's thread only keeps the messages, and mends the connection. `options` say how to read a payload. Its
    grid cuts `chunks`, by the time of arrival if `on_arrival`.
    """

    endless = True

    def __init__(self, broker: Broker, options: ReadOptions, patience: float, on_arrival: bool) -> None:
        self.name = f"{broker.address}/{broker.topic}"
        self.skipped = Counter(garbled=0, overflowed=0)
        self._broker, self._options, self._on_arrival = broker, options, on_arrival
        self._payloads, self._remarks = Payloads(options), Remarks()
        self._messages: Inbox[tuple[float, str, bytes]] = Inbox()
        self._timed_topics: set[str] = set()
        self._logged: set[str] = set()
        self._answered = threading.Event()
        self._failure: TestbedError | None = None
        self._subscribed = self._closed = False
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_disconnect = self._on_message, self._on_disconnect
        client.reconnect_delay_set(1, int(LONGEST_PAUSE))
        if broker.user:
            client.username_pw_set(broker.user, broker.password)
        if broker.tls:
            client.tls_set_context(broker.tls)
        self._connect(patience)

    @property
    def notes(self) -> list[str]:
        return self._remarks.notes

    @property
    def warnings(self) -> list[str]:
        return self._remarks.warnings

    def close(self) -> None:
        """What has come by now is still given."""
        if not self._closed:
            self._closed = True
            self._client.disconnect()
            self._client.loop_stop()
            self._messages.close()

    def sensors(self, served: Description) -> tuple[Ints, None]:
        """Those that the topic is named after, if there are any; or else all."""
        real = real_sensors(served)
        own = sensors_of_topic(self._broker.topic, [served.roster[sensor] for sensor in real.tolist()])
        return real[own] if own else real, None

    def timed(self, names: Sequence[str]) -> Iterator[tuple[float, Timed]]:
        """A batch for each message; and an empty one now and then, if none comes."""
        naming = Naming(names)
        while (taken := self._messages.take(_POLL_SECONDS)) or not self._closed:
            arrival, topic, payload = taken[0] if taken else (time.time(), "", None)
            rows = [] if payload is None else list(self._read(naming, topic, payload))
            moments, sensors, values = np.array(rows).reshape(-1, 3).T
            yield arrival, Timed(moments, sensors.astype(np.int64), values)

    def chunks(self, names: Sequence[str]) -> Iterator[Chunk]:
        """For a server that has no event clock."""
        assert self._options.grid
        ordering = Ordering(self._options.grid, len(names), 2 * self._options.grid.period, self.skipped)
        slot = 1
        for arrival, rows in self.timed(names):
            if self._on_arrival:
                rows.moments[:] = np.nan
            arrivals = np.full(rows.moments.size, arrival)
            for _, readings in ordering.push(rows, arrivals) if arrivals.size else ordering.wait(arrival):
                yield Chunk(slot, readings, None, None)
                slot += len(readings)

    def _read(self, naming: Naming, topic: str, payload: bytes) -> Iterator[tuple[float, int, float]]:
        try:
            messages = self._payloads.read(payload)
        except ValueError:
            messages = []
            self._skip(topic, payload)
        for message in messages:
            if message.moment is None and topic in self._timed_topics:  # Its time must have been garbled.
                self._skip(topic, payload)
                continue
            found = naming.sensors(topic, list(message.values), list(message.ids.values()))
            for sensor, value in zip(found, message.values.values(), strict=True):
                if sensor is not None:
                    yield nan if message.moment is None else message.moment, sensor, value
            if any(sensor is not None for sensor in found):
                self._timed_topics.update([topic] * (message.moment is not None))
            else:
                where = f"{quoted(topic)}, with {quoted(', '.join(message.values) or 'a bare number')}"
                self._count("Messages that name none of this feed's sensors", where)

    def _skip(self, topic: str, payload: bytes) -> None:
        self.skipped["garbled"] += 1
        text = payload[:50].decode(errors="replace")
        self._count("Garbled payloads, skipped", f"{quoted(topic)}: {quoted(text)}")

    def _count(self, oddity: str, where: str, times: int = 1) -> None:
        """A feed may run for months, so the first of each kind is also logged."""
        if oddity not in self._logged:
            self._logged.add(oddity)
            log.warning("%s: the first at %s.", oddity, where)
        self._remarks.count(oddity, times, where)

    def _connect(self, patience: float) -> None:
        address, give_up_at, warned = self._broker.address, time.monotonic() + patience, False
        while True:
            try:
                self._client.connect(address.host, address.port, _KEEP_ALIVE_SECONDS)
                break
            except (ssl.SSLError, ConnectionResetError) as error:
                raise self._unreachable(error) from None
            except (OSError, ValueError) as error:
                if time.monotonic() >= give_up_at or isinstance(error, ValueError):
                    raise self._unreachable(error) from None
                if not warned:
                    log.warning("%s Trying again.", self._unreachable(error))
            warned = True
            time.sleep(0.5)
        self._client.loop_start()
        try:
            self._answered.wait(FIRST_CONTACT_SECONDS)
            if not self._subscribed:
                raise self._failure or self._unreachable("no answer")
        except BaseException:
            self.close()
            raise

    def _unreachable(self, cause: object) -> RunError:
        cure = "Check that it runs there, and write mqtts:// if it uses TLS."
        if isinstance(cause, ssl.SSLCertVerificationError):
            cure = "Give --mqtt-ca, with the authority that signed its certificate for this host name."
        elif self._broker.tls:
            cure = "Check that it runs there with TLS, and whether it wants --mqtt-cert and --mqtt-key."
        return RunError(f"Cannot reach the broker at {self._broker.address} ({cause}). {cure}")

    def _fail(self, error: TestbedError) -> None:
        """At the start, that is the end. Later a broker may recover, so paho goes on trying."""
        if self._subscribed:
            self._remarks.count("Breaks in the connection to the broker", 1, _clock())
            log.warning("%s Trying again.", error)
        else:
            self._failure = self._failure or error
            self._answered.set()

    def _on_connect(self, client: Client, _: Any, __: Any, reason: ReasonCode, ___: Any) -> None:
        if reason.is_failure:
            self._fail(self._refused(f"this user ({reason})"))
        else:
            client.subscribe(self._broker.topic, qos=1)

    def _on_subscribe(self, _: Client, __: Any, ___: int, reasons: list[ReasonCode], ____: Any) -> None:
        if reasons[0].is_failure:
            self._fail(self._refused(f"the topic {quoted(self._broker.topic)} to this user"))
            return
        log.info("Subscribed to %s.", self.name)
        self._subscribed = True
        self._answered.set()

    def _on_disconnect(self, *_: Any) -> None:
        if not self._closed:
            self._fail(self._refused("") if not self._subscribed else self._unreachable("it hung up"))

    def _refused(self, what: str) -> InputError:
        return InputError(
            f"The broker at {self._broker.address} {f'refuses {what}' if what else 'hung up'}. Check the "
            "user, as in mqtt://USER@HOST:PORT/TOPIC; the password, from --mqtt-password-file or "
            f"{PASSWORD_VARIABLE}; and whether it wants mqtts:// or --mqtt-cert."
        )

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        topic, payload = message.topic, bytes(message.payload)
        if message.retain:
            self._remarks.note("Retained messages were passed over: they may be of any age.")
        elif len(payload) > LONGEST_PAYLOAD:
            self._skip(topic, payload)
        elif dropped := self._messages.force((time.time(), topic, payload), len(topic) + len(payload)):
            self.skipped["overflowed"] += dropped
            self._count("Messages dropped from a full buffer", _clock(), dropped)


def _clock() -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S")


def _first_line(path: File) -> str:
    try:
        with open(path, "rb") as file:  # noqa: PTH123
            return decode_text(file.read(2**16), str(path)).partition("\n")[0]
    except OSError as error:
        raise InputError(f"--mqtt-password-file {path}: {error.strerror}. Check the path.") from None


def _tls(security: Security) -> ssl.SSLContext:
    ca, cert, key = security.tls_ca, security.tls_cert, security.tls_key
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError:
        raise InputError(f"--mqtt-ca {ca}: no certificate can be read from it. Give a PEM file.") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError:
        raise InputError(
            f"--mqtt-cert {cert} and --mqtt-key {key} are not a certificate and its key. "
            "Give a matching pair of PEM files, without a passphrase."
        ) from None
    return context
