"""`testbed feed`."""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from math import inf

from testbed.errors import InputError, as_number
from testbed.live.client.connection import Connection
from testbed.live.client.event_session import grid_of
from testbed.live.client.feeding import Feeding
from testbed.live.client.inputs import Input, RecordingInput, named_sensors
from testbed.live.client.mqtt import Broker, Subscription, is_mqtt
from testbed.live.client.sensors import ClientSensors
from testbed.live.client.served import Served
from testbed.live.client.summary import FeedResult
from testbed.live.security import Security
from testbed.progress import IN_NOTEBOOK, progress_bar
from testbed.results.episodes import EPISODE_GAP, as_gap
from testbed.scenario.model import ScenarioLike
from testbed.scenario.recording import stored_options
from testbed.tables.options import ReadOptions, with_period
from testbed.tables.reader import open_recording
from testbed.tables.slots import parse_duration, spell_duration
from testbed.tables.source import Data
from testbed.v1.fusion_pb2 import GetStatusResponse

SLOWEST_PACE = 1e-6


def feed(
    data: Data,
    *,
    to: str = "127.0.0.1:50051",
    columns: Sequence[str] | None = None,
    period: str | float | None = None,
    pace: float | None = None,
    resume: bool = False,
    uncensored: bool = False,
    reading: ReadOptions | None = None,
    security: Security | None = None,
    mqtt_security: Security | None = None,
    scenario: ScenarioLike | None = None,
    retry_seconds: float | None = None,
    episode_gap: int = EPISODE_GAP,
    progress: bool = IN_NOTEBOOK,
) -> FeedResult:
    """Attach a recording, a pipe or an MQTT topic to a running server as live sensors.

    Ctrl-C gives the result so far.

    Args:
        data: A recording as `replay` takes it, "-" for standard input, or "mqtt://HOST:PORT/TOPIC".
        to: The server's HOST:PORT.
        columns: By default, every column that the server has a sensor for.
        period: Such as "10s": a slot is that much time, not a row. By default, as the server has it.
        pace: Rows a second. By default, as fast as the server takes them.
        resume: Go on with a feed that broke off: pass over the rows whose slots have closed.
        uncensored: Send every reading, for the server to censor.
        reading: How to read the file, where that cannot be worked out.
        security: Certificates and tokens, for the server.
        mqtt_security: The same for the broker. Its `token_file` holds the user's password.
        scenario: Your copy of the server's, needed only if that has a law defined in Python.
        retry_seconds: For how long a broken connection is tried again; on the event clock, for ever.
        episode_gap: Alarms fewer than this many slots apart are one episode.
        progress: Show progress on standard error.

    Example:
        >>> import testbed
        >>> from pathlib import Path
        >>> _ = Path("log.csv").write_text("mote-0,mote-1,mote-2\\n" + "0,0,0\\n" * 5 + "9,9,9\\n" * 2)
        >>> with testbed.serve("paper", listen="127.0.0.1:0") as server:
        ...     testbed.feed("log.csv", to=server.address).alarms
        [7]
    """
    episode_gap = as_gap(episode_gap)
    if pace is not None and not SLOWEST_PACE <= as_number("--pace", pace) < inf:
        raise InputError(f"--pace must be a positive number of rows a second, not {pace}.")
    reading = with_period(reading, period)
    broker = (
        Broker.parse(data, mqtt_security or Security()) if isinstance(data, str) and is_mqtt(data) else None
    )
    with ExitStack() as stack:
        if (
            not broker
            and isinstance(data, str | os.PathLike)
            and os.fspath(data) != "-"
            and not os.access(data, os.R_OK)
        ):
            stack.enter_context(open_recording(data))  # says why, without a wait for the server
        connection = stack.enter_context(closing(Connection(to, security, retry_seconds)))
        if broker or reading.period:
            connection.never_give_up()
        served, status = Served.fetch(connection, True, scenario), connection.status(brief=True)
        assert served.scenario
        description, stored = served.description, stored_options(served.scenario.recording)
        options = _on_the_servers_slots(reading, status, bool(broker))
        given: Input
        if broker:
            patience = inf if retry_seconds is None else retry_seconds
            given = stack.enter_context(
                closing(Subscription(broker, options.over(stored), patience, bool(status.slot_ms)))
            )
        else:
            by_time = status.HasField("event_clock")
            opened = open_recording(
                data, options, stored=stored, sensors=list(description.roster), tolerant=by_time
            )
            given = RecordingInput(stack.enter_context(opened), by_time)
        named = [columns] if isinstance(columns, str) else columns
        ids, claimed = (named_sensors(description, named), None) if named else given.sensors(description)
        feeding = Feeding(
            connection, ClientSensors(served, ids, claimed, uncensored=uncensored), given, resume
        )
        with feeding, progress_bar("rows", None, progress and not given.endless) as report:
            start, interrupted = time.perf_counter(), False
            try:
                feeding.play(pace, report)
            except KeyboardInterrupt:
                interrupted = True
                feeding.stop()
            result = feeding.result(time.perf_counter() - start, episode_gap)
    return replace(result, interrupted=interrupted)


def _on_the_servers_slots(reading: ReadOptions, status: GetStatusResponse, is_topic: bool) -> ReadOptions:
    if status.HasField("event_clock"):
        grid = grid_of(status.event_clock)
        period, offset = spell_duration(grid.period), spell_duration(grid.offset)
        if reading.grid and reading.grid.period != grid.period:
            raise InputError(f"--period is {reading.period}, but the server's is {period}. Leave it out.")
        if (
            reading.offset
            and parse_duration(reading.offset, zero=True) % grid.period != grid.offset % grid.period
        ):
            raise InputError(f"--offset is {reading.offset}, but the server's is {offset}. Leave it out.")
        return replace(reading, period=period, offset=offset)
    if is_topic and status.slot_ms:
        return replace(reading, period=spell_duration(status.slot_ms / 1000))
    if is_topic and not reading.period:
        raise InputError(
            "Messages need slots of time, and this server has none. Serve with --period, such as 10s."
        )
    return reading
