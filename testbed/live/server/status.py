"""What the server tells of itself."""

import time
from collections import Counter
from itertools import chain, islice

import numpy as np

from testbed.live.ranges import unknown_sensor
from testbed.live.server.hub import Hub
from testbed.live.server.slots import Trouble
from testbed.live.server.source import Source, Traffic
from testbed.results.histogram import EDGES_MS
from testbed.results.meters import HISTOGRAMS
from testbed.v1 import fusion_pb2 as wire

_SOURCES_LISTED = 2000
_MOST_NAMED = 100
_PREFIX_BYTES = 5
_SENSORS_A_PAGE = 20_000


def status(hub: Hub, revision: int, brief: bool = False) -> wire.GetStatusResponse:
    network, detector, now = hub.network, hub.detector, time.monotonic()
    journal, absent = detector.journal(), hub.open.absent(now)
    totals = Counter(hub.open.counts)
    totals.update({name: int(count.sum()) for name, count in detector.counts.items()} | journal.totals)
    response = wire.GetStatusResponse(
        run_id=hub.store.run_id,
        scheme=network.scheme.name,
        threshold=network.threshold,
        slot_ms=hub.open.timing.slot_ms or 0,
        sensors=network.size,
        slots=detector.last.slot,
        statistic=detector.last.statistic,
        strategy=detector.last.strategy,
        alarms=totals.pop("alarms"),
        totals=wire.Totals(**totals),
        strategy_slots=journal.strategy_slots[: network.scheme.strategies].tolist(),
        absent_sensors=absent.size,
        absent_names=[network.roster[sensor] for sensor in absent[:_MOST_NAMED].tolist()],
        waiting_for=hub.open.waiting_for(now),
        event_clock=hub.event_clock,
        traffic=_traffic(hub.streams.traffic),
        incidents=hub.incidents.count,
        open_incident=hub.incidents.open,
        unacknowledged=hub.store.unacknowledged(),
        notifications_waiting=hub.notifier.waiting.total(),
        revision=revision,
    )
    if not brief:
        troubles = hub.watch.troubles(detector.blanks, now)
        listed = set(
            islice(chain(troubles, (s for s in hub.open.ownership if s not in troubles)), _SOURCES_LISTED)
        )
        response.sources.extend(
            _source(hub, s, troubles.get(s), now) for s in hub.open.ownership if s in listed
        )
        if hub.locked_since:
            response.warnings.append("Another program has locked the state, so no slot can close.")
        response.warnings.extend(hub.notifier.warnings())
        response.warnings.extend(hub.watch.warnings(troubles, _MOST_NAMED - len(response.warnings)))
    response.now_ns = time.time_ns()
    return response


def meters(hub: Hub, first: int, brief: bool) -> wire.GetMetersResponse:
    if first >= hub.network.size:
        raise unknown_sensor(hub.network.roster, first)
    count = min(_SENSORS_A_PAGE, hub.network.size - first)
    page = wire.GetMetersResponse(
        sensors=wire.SensorRange(first=first, count=count), edges_ms=[] if brief else EDGES_MS.tolist()
    )
    for name, values in hub.detector.meter_counts().items():
        if name in HISTOGRAMS:
            page.histograms[name].values.extend((np.trim_zeros(values, "b") if brief else values).tolist())
        else:
            page.by_sensor[name].values.extend(values[first : first + count].tolist())
    return page


def _source(hub: Hub, source: Source, trouble: Trouble | None, now: float) -> wire.SourceStatus:
    state = wire.SOURCE_STATE_SIMULATED if source.simulated else wire.SOURCE_STATE_ATTACHED
    if not hub.open.is_there(source, now):
        state = wire.SOURCE_STATE_DEAD if source.dropped_at is None else wire.SOURCE_STATE_DROPPED
    ids = source.claim.ids
    return wire.SourceStatus(
        name=source.claim.name,
        state=state,
        sensors=ids.size,
        first_sensor=int(ids[0]),
        watermark=0 if hub.open.timing.grid and hub.open.origin is None else source.watermark,
        health=trouble.health if trouble else wire.HEALTH_OK,
        problem=trouble.words if trouble else "",
        lag_seconds=hub.open.lag(source, now),
        silent_seconds=now - source.heard_at,
        traffic=_traffic(source.record.traffic),
        skipped=wire.Skipped(**source.record.skipped),
    )


def _traffic(traffic: Traffic) -> wire.Traffic:
    return wire.Traffic(
        messages_up=traffic.messages_up,
        bytes_up=traffic.bytes_up + _PREFIX_BYTES * traffic.messages_up,
        messages_down=traffic.messages_down,
        bytes_down=traffic.bytes_down + _PREFIX_BYTES * traffic.messages_down,
    )
