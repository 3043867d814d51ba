"""`testbed feed`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from testbed.cli.options import EpisodeGap, Json
from testbed.cli.plugins import Plugin
from testbed.cli.printing import print_run
from testbed.cli.reading import Data, print_remarks, with_reading_options
from testbed.cli.security import TlsKey, TokenFile, file_option

if TYPE_CHECKING:
    from testbed.tables.options import ReadOptions


@with_reading_options
def command(
    data: Data,
    to: Annotated[
        str, Option(metavar="HOST:PORT", help="Where `testbed serve` listens.")
    ] = "127.0.0.1:50051",
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Feed only this sensor or group, not all that DATA has. Repeatable."),
    ] = None,
    pace: Annotated[float | None, Option(help="Rows a second. Without it: full speed.")] = None,
    resume: Annotated[
        bool, Option("--resume", help="Row k is the server's slot k: pass over those that it has closed.")
    ] = False,
    uncensored: Annotated[
        bool, Option("--uncensored", help="Send every reading, and let the server censor.")
    ] = False,
    retry_seconds: Annotated[
        float | None, Option(help="How long to keep trying the server. Default: 15 at first, then 120.")
    ] = None,
    episode_gap: EpisodeGap = 20,
    plugin: Plugin = None,
    tls: Annotated[bool, Option("--tls", help="Use TLS, and trust the public authorities.")] = False,
    tls_ca: Annotated[Path | None, file_option("Use TLS, and trust this authority.")] = None,
    tls_cert: Annotated[Path | None, file_option("This client's certificate, for mutual TLS.")] = None,
    tls_key: TlsKey = None,
    token_file: TokenFile = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow a token beyond loopback without TLS.")
    ] = False,
    as_json: Json = False,
    *,
    reading: "ReadOptions",
) -> None:
    """Attach a file or a pipe to a server. Each column is a live sensor."""
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    from testbed.api.feed import feed
    from testbed.live.security import Security
    from testbed.report.summary import count

    result = feed(
        data,
        to=to,
        columns=column,
        pace=pace,
        resume=resume,
        uncensored=uncensored,
        reading=reading,
        security=Security(
            tls=tls,
            tls_ca=tls_ca,
            tls_cert=tls_cert,
            tls_key=tls_key,
            token_file=token_file,
            insecure=insecure,
        ),
        retry_seconds=retry_seconds,
        episode_gap=episode_gap,
        progress=True,
    )
    print_remarks(result.notes, result.warnings)
    own = f"{count(len(result.columns), 'sensor')}, which sent {count(result.columns_sent, 'packet')}"
    print_run(result, as_json, None, [("This feed", own)])
