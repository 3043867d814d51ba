"""The bytes that a quiet sensor really costs on the event clock, beside an uncensored one.

python -m benchmarks.traffic

One sensor is fed through a relay on 127.0.0.1, which counts all that passes either way: HTTP/2's frames,
pings and every call of the feed, but not the headers of TCP and IP.
The exit code is 1 if a target is missed.
"""

import logging
import socket
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

import testbed

RATE, MOST_SHARE = 0.05, 0.2
DETECTORS: dict[str, dict[str, Any]] = {
    "censored": {"scheme": "censored", "rate": RATE},
    "running-sums": {"scheme": "running-sums", "step": 3.85},
    "cusum-ac": {"scheme": "cusum-ac", "levels": [{"below": 3.0, "rate": 0.04}]},
}
"""Each sends about RATE of the readings."""
RUNS = {"backlog": (10_000, 1.0, None), "as it happens": (3_000, 0.002, 500.0)}
"""Slots, the period in seconds, and rows a second."""


@contextmanager
def relay(to: str) -> Iterator[tuple[str, list[int]]]:
    """Its address, and the bytes that have passed up and down."""
    host, _, port = to.rpartition(":")
    passed = [0, 0]

    def carry(source: socket.socket, sink: socket.socket, way: int) -> None:
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError), sink:
            while data := source.recv(2**16):
                passed[way] += len(data)
                sink.sendall(data)

    def accept() -> None:
        with suppress(OSError):
            while True:
                client, server = listener.accept()[0], socket.create_connection((host, int(port)))
                for ends in ((client, server, 0), (server, client, 1)):
                    threading.Thread(target=carry, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}", passed


def measure(detector: dict[str, Any], run: str, uncensored: bool) -> tuple[testbed.FeedResult, list[int]]:
    slots, period, pace = RUNS[run]
    laws = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": 1.0}}
    scenario = testbed.Scenario(sensors=[{"name": "mote", **laws}], detector={"threshold": 12.0, **detector})
    rows = np.column_stack(
        [1.7e9 + period * (np.arange(slots) + 0.5), np.random.default_rng(1).normal(size=slots)]
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        # A heartbeat every 20 slots, as with slots of half a second and the default of 10 s.
        testbed.serve(scenario, listen="127.0.0.1:0", period=period, heartbeat=20 * period) as server,
        relay(server.address) as (address, passed),
    ):
        np.savetxt(path := Path(folder, "log.csv"), rows, "%.4f", ",", header="time,mote", comments="")
        return testbed.feed(path, to=address, pace=pace, uncensored=uncensored), passed


def main() -> int:
    logging.disable(logging.WARNING)  # The server says that these readings are old.
    print("| Feed | Scheme | Send rate | Messages up, down | Bytes a slot up, down | Uncensored | Share |")
    print("|---|---|---|---|---|---|---|")
    shares = []
    for run in RUNS:
        for name, detector in DETECTORS.items():
            (result, (up, down)), (_, whole) = (measure(detector, run, raw) for raw in (False, True))
            shares.append((up + down) / sum(whole))
            slots, real = result.slots, result.traffic
            print(
                f"| {slots:,} slots, {run} | `{name}` | {result.send_rate:.3f} "
                f"| {real.messages_up:,}, {real.messages_down:,} | {up / slots:.1f}, {down / slots:.1f} "
                f"| {whole[0] / slots:.1f}, {whole[1] / slots:.1f} | {shares[-1]:.2f} |"
            )
    missed = max(shares) > MOST_SHARE
    print(f"\nA share of at most {MOST_SHARE}: {'MISSED' if missed else 'met'}.")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
