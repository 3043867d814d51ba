"""The options for reaching a server, with TLS and tokens, shared by `serve` and its clients."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from testbed.cli.option_groups import option_group

if TYPE_CHECKING:
    from testbed.live.security import Security


def file_option(text: str) -> Any:
    return Option(metavar="FILE", help=text, readable=False, show_default=False)


USUAL_ADDRESS = "127.0.0.1:50051"
To = Annotated[str, Option(metavar="HOST:PORT", help="Where `testbed serve` listens.")]
TlsKey = Annotated[Path | None, file_option("The private key of --tls-cert.")]
TokenFile = Annotated[Path | None, file_option("Bearer tokens, one a line. Or set TESTBED_TOKEN.")]


def _client_security(
    tls: Annotated[bool, Option("--tls", help="Use TLS, and trust the public authorities.")] = False,
    tls_ca: Annotated[Path | None, file_option("Use TLS, and trust this authority.")] = None,
    tls_cert: Annotated[Path | None, file_option("This client's certificate, for mutual TLS.")] = None,
    tls_key: TlsKey = None,
    token_file: TokenFile = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Allow a token beyond loopback without TLS.")
    ] = False,
) -> "Security":
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # before gRPC is imported
    from testbed.live.security import Security

    return Security(
        tls=tls, tls_ca=tls_ca, tls_cert=tls_cert, tls_key=tls_key, token_file=token_file, insecure=insecure
    )


with_client_security = option_group("security", _client_security)
