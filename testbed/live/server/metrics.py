"""The server's status, in Prometheus's terms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from testbed.core.arrays import Ints
from testbed.errors import InputError
from testbed.live.reports import health_name
from testbed.live.security import Address
from testbed.results.histogram import EDGES_MS
from testbed.v1.fusion_pb2 import HEALTH_OK, GetStatusResponse

Reading = Callable[[], tuple[GetStatusResponse, Ints]]
"""Gives the status, and the counts of the latency histogram."""

_BINS_A_BUCKET = 58  # about two buckets a decade

_COUNTERS = {
    "sent": ("packets_sent", "Sensor packets."),
    "delivered": ("packets_delivered", "Sensor packets that the simulated link let through."),
    "missing": ("readings_missing", "Readings marked as missing."),
    "bytes_up": ("packet_bytes", "Size of the sensor packets."),
    "feedback": ("broadcasts", "Strategy updates."),
    "bytes_down": ("broadcast_bytes", "Size of the strategy updates."),
    "absent": ("absent_sensor_slots", "Slots in which a sensor was absent, summed over the sensors."),
    "stale_samples": ("stale_samples", "Samples judged under an index not in force."),
    "stale_silences": ("stale_silences", "Silences judged under an index not in force."),
    "late": ("late_samples", "Samples dropped as late."),
    "repeated": ("repeated_samples", "Samples dropped as repeats."),
    "heartbeats": ("heartbeats", "Heartbeats."),
    "refused": ("streams_refused", "Streams ended for breaking the protocol."),
    "dropped": ("streams_dropped", "Streams that broke."),
    "unauthorized": ("calls_unauthorized", "Calls turned away for their token."),
    "early": ("early_samples", "Samples dropped as dated in the future."),
    "garbled": ("garbled_rows", "Rows or payloads that sources could not read."),
    "overflowed": ("overflowed_rows", "Rows that did not fit a source's buffer."),
}
_GAUGES = {
    "statistic": "The detector's statistic.",
    "threshold": "The statistic at which an alarm is raised.",
    "strategy": "The strategy index in force.",
    "sensors": "Sensors in the scenario.",
    "absent_sensors": "Sensors with no source, or a dead or dropped one.",
    "unacknowledged": "Incidents that nobody has acknowledged.",
    "notifications_waiting": "Notifications that their receiver has yet to accept.",
    "revision": "Reloads that have changed the scenario.",
}


class _Status(Collector):
    def __init__(self, read: Reading) -> None:
        self._read = read

    def collect(self) -> Iterator[Metric]:
        status, latency = self._read()
        yield CounterMetricFamily("testbed_slots", "Slots closed.", status.slots)
        yield CounterMetricFamily("testbed_alarms", "Alarms raised.", status.alarms)
        for field, (name, meaning) in _COUNTERS.items():
            yield CounterMetricFamily(f"testbed_{name}", meaning, getattr(status.totals, field))
        for name, meaning in _GAUGES.items():
            yield GaugeMetricFamily(f"testbed_{name}", meaning, getattr(status, name))
        yield CounterMetricFamily("testbed_incidents", "Incidents opened.", status.incidents)
        is_open = status.HasField("open_incident")
        yield GaugeMetricFamily("testbed_incident_open", "1 while an incident is open.", is_open)
        yield GaugeMetricFamily(
            "testbed_warnings", "What keeps the detector from seeing.", len(status.warnings)
        )
        for name in ("messages_up", "bytes_up", "messages_down", "bytes_down"):
            meaning = "What the sources' streams have really carried."
            yield CounterMetricFamily(f"testbed_stream_{name}", meaning, getattr(status.traffic, name))
        yield from _by_source(status)
        below = latency.cumsum()
        edges = range(_BINS_A_BUCKET, below.size, _BINS_A_BUCKET)
        buckets = [(f"{EDGES_MS[edge] / 1000:.3g}", float(below[edge - 1])) for edge in edges]
        yield HistogramMetricFamily(
            "testbed_sample_latency_seconds",
            "Time from a sample's sender to the fusion center.",
            buckets=[*buckets, ("+Inf", float(below[-1]))],
            sum_value=float(np.dot(latency, EDGES_MS[:-1] + EDGES_MS[1:])) / 2000,
        )


def _by_source(status: GetStatusResponse) -> Iterator[Metric]:
    labels = ["source", "first_sensor"]  # Two sources may have one name.
    healthy = GaugeMetricFamily(
        "testbed_source_healthy", "1 if its silence is a sign of calm.", labels=labels
    )
    trouble = GaugeMetricFamily("testbed_source_trouble", "1 for what is wrong.", labels=[*labels, "health"])
    lag = GaugeMetricFamily("testbed_source_lag_seconds", "How far it is behind.", labels=labels)
    skipped = CounterMetricFamily("testbed_source_skipped", "Its readings dropped.", labels=[*labels, "why"])
    for source in status.sources:
        who = [source.name, str(source.first_sensor)]
        healthy.add_metric(who, source.health == HEALTH_OK)
        lag.add_metric(who, source.lag_seconds)
        if source.health != HEALTH_OK:
            trouble.add_metric([*who, health_name(source.health)], 1)
        for field, count in source.skipped.ListFields():
            skipped.add_metric([*who, field.name], count)
    yield from (healthy, trouble, lag, skipped)


@contextmanager
def serving_metrics(address: Address, read: Reading) -> Iterator[Address]:
    """Answer scrapes over HTTP, and give the address bound."""
    registry = CollectorRegistry()
    registry.register(_Status(read))
    ProcessCollector(registry=registry)
    try:
        server, thread = start_http_server(address.port, address.host, registry)
    except OSError as error:
        raise InputError(
            f"--metrics {address}: cannot listen there ({error.strerror}). Choose another."
        ) from None
    try:
        yield Address(address.host, server.server_port)
    finally:
        server.shutdown()
        server.server_close()
        thread.join()
