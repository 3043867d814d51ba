"""The live service: its round trip beside a bare grpc.aio echo, and its memory and losses under load.

python -m benchmarks.live [round-trip] [streams] [quiet-streams] [gateways]

Every server is a process of its own on 127.0.0.1. The exit code is 1 if a target is missed.
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import aiohttp
import grpc
import numpy as np
import psutil

from benchmarks.baselines import FULL_RATE_FROM, QUIET_RATE, THRESHOLD, shift_for
from testbed import Scenario, SensorClient
from testbed.cli import app
from testbed.cli.serve import allow_many_connections
from testbed.live.client.connection import Connection
from testbed.live.server import shortcut
from testbed.v1.fusion_pb2 import AttachRequest, AttachResponse, Hello, SensorRange
from testbed.v1.fusion_pb2_grpc import FusionServiceStub
from testbed.v1.messages_pb2 import CensoredSample, SampleBatch

ROUNDS, TRIPS_A_ROUND = 30, 200
SLOWEST_RATIO = 1.5
MOST_GROWTH = 1.05
"""Memory is level if it grows by less than this factor over the second half of a run."""


@dataclass
class Served:
    address: str
    page_url: str | None
    process: psutil.Process
    megabytes: list[float] = field(default_factory=list)

    def weigh(self) -> None:
        self.megabytes.append(self.process.memory_info().rss / 1e6)


@contextmanager
def started(*arguments: str) -> Iterator[Served]:
    """A Python process that prints its address as JSON."""
    command = [sys.executable, "-m", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdout
            said = json.loads(process.stdout.readline())
            yield Served(said["address"], said.get("page_url"), psutil.Process(process.pid))
        finally:
            process.terminate()


@contextmanager
def served(sensors: int, *flags: str, stored: bool = False, program: str = "testbed") -> Iterator[Served]:
    """The paper's detector, with the shift scaled so that any number of sensors gathers evidence alike."""
    laws = {"f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": shift_for(sensors)}}
    scenario = Scenario(
        sensors=[{"name": "mote", "count": sensors, **laws}],
        detector={"threshold": THRESHOLD, "levels": [{"below": FULL_RATE_FROM, "rate": QUIET_RATE}]},
    )
    with tempfile.TemporaryDirectory() as folder:
        scenario.save(path := Path(folder, "scenario.toml"))
        flags += ("--state", folder) * stored
        with started(program, "serve", str(path), "--listen", "127.0.0.1:0", "--json", *flags) as server:
            yield server


async def poll(url: str) -> None:
    """What an open page does."""
    async with aiohttp.ClientSession(raise_for_status=True) as http:
        while True:
            async with http.get(f"{url}state") as response:
                await response.read()
            await asyncio.sleep(1)


async def serve_echo() -> None:
    async def echo(requests: AsyncIterator[AttachRequest], _: object) -> AsyncIterator[AttachRequest]:
        async for request in requests:
            yield request

    method = grpc.stream_stream_rpc_method_handler(
        echo, AttachRequest.FromString, AttachRequest.SerializeToString
    )
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("bare", {"Echo": method})])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(json.dumps({"address": f"127.0.0.1:{port}"}), flush=True)
    await server.wait_for_termination()


def swinging(slot: int) -> float:
    """Readings that take the statistic across the level in every slot, so each is answered by an update."""
    return 3.0 if slot % 2 else -3.0


async def trips(call: Any, first_slot: int) -> list[float]:
    seconds = []
    for slot in range(first_slot, first_slot + TRIPS_A_ROUND):
        sample = CensoredSample(slot=slot, strategy=slot % 2, reading=swinging(slot))
        request, start = AttachRequest(sample=sample, watermark=slot), time.perf_counter()
        await call.write(request)
        response = await call.read()
        seconds.append(time.perf_counter() - start)
        assert response == request or response.closed.update.slot == slot + 1
    return seconds


async def attach(address: str, first: int, count: int, quiet: bool = False) -> tuple[Any, AttachResponse]:
    """A stream on a connection of its own."""
    channel = grpc.aio.insecure_channel(address, [("grpc.use_local_subchannel_pool", 1)])
    call: Any = FusionServiceStub(channel).Attach()
    await call.write(AttachRequest(hello=Hello(ranges=[SensorRange(first=first, count=count)], quiet=quiet)))
    return call, await call.read()


async def round_trip() -> bool:
    """The same client and message for each server, in turns, so that all meet the same noise."""
    with ExitStack() as stack:
        echo = stack.enter_context(started("benchmarks.live", "--echo"))
        servers = {
            "serve": served(1),
            "serve --state": served(1, stored=True),
            "serve --period": served(1, "--period", "1s"),
            "serve --http, polled": served(1, "--http", "127.0.0.1:0"),
            "serve, no shortcut": served(1, program="benchmarks.live"),
        }
        bare = grpc.aio.insecure_channel(echo.address).stream_stream(
            "/bare/Echo", AttachRequest.SerializeToString, AttachRequest.FromString
        )
        calls, pages = {"bare grpc.aio echo": bare()}, []
        for name, starting in servers.items():
            server = stack.enter_context(starting)
            calls[name] = (await attach(server.address, 0, 1))[0]
            pages += [asyncio.create_task(poll(server.page_url))] if server.page_url else []
        seconds: dict[str, list[float]] = {name: [] for name in calls}
        for turn in range(ROUNDS + 1):
            for name, call in calls.items():
                taken = await trips(call, 1 + turn * TRIPS_A_ROUND)
                seconds[name] += taken if turn else []
        for page in pages:
            assert page.cancel(), "the page stopped answering"
    micros = {name: np.percentile(taken, [50, 99]) * 1e6 for name, taken in seconds.items()}
    ratios = {name: both / micros["bare grpc.aio echo"] for name, both in micros.items()}
    print(f"Round trip from sample to strategy update, {ROUNDS * TRIPS_A_ROUND:,} each")
    for name, both in micros.items():
        p50, p99 = (f"{us:5.0f} µs ({ratio:.2f}x)" for us, ratio in zip(both, ratios[name], strict=True))
        print(f"  {name:<20} p50 {p50}   p99 {p99}")
    return bool((ratios["serve"] <= SLOWEST_RATIO).all())


