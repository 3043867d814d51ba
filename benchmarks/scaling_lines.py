"""One slot's round trip to two idle actors: by Ray's calls, by its compiled graphs, and by our sockets."""

import secrets
import time
from collections.abc import Callable
from statistics import median
from typing import Any

from testbed.runtime.ray.session import ray_session
from testbed.runtime.roles.transport import Address, Port, SocketTransport

TICK = b"tick"


class Echo:
    def __init__(self, size: int) -> None:
        self._batch = bytes(size)

    def answer(self, _: bytes) -> bytes:
        return self._batch

    def listen(self, secret: bytes) -> Address:
        return Port("127.0.0.1", secret, self.answer, lambda: None).address


def median_microseconds(trip: Callable[[], object]) -> float:
    times = []
    for _ in range(500):
        start = time.perf_counter()
        trip()
        times.append(time.perf_counter() - start)
    return 1e6 * median(times)


def compare(size: int) -> tuple[float, float, float]:
    import ray
    from ray.dag.input_node import InputNode
    from ray.dag.output_node import MultiOutputNode

    options: dict[str, Any] = {"num_cpus": 0, "enable_task_events": False}
    echo: Any = ray.remote(**options)(Echo)
    actors = [echo.remote(size) for _ in range(2)]
    calls = median_microseconds(lambda: ray.get([actor.answer.remote(TICK) for actor in actors]))

    secret = secrets.token_bytes(32)
    lines = SocketTransport(ray.get([actor.listen.remote(secret) for actor in actors]), secret)

    def over_sockets() -> None:
        lines.send(TICK)
        list(lines.receive())

    sockets = median_microseconds(over_sockets)
    lines.close()

    with InputNode() as tick:
        graph = MultiOutputNode([actor.answer.bind(tick) for actor in actors]).experimental_compile()
    compiled = median_microseconds(lambda: ray.get(graph.execute(TICK)))
    graph.teardown(kill_actors=True)
    return calls, compiled, sockets


def main() -> None:
    print(f"{'batch bytes':>12}{'Ray calls':>12}{'compiled':>12}{'sockets':>12}  (median µs)")
    with ray_session():
        for size in (30, 25_000, 250_000):
            print(f"{size:>12,}", *(f"{trip:>11,.0f}" for trip in compare(size)))


if __name__ == "__main__":
    main()
