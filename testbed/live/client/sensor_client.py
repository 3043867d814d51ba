"""The Python client."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from functools import cached_property
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from testbed.core.arrays import Floats, Ints
from testbed.errors import InputError, suggest
from testbed.live.client.connection import Connection
from testbed.live.client.sensors import ClientSensors
from testbed.live.client.session import ClientSession, SlotResult
from testbed.live.description import Description
from testbed.live.limits import Refusal
from testbed.live.ranges import from_ranges, named
from testbed.live.security import Security
from testbed.scenario.build import build_network
from testbed.scenario.model import ScenarioLike


class SensorClient:
    """Holds some sensors of a running `testbed serve`, and whitens and censors their readings here.

        with SensorClient("127.0.0.1:50051", ["mote-0", "mote-1"]) as client:
            for readings in rows:
                if client.send(readings).alarm:
                    ...

    `sensors` names sensors or groups, or is a range of their numbers; by default it is all that the server
    does not simulate. With `uncensored` every reading is sent, and the server judges it. `scenario` is
    needed only if the server's has a law defined in Python. A broken connection is mended with back-off, for
    up to `retry_seconds`.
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
            self._connection = stack.enter_context(closing(Connection(to, security, retry_seconds)))
            served = self._connection.describe(with_scenario=not uncensored and scenario is None)
            self._roster, self._ids = served.roster, _chosen(served, sensors)
            self._order = np.argsort(self._ids)
            network = None if uncensored else build_network(served.scenario(scenario))
            held = ClientSensors(network, self._ids[self._order])
            self._session = ClientSession(self._connection, held, name, on_reset=lambda: None)
            stack.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: TracebackType | None) -> None:
        self._session.close(for_good=not isinstance(error, Exception))
        self._connection.close()

    @cached_property
    def sensors(self) -> list[str]:
        """The names of the sensors held, in the order that `send` takes their readings."""
        return [self._roster[sensor] for sensor in self._ids.tolist()]

    @property
    def slot(self) -> int:
        """The open slot."""
        return self._session.slot

    def send(self, readings: ArrayLike | Mapping[str, float | None]) -> SlotResult:
        """Give one slot's readings, and wait until the slot has closed.

        Pass one for each sensor, or a dict by name. One that is NaN, None, infinite or left out is missing.
        """
        return self._session.step(self._row(readings)[self._order])

    def close(self) -> None:
        """Free the sensors. Until another client takes them they are absent."""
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


def _chosen(served: Description, sensors: Iterable[str] | range | None) -> Ints:
    """Their numbers, in the caller's order."""
    size = len(served.roster)
    if sensors is None:
        ids = np.setdiff1d(np.arange(size), served.simulated)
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
