"""`testbed feed`."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from testbed.cli.options import EpisodeGap, Json
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_run
from testbed.cli.reading import print_remarks, with_reading_options
from testbed.cli.security import USUAL_ADDRESS, To, file_option, with_client_security
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.live.security import Security
    from testbed.tables.options import ReadOptions


@with_reading_options
@with_client_security
def command(
    data: Annotated[
        str,
        Argument(metavar="DATA", help="A recording, - for standard input, or mqtt://[USER@]HOST:PORT/TOPIC."),
    ],
    to: To = USUAL_ADDRESS,
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Feed only this sensor or group, not all that DATA has. Repeatable."),
    ] = None,
    pace: Annotated[float | None, Option(help="Rows a second. Without it: full speed.")] = None,
    resume: Annotated[
        bool,
        Option("--resume", help="Go on with a feed that broke off: pass over the slots that have closed."),
    ] = False,
    uncensored: Annotated[
        bool, Option("--uncensored", help="Send every reading, and let the server censor.")
    ] = False,
    retry_seconds: Annotated[
        float | None,
        Option(help="How long to keep trying the server. Default: for ever on the event clock, else 120."),
    ] = None,
    episode_gap: EpisodeGap = 20,
    plugin: Plugin = None,
    mqtt_ca: Annotated[Path | None, file_option("Use TLS to the broker, and trust this authority.")] = None,
    mqtt_cert: Annotated[Path | None, file_option("This client's certificate for the broker.")] = None,
    mqtt_key: Annotated[Path | None, file_option("The private key of --mqtt-cert.")] = None,
    mqtt_password_file: Annotated[
        Path | None, file_option("The broker user's password. Or set TESTBED_MQTT_PASSWORD.")
    ] = None,
    as_json: Json = False,
    *,
    security: "Security",
    reading: "ReadOptions",
) -> None:
    """Attach a file, a pipe or an MQTT topic to a server, as live sensors."""
    from testbed.api.feed import feed
    from testbed.live.client.mqtt import is_mqtt
    from testbed.live.security import Security
    from testbed.report.summary import count

    if bool(mqtt_cert) != bool(mqtt_key):
        raise InputError("--mqtt-cert and --mqtt-key go together. Give both.")
    if data == "-" or is_mqtt(data):
        # A service manager stops such a feed with SIGTERM, which should hand in what is held, as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    result = feed(
        data,
        to=to,
        columns=column,
        pace=pace,
        resume=resume,
        uncensored=uncensored,
        reading=reading,
        security=security,
        mqtt_security=Security(
            tls_ca=mqtt_ca,
            tls_cert=mqtt_cert,
            tls_key=mqtt_key,
            token_file=mqtt_password_file,
            insecure=security.insecure,
        ),
        retry_seconds=retry_seconds,
        episode_gap=episode_gap,
        progress=True,
    )
    print_remarks(result.notes, result.warnings)
    own = f"{count(len(result.columns), 'sensor')}, which sent {count(result.columns_sent, 'packet')}"
    real = result.traffic
    up = f"{count(real.messages_up, 'message')} up ({real.bytes_up:,} bytes)"
    lines = [
        ("This feed", own),
        ("", f"really exchanged {up}, {real.messages_down:,} down ({real.bytes_down:,} bytes)"),
    ]
    if skipped := ", ".join(f"{number:,} {why}" for why, number in result.skipped.items() if number):
        lines.append(("Skipped", skipped))
    lines += [("Sources" * (not at), str(problem)) for at, problem in enumerate(result.problems)]
    print_run(result, as_json, None, lines)
