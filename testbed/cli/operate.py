"""`testbed status`, `alarms`, `ack`, `reload` and `backup`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from testbed.cli.options import Json
from testbed.cli.printing import print_facts, print_json, print_table, say
from testbed.cli.security import USUAL_ADDRESS, To, with_client_security

if TYPE_CHECKING:
    from testbed.live.security import Security

_MOST_LISTED = 20
_DROPPED = ("late", "early", "garbled", "overflowed")


@with_client_security
def status(to: To = USUAL_ADDRESS, as_json: Json = False, *, security: "Security") -> None:
    """Show what a server is doing, and whether it can see."""
    from testbed.api import operate

    report = operate.status(to, security=security)
    if as_json:
        print_json(report)
        return
    print_facts(f"{to}: {report['scheme']} on {report['sensors']:,} sensor(s)", _facts(report))
    if sources := sorted(report["sources"], key=lambda source: source["health"] == "ok"):
        say("")
        rows = [
            (
                s["name"],
                f"{s['sensors']:,}",
                s["health"],
                f"{s['lag_seconds']:,.1f}",
                f"{s['silent_seconds']:,.1f}",
            )
            for s in sources[:_MOST_LISTED]
        ]
        print_table([("Source", "Sensors", "Health", "Behind, s", "Unheard, s"), *rows])
        if len(sources) > _MOST_LISTED:
            say("  --json lists more.")
    if report["warnings"]:
        say("".join(f"\nWarning: {warning}" for warning in report["warnings"][:_MOST_LISTED]))


@with_client_security
def alarms(
    to: To = USUAL_ADDRESS,
    after: Annotated[int, Option(metavar="SLOT", help="Leave out what came up to this slot.")] = 0,
    as_json: Json = False,
    *,
    security: "Security",
) -> None:
    """List a server's incidents; with --json, each alarm too."""
    from testbed.api import operate

    report = operate.alarms(to, after=after, security=security)
    if as_json:
        print_json(report)
        return
    say(f"{len(report['alarms']):,} alarm(s) in {len(report['incidents']):,} incident(s).")
    for incident in report["incidents"]:
        say(f"  {_in_words(incident)}")


@with_client_security
def ack(
    incident: Annotated[
        int | None, Argument(metavar="[INCIDENT]", help="Its number. By default, all not yet acknowledged.")
    ] = None,
    to: To = USUAL_ADDRESS,
    note: Annotated[str, Option(metavar="TEXT", help="Who, or why.")] = "",
    as_json: Json = False,
    *,
    security: "Security",
) -> None:
    """Acknowledge an incident. A detector that learns takes its new level as normal."""
    from testbed.api import operate

    report = operate.ack(incident, to=to, note=note, security=security)
    if as_json:
        print_json(report)
    else:
        say("\n".join(map(_in_words, report["acknowledged"])) or "No incident is waiting to be acknowledged.")


@with_client_security
def reload(to: To = USUAL_ADDRESS, as_json: Json = False, *, security: "Security") -> None:
    """Have a server read its scenario file again. History stays, and feeds carry on."""
    from testbed.api import operate

    report = operate.reload(to, security=security)
    if as_json:
        print_json(report)
    elif report["changes"]:
        say(f"Reloaded from slot {report['slot']} on: {'; '.join(report['changes'])}.")
    else:
        say("The scenario has not changed.")


def backup(
    state: Annotated[Path, Argument(metavar="STATE", help="The folder of `serve --state`.")],
    copy: Annotated[Path, Argument(metavar="COPY", help="A new or empty folder.")],
    as_json: Json = False,
) -> None:
    """Copy a server's state safely, also while it runs."""
    from testbed.api import operate

    file = operate.backup(state, copy)
    if as_json:
        print_json({"file": str(file)})
    else:
        say(f"Wrote {file}. To go on from it, serve with --state {copy}")


def _facts(report: dict[str, Any]) -> list[tuple[str, str]]:
    totals, traffic, clock = report["totals"], report["traffic"], report["clock"]
    if event := report["event_clock"]:
        clock += f", slots of {event['period']:g} s, lateness {event['lateness']:g} s"
    elif report["slot_ms"]:
        clock += f", slots of {report['slot_ms']:g} ms"
    waiting = f"; the next waits for {report['waiting_for']}" if report["waiting_for"] else ""
    facts = {
        "Clock": clock,
        "Slots": f"{report['slots']:,} closed{waiting}",
        "Statistic": f"{report['statistic']:.4g}, against a threshold of {report['threshold']:g}",
        "Alarms": f"{report['alarms']:,} in {report['incidents']:,} incident(s), "
        f"{report['unacknowledged']:,} not acknowledged",
        "Open": report["open_incident"] and _in_words(report["open_incident"]),
        "Modelled": f"{totals['sent']:,} packets up ({totals['bytes_up']:,} bytes), "
        f"{totals['feedback']:,} down ({totals['bytes_down']:,} bytes)",
        "Exchanged": f"{traffic['messages_up']:,} messages up ({traffic['bytes_up']:,} bytes), "
        f"{traffic['messages_down']:,} down ({traffic['bytes_down']:,} bytes)",
        "Dropped": ", ".join(f"{totals[why]:,} {why}" for why in _DROPPED if totals[why]),
        "Refused": ", ".join(
            f"{totals[key]:,} {what}"
            for key, what in (("refused", "stream(s)"), ("unauthorized", "token(s)"))
            if totals[key]
        ),
    }
    return [(label, text) for label, text in facts.items() if text]


def _in_words(incident: dict[str, Any]) -> str:
    from testbed.live.reports import incident_in_words

    state = ("closed" if incident["closed_at"] else "open") + ", acknowledged" * bool(
        incident["acknowledged_at"]
    )
    note = f". Note: {incident['note']}" if incident["note"] else ""
    return f"Incident {incident['number']} ({state}): {incident_in_words(incident)}{note}"
