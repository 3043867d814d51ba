"""Where a slot's processor time goes: each kind of role, timed in one process with the real messages."""

import time
from collections import Counter
from collections.abc import Callable

from benchmarks.baselines import draw_rate
from benchmarks.scaling_runs import network_of
from testbed.runtime.backend import Leg
from testbed.runtime.roles.layout import Layout, Seat
from testbed.runtime.roles.transport import InProcessTransport

CASES = (
    (Layout(100_000, "packet", actors=2), 400),
    (Layout(1_000_000, "packet", actors=2), 60),
    (Layout(100_000, "packet", actors=4, relays=2), 400),
    (Layout(100, "packet", actors=100), 400),
    (Layout(100, "packet", actors=100, relays=100), 200),
    (Layout(100_000, "block", actors=2), 1600),
    (Layout(1_000_000, "block", actors=2), 160),
    (Layout(100, "block", actors=100, block=16), 1600),
)


def microseconds_a_slot(layout: Layout, slots: int) -> dict[str, float]:
    """Summed over the roles of each kind."""
    network = network_of(layout.sensors)
    roles = {seat: layout.cast(seat, network) for seat in layout.top}
    spent: Counter[str] = Counter()

    def timed(seat: Seat, above: Seat) -> Callable[[bytes], bytes]:
        def answer(request: bytes) -> bytes:
            start = time.thread_time_ns()
            reply = roles[seat].answer(request)
            took = time.thread_time_ns() - start
            spent.update({seat.kind: took, above.kind: -took})
            return reply

        return answer

    for seat, role in roles.items():
        role.warm_up()
        role.connect(InProcessTransport([timed(below, seat) for below in seat.below]))
    start = time.thread_time_ns()
    roles[layout.top].advance(Leg(range(1, slots + 1), stop_at_alarm=False))
    spent["fusion"] += time.thread_time_ns() - start
    return {kind: spent[kind] / slots / 1000 for kind in ("sensors", "relay", "fusion")}


def main() -> None:
    print(f"A NumPy normal draw takes {1e9 / draw_rate():.1f} ns. Microseconds a slot:")
    print(f"{'fidelity':<8}{'M':>11}{'actors':>8}{'relays':>8}{'sensors':>10}{'relays':>10}{'fusion':>10}")
    for layout, slots in CASES:
        times = "".join(f"{spent:>10,.0f}" for spent in microseconds_a_slot(layout, slots).values())
        print(f"{layout.fidelity:<8}{layout.sensors:>11,}{layout.actors:>8}{layout.relays:>8}{times}")


if __name__ == "__main__":
    main()