def settle(title: str, server: Served, sent: int, slots: int, seconds: float) -> bool:
    """Set what the clients sent against what the server counted, and its memory halfway against the end."""
    with closing(Connection(server.address)) as connection:
        status = connection.status()
    lost = sent - status.totals.delivered
    halfway, end = server.megabytes[len(server.megabytes) // 2], server.megabytes[-1]
    print(f"{title}, with --state: {slots:,} slots in {seconds:.1f} s")
    print(f"  server CPU {sum(server.process.cpu_times()[:2]):.1f} s, with its start")
    print(f"  {sent:,} samples sent, {lost} lost")
    print(f"  server memory {halfway:.0f} MB halfway, {end:.0f} MB at the end")
    return not lost and status.slots == slots and not status.totals.absent and end < MOST_GROWTH * halfway


async def streams(count: int = 1000, slots: int = 60) -> bool:
    """A stock client for each sensor, censoring by the table."""

    async def sensor(number: int) -> int:
        call, response = await attach(server.address, number, 1)
        table, strategy, sent = response.welcome.table, response.welcome.strategy, 0
        (low,), (high,) = table.low, table.high
        for slot, reading in enumerate(np.random.default_rng(number).standard_normal(slots).tolist(), 1):
            request = AttachRequest(watermark=slot)
            if strategy == 0 or not low <= reading <= high:
                request.sample.CopyFrom(
                    CensoredSample(sensor=number, slot=slot, strategy=strategy, reading=reading)
                )
                sent += 1
            await call.write(request)
            strategy = (await call.read()).closed.strategy
            if number == 0:
                server.weigh()
        return sent

    with served(count, stored=True) as server:
        start = time.perf_counter()
        sent = sum(await asyncio.gather(*map(sensor, range(count))))
        return settle(f"{count:,} streams", server, sent, slots, time.perf_counter() - start)


async def quiet_streams(count: int = 1000, slots: int = 100) -> bool:
    """The same on the event clock: each sends its whole backlog, and waits for nothing but the last slot."""

    async def sensor(number: int) -> int:
        call, response = await attach(server.address, number, 1, quiet=True)
        table, strategy = response.welcome.table, response.welcome.strategy
        readings = np.random.default_rng(number).standard_normal(slots)
        passing = np.flatnonzero((readings < table.low[0]) | (readings > table.high[0])).tolist()
        await call.write(AttachRequest(batch=SampleBatch(time_ns=0, strategy=strategy)))
        for second in passing:
            sample = CensoredSample(
                sensor=number, strategy=strategy, reading=readings[second], time_ns=second * 10**9
            )
            await call.write(AttachRequest(sample=sample, watermark_ns=(second + 1) * 10**9))
            if number == 0:
                server.weigh()
        await call.write(AttachRequest(watermark_ns=slots * 10**9, confirm=True))
        while (await call.read()).closed.slot < slots:
            pass
        return len(passing)

    with served(count, "--period", "1s", "--patience", "60", stored=True) as server:
        start = time.perf_counter()
        sent = sum(await asyncio.gather(*map(sensor, range(count))))
        return settle(f"{count:,} quiet streams", server, sent, slots, time.perf_counter() - start)


async def gateways(count: int = 10, each: int = 10_000, slots: int = 1000) -> bool:
    """The Python client, as a gateway for many."""

    def gateway(number: int) -> int:
        random, sent = np.random.default_rng(number), 0
        with SensorClient(server.address, range(number * each, (number + 1) * each)) as client:
            for _ in range(slots):
                sent += client.send(random.standard_normal(each)).sent
                if number == 0:
                    server.weigh()
        return sent

    with served(count * each, stored=True) as server, ThreadPoolExecutor(count) as threads:
        start = time.perf_counter()
        sent = sum(threads.map(gateway, range(count)))
        title = f"{count * each:,} sensors behind {count} gateways"
        return settle(title, server, sent, slots, time.perf_counter() - start)


PARTS = {"round-trip": round_trip, "streams": streams, "quiet-streams": quiet_streams, "gateways": gateways}


async def measure(names: list[str]) -> list[str]:
    return [name for name in names if not await PARTS[name]()]


def main() -> None:
    if sys.argv[1:] == ["--echo"]:
        asyncio.run(serve_echo())
    elif sys.argv[1:2] == ["serve"]:  # the command, with every slot closed in the core
        shortcut.MOST_SENSORS = 0
        app.main()
    elif set(sys.argv[1:]) - set(PARTS):
        sys.exit(__doc__)
    else:
        allow_many_connections()
        missed = asyncio.run(measure(sys.argv[1:] or list(PARTS)))
        sys.exit(f"Missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
