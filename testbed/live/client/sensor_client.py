"""The Python client."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing, nullcontext, suppress
from datetime import UTC, datetime
from functools import cached_property
from math import inf, isfinite
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints
from testbed.errors import InputError, TestbedError, as_number, suggest
from testbed.live.client.connection import Connection
from testbed.live.client.event_session import EventSession
from testbed.live.client.inputs import real_sensors
from testbed.live.client.sensors import ClientSensors
from testbed.live.client.served import Served
from testbed.live.client.session import LEAVING_SECONDS, Listener, SlotResult
from testbed.live.client.slot_session import SlotSession
from testbed.live.description import Description
from testbed.live.limits import Refusal
from testbed.live.ranges import from_ranges, named
from testbed.live.security import Security
from testbed.scenario.model import ScenarioLike
from testbed.tables.chunk import Timed
from testbed.tables.times import epoch_unit


class SensorClient:
    """Holds some sensors of a running `testbed serve`, and whitens and censors their readings here.

    Args:
        to: The server's HOST:PORT.
        sensors: Names of sensors or groups, or a range of their numbers. By default, all that the server
            does not simulate.
        name: What the server's log and status call this source.
        uncensored: Send every reading, for the server to censor.
        security: Certificates and tokens.
        scenario: Your copy of the server's, needed only if that has a law defined in Python.
        retry_seconds: For how long a broken connection is tried again; on the event clock, for ever.

    Example:
        >>> import testbed
        >>> with testbed.serve("paper", listen="127.0.0.1:0") as server:
        ...     with testbed.SensorClient(server.address, ["mote"]) as client:
        ...         [client.send(readings).alarm for readings in ([0, 0, 0], [9, 9, 9], [9, 9, 9])]
        [False, False, True]
    """

    def __init__(
        self,
        to: str,
        sensors: Iterable[str] | range | None = None,
        *,
        name: str = "",
        uncensored: bool = False,
        security: Security | None = None,
        scenario: ScenarioLike | None = None,
        retry_seconds: float | None = None,
    ) -> None:
        with ExitStack() as stack:
            self._connection = connection = Connection(to, security, retry_seconds)
            stack.enter_context(closing(connection))
            served = Served.fetch(connection, not uncensored, scenario)
            self._roster, self._ids = served.description.roster, _chosen(served.description, sensors)
            held = ClientSensors(served, self._ids, uncensored=uncensored)
            kind = EventSession if connection.status(brief=True).HasField("event_clock") else SlotSession
            self._session: EventSession | SlotSession = kind(connection, held, name, Listener())
            stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        try:
            if isinstance(self._session, EventSession) and not self._connection.closing.is_set():
                with suppress(TestbedError) if error else nullcontext():
                    self._session.flush(LEAVING_SECONDS if error else inf)
        finally:
            self._session.close(for_good=not isinstance(error, Exception))
            self._connection.close()

    @cached_property
    def sensors(self) -> list[str]:
        """The names of the sensors held, in the order that `send` takes their readings."""
        return [self._roster[sensor] for sensor in self._ids.tolist()]

    @property
    def slot(self) -> int:
        """The open slot. On the event clock, as far as the server has told."""
        return self._session.slot

    def send(
        self, readings: ArrayLike | Mapping[str, float | None], time: float | datetime | None = None
    ) -> SlotResult:
        """Give one slot's readings, and wait until the slot has closed; on the event clock, do not wait.

        Args:
            readings: One for each sensor, or a dict by name. One that is NaN, None, infinite or left out is
                missing.
            time: On the event clock, when they were taken: a datetime, in UTC if it has no zone, or seconds
                since 1970. By default, now. Calls may come out of order by up to the server's lateness.

        Returns:
            What came of the slot. On the event clock, what the server has told since the last result.
        """
        row, session = self._row(readings), self._session
        if isinstance(session, SlotSession):
            if time is not None:
                raise InputError("This server has no event clock. Leave `time` out, or serve with --period.")
            return session.step(row)
        moments = np.full(row.size, np.nan if time is None else _seconds(time))
        session.put(Timed(moments, np.arange(row.size), np.where(np.isfinite(row), row, np.nan)))
        return session.news()

    def flush(self) -> SlotResult:
        """On the event clock, say that no more readings will come for the slots given, and wait for them to
        close. The result is as of `send`. On the other clocks there is nothing to wait for."""
        if isinstance(self._session, EventSession):
            self._session.flush()
        return self._session.news()

    def close(self) -> None:
        """Flush, and free the sensors. Until another client takes them they are absent."""
        self.__exit__(None, None, None)

    def _row(self, readings: ArrayLike | Mapping[str, float | None]) -> Floats:
        given: object = readings
        if isinstance(readings, Mapping):
            for name in readings.keys() - self.sensors:
                raise InputError(f"This client does not hold {name!r}. {suggest(str(name), self.sensors)}")
            given = [readings.get(name) for name in self.sensors]
        try:
            row = np.array(given, np.float64, ndmin=1)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"Readings must be numbers, or None for missing ({error}).") from None
        if row.shape != self._ids.shape:
            raise InputError(
                f"Give one reading for each of the {self._ids.size} sensors, not shape {row.shape}."
            )
        return row


def _seconds(time: float | datetime) -> float:
    if isinstance(time, datetime):
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    if not isfinite(seconds := as_number("`time`", time)):
        raise InputError(f"`time` is {time}. Give a datetime, or seconds since 1970.")
    return seconds * (epoch_unit(seconds) or 1)


def _chosen(served: Description, sensors: Iterable[str] | range | None) -> Ints:
    """Their numbers, in the caller's order."""
    size = len(served.roster)
    if sensors is None:
        ids = real_sensors(served)
    elif isinstance(sensors, range):
        if sensors and not (sensors[0] in range(size) and sensors[-1] in range(size)):
            raise InputError(f"{sensors} goes beyond the sensors, which are numbered 0 to {size - 1}.")
        ids = np.arange(sensors.start, sensors.stop, sensors.step)
    else:
        try:
            ids = from_ranges(
                named(served.roster, [sensors] if isinstance(sensors, str) else map(str, sensors))
            )
        except Refusal as refusal:
            raise InputError(str(refusal)) from None
    if not ids.size or np.unique(ids).size < ids.size:
        raise InputError("Name at least one sensor that is not simulated, and none twice.")
    return ids
