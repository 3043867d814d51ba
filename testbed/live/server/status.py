"""What the server tells of itself."""

import time
from itertools import islice

from testbed.live.ranges import unknown_sensor
from testbed.live.server.hub import Hub
from testbed.live.server.source import Source
from testbed.results.histogram import EDGES_MS
from testbed.results.meters import HISTOGRAMS
from testbed.v1 import fusion_pb2 as wire

_SOURCES_LISTED = 2000
_ABSENT_NAMED = 100
_SENSORS_A_PAGE = 20_000


def status(hub: Hub) -> wire.GetStatusResponse:
    network, detector, now = hub.network, hub.detector, time.monotonic()
    journal, absent = detector.journal(), hub.open.absent(now)
    own = {name: int(count.sum()) for name, count in detector.counts.items()}
    return wire.GetStatusResponse(
        run_id=hub.store.run_id,
        scheme=network.scheme.name,
        threshold=network.threshold,
        slot_ms=hub.open.timing.slot_ms or 0,
        sensors=network.size,
        slots=detector.last.slot,
        statistic=detector.last.statistic,
        strategy=detector.last.strategy,
        alarms=own.pop("alarms"),
        totals=wire.Totals(**journal.totals, **own, **hub.open.counts),
        strategy_slots=journal.strategy_slots.tolist(),
        sources=[_source(hub, source, now) for source in islice(hub.open.ownership, _SOURCES_LISTED)],
        absent_sensors=absent.size,
        absent_names=[network.roster[sensor] for sensor in absent[:_ABSENT_NAMED].tolist()],
        waiting_for=hub.open.waiting_for(now),
        now_ns=time.time_ns(),
    )


def meters(hub: Hub, first: int) -> wire.GetMetersResponse:
    if first >= hub.network.size:
        raise unknown_sensor(hub.network.roster, first)
    count = min(_SENSORS_A_PAGE, hub.network.size - first)
    page = wire.GetMetersResponse(
        sensors=wire.SensorRange(first=first, count=count), edges_ms=EDGES_MS.tolist()
    )
    for name, values in hub.detector.meter_counts().items():
        if name in HISTOGRAMS:
            page.histograms[name].values.extend(values.tolist())
        else:
            page.by_sensor[name].values.extend(values[first : first + count].tolist())
    return page


def _source(hub: Hub, source: Source, now: float) -> wire.SourceStatus:
    state = wire.SOURCE_STATE_SIMULATED if source.simulated else wire.SOURCE_STATE_ATTACHED
    if not hub.open.is_there(source, now):
        state = wire.SOURCE_STATE_DEAD if source.dropped_at is None else wire.SOURCE_STATE_DROPPED
    ids = source.claim.ids
    return wire.SourceStatus(
        name=source.claim.name,
        state=state,
        sensors=ids.size,
        first_sensor=int(ids[0]),
        watermark=source.watermark,
    )
