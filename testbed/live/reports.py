"""The server's messages as plain JSON objects, for notifications and the operating commands."""

from datetime import UTC, datetime, timedelta
from typing import Any

from google.protobuf.message import Message

from testbed.v1 import fusion_pb2 as wire

Report = dict[str, Any]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def moment(time_ns: int) -> str:
    """In ISO 8601."""
    return (_EPOCH + timedelta(microseconds=time_ns // 1000)).isoformat().replace("+00:00", "Z")


def health_name(health: "wire.Health.ValueType") -> str:
    return wire.Health.Name(health).removeprefix("HEALTH_").lower().replace("_", "-")


def alarm_report(alarm: wire.Alarm) -> Report:
    return _fields(alarm) | _drivers(alarm)


def incident_report(incident: wire.Incident) -> Report:
    return _fields(incident) | _drivers(incident)


def incident_in_words(report: Report) -> str:
    slots = f"alarm at slot {report['first']}"
    if report["alarms"] > 1:
        slots = f"{report['alarms']:,} alarms in slots {report['first']} to {report['last']}"
    drivers = f", driven by {_drivers_in_words(report)}" if report["drivers"] else ""
    accepted = f"; now taken as normal: {', '.join(report['accepted'])}" if report["accepted"] else ""
    return slots + (f" ({report['time']})" if report["time"] else "") + drivers + accepted


def _drivers_in_words(report: Report) -> str:
    ways = report["directions"]
    return ", ".join(f"{name} ({ways[name]})" if name in ways else name for name in report["drivers"])


def status_report(status: wire.GetStatusResponse) -> Report:
    clock = status.event_clock
    report = _fields(status) | {
        "clock": "event" if clock.period_ns else "wall" if status.slot_ms else "lockstep",
        "open_incident": incident_report(status.open_incident) if status.open_incident.number else None,
        "sources": [_source(source) for source in status.sources],
    }
    if clock.period_ns:
        report["event_clock"] = {
            "period": clock.period_ns / 1e9,
            "lateness": clock.lateness_ns / 1e9,
            "origin": moment(clock.origin_ns) if clock.HasField("origin_ns") else None,
        }
    return report


def _source(source: wire.SourceStatus) -> Report:
    state = wire.SourceState.Name(source.state).removeprefix("SOURCE_STATE_").lower()
    return _fields(source) | {"state": state, "health": health_name(source.health)}


def _drivers(row: wire.Alarm | wire.Incident) -> Report:
    signs = zip(row.drivers, row.directions, strict=False)
    return {"directions": {name: "up" if sign > 0 else "down" for name, sign in signs if sign}}


def _fields(message: Message) -> Report:
    """Every field. A time loses its `_ns` and becomes text, or None if it is not set."""
    report: Report = {}
    for field in message.DESCRIPTOR.fields:
        name, value = field.name, getattr(message, field.name)
        is_set = message.HasField(name) if field.has_presence else bool(value)
        if name.endswith("_ns"):
            report[name.removesuffix("_ns")] = moment(value) if is_set else None
        elif isinstance(value, Message):
            report[name] = _fields(value) if is_set else None
        else:
            report[name] = value if isinstance(value, int | float | str) else list(value)
    return report
