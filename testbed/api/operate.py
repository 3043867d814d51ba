"""Operating a running server: `testbed status`, `alarms`, `ack`, `reload` and `backup`."""

import os
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

import grpc

from testbed.errors import InputError, RunError, as_count, count_or_none
from testbed.live.client.connection import CALL_SECONDS, Connection
from testbed.live.reports import alarm_report, incident_report, status_report
from testbed.live.security import Security
from testbed.live.server.schema import copy_state
from testbed.v1 import fusion_pb2 as wire

Value = TypeVar("Value")

_USUAL = "127.0.0.1:50051"
_RELOAD_SECONDS = 600.0


def status(to: str = _USUAL, *, security: Security | None = None) -> dict[str, Any]:
    """What a server's detector is doing, and whether it can see.

    The keys are the fields of `GetStatusResponse`. `warnings` is empty when all is well.

    Args:
        to: The server's HOST:PORT.
        security: Certificates and tokens.

    Example:
        >>> import testbed
        >>> with testbed.serve("paper", listen="127.0.0.1:0") as server:
        ...     testbed.status(server.address)["absent_names"]
        ['mote-0', 'mote-1', 'mote-2']
    """

    def ask(server: Connection) -> dict[str, Any]:
        return status_report(server.stub.GetStatus(wire.GetStatusRequest(), CALL_SECONDS, server.metadata))

    return _call(to, security, ask)


def alarms(to: str = _USUAL, *, after: int = 0, security: Security | None = None) -> dict[str, Any]:
    """A server's `alarms` and `incidents`, oldest first, and its `run_id`.

    Args:
        to: The server's HOST:PORT.
        after: Leave out the alarms up to this slot, and the incidents that have no later one.
        security: Certificates and tokens.

    Example:
        >>> import testbed
        >>> with testbed.serve("paper", listen="127.0.0.1:0") as server:
        ...     with testbed.SensorClient(server.address) as client:
        ...         _ = [client.send([9, 9, 9]) for _ in range(2)]
        ...     [alarm["slot"] for alarm in testbed.alarms(server.address)["alarms"]]
        [2]
    """
    request = wire.WatchAlarmsRequest(after_slot=as_count("--after", after, least=0), past_only=True)

    def ask(server: Connection) -> dict[str, Any]:
        found = [response.alarm for response in server.stub.WatchAlarms(request, metadata=server.metadata)]
        incidents: list[wire.Incident] = []
        number = found[0].incident - 1 if found else 2**63
        while True:
            page = server.stub.ListIncidents(
                wire.ListIncidentsRequest(after=number), CALL_SECONDS, server.metadata
            )
            if not page.incidents:
                break
            incidents += page.incidents
            number = incidents[-1].number
        return {
            "run_id": page.run_id,
            "alarms": [alarm_report(alarm) for alarm in found],
            "incidents": [incident_report(incident) for incident in incidents],
        }

    return _call(to, security, ask)


def ack(
    incident: int | None = None, *, to: str = _USUAL, note: str = "", security: Security | None = None
) -> dict[str, Any]:
    """Record that an operator has seen an incident, and return it under `acknowledged`.

    If it is still open, a detector that learns takes the present level of its drivers as normal.

    Args:
        incident: Its number. By default, all that nobody has acknowledged.
        to: The server's HOST:PORT.
        note: Who, or why.
        security: Certificates, and an operator's token if the server asks for any credential.

    Example:
        >>> import testbed
        >>> with testbed.serve("paper", listen="127.0.0.1:0") as server:
        ...     with testbed.SensorClient(server.address) as client:
        ...         _ = [client.send([9, 9, 9]) for _ in range(2)]
        ...     testbed.ack(1, to=server.address, note="a test")["acknowledged"][0]["note"]
        'a test'
    """
    if not str(note).isprintable():
        raise InputError("--note must be one line of printable text. Correct it.")
    request = wire.AcknowledgeRequest(
        incident=count_or_none("The incident", incident, least=1) or 0, note=str(note)
    )
    response = _call(
        to, security, lambda server: server.stub.Acknowledge(request, CALL_SECONDS, server.metadata)
    )
    return {"acknowledged": [incident_report(incident) for incident in response.incidents]}


def reload(to: str = _USUAL, *, security: Security | None = None) -> dict[str, Any]:
    """Have a server read its scenario file again. A bad file raises `InputError`, and changes nothing.

    The result has the `changes` in words, the first `slot` under them, and the scenario's `revision`.

    Args:
        to: The server's HOST:PORT.
        security: Certificates, and an operator's token if the server asks for any credential.

    Example:
        >>> import testbed
        >>> with testbed.serve("paper", listen="127.0.0.1:0") as server:
        ...     testbed.reload(server.address)
        {'revision': 0, 'changes': [], 'slot': 1}
    """
    request = wire.ReloadRequest()
    response = _call(
        to, security, lambda server: server.stub.Reload(request, _RELOAD_SECONDS, server.metadata)
    )
    return {"revision": response.revision, "changes": response.changes[:], "slot": response.slot}


def backup(state: str | os.PathLike[str], copy: str | os.PathLike[str]) -> Path:
    """Copy a server's state as it stands at one moment, also while the server runs. Return the file written.

    Args:
        state: The folder of `serve --state`.
        copy: A new or empty folder. To restore the state, serve from that.

    Example:
        >>> import tempfile, testbed
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with testbed.serve("paper", listen="127.0.0.1:0", state=f"{folder}/state"):
        ...         testbed.backup(f"{folder}/state", f"{folder}/copy").name
        'state.sqlite'
    """
    return copy_state(Path(state), Path(copy))


def _call(to: str, security: Security | None, ask: Callable[[Connection], Value]) -> Value:
    """Ask once. An operator wants to know at once that the server is not there."""
    with closing(Connection(to, security)) as server:
        try:
            return ask(server)
        except grpc.RpcError as error:
            if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                raise RunError(f"{to} does not know this command. Upgrade cusum-testbed there.") from None
            raise server.explain(error) from None
