"""The options for TLS and tokens, shared by `serve` and `feed`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option


def file_option(text: str) -> Any:
    return Option(metavar="FILE", help=text, readable=False, show_default=False)


TlsKey = Annotated[Path | None, file_option("The private key of --tls-cert.")]
TokenFile = Annotated[Path | None, file_option("Bearer tokens, one a line. Or set TESTBED_TOKEN.")]
