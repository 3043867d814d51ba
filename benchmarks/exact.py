"""The speed of the laws, the exact solver and design, each beside its yardstick in the same run.

    python -m benchmarks.exact [laws] [solver] [design]

Times are CPU seconds, after compilation. It exits with 1 if a target is missed.
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import numpy as np

import testbed
from testbed import Scenario
from testbed.analysis.exact import solve
from testbed.analysis.simulation.trials import run_trials
from testbed.core.laws import Law, Laws
from testbed.scenario.build import build_network

Result = TypeVar("Result")

_TRIALS_FOR_ONE_PERCENT = 10_000
_TIMED_TRIALS = 2_000
_DRAWN = 50_000


def timed(work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """The least CPU time of some repeats, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def verdict(line: str, met: bool) -> bool:
    print(f"{line}  {'ok' if met else 'MISSED'}", flush=True)
    return met


def _unlike(count: int) -> dict[str, tuple[Law, Law]]:
    step, base = np.linspace(1.2, 2, count), np.random.default_rng(0).uniform(1, 5, count)
    return {
        "normal, shift": (Law("norm", {}), Law("norm", {"loc": step - 1})),
        "normal, variance": (Law("norm", {}), Law("norm", {"scale": step})),
        "exponential": (Law("expon", {}), Law("expon", {"scale": step})),
        "gamma": (Law("gamma", {"a": base}), Law("gamma", {"a": base, "scale": step})),
        "Poisson": (Law("poisson", {"mu": base}), Law("poisson", {"mu": base * step})),
        "binomial": (Law("binom", {"n": 20, "p": base / 20}), Law("binom", {"n": 20, "p": base * step / 20})),
        "Laplace": (Law("laplace", {}), Law("laplace", {"loc": step - 1})),
        "t": (Law("t", {"df": 4}), Law("t", {"df": 4, "loc": step - 1})),
        "lognormal": (Law("lognorm", {"s": base / 5}), Law("lognorm", {"s": base / 5, "scale": step})),
    }


def _set_up(name: str, count: int) -> Laws:
    built = Laws.build([("s", count, *_unlike(count)[name])])
    built.censor(np.full(count, 0.1))
    return built


def laws() -> Iterator[bool]:
    numpy_ns = 1e9 / _DRAWN * timed(partial(np.random.default_rng(0).standard_normal, _DRAWN), 30)[0]
    print(f"NumPy draws a normal in {numpy_ns:.1f} ns. Sensors that all differ:")
    for name in _unlike(1):
        count = {"Laplace": 10_000, "t": 100_000, "lognormal": 100_000}.get(name, 1_000_000)
        _set_up(name, 2)
        seconds, built = timed(partial(_set_up, name, count))
        some = built.take(slice(_DRAWN))
        draw, readings = timed(partial(some.draw, np.ones(1, np.uint64), np.arange(some.size), False), 10)
        draw_ns, llr_ns = (1e9 / some.size * t for t in (draw, timed(partial(some.llr, readings), 10)[0]))
        line = f"  {name:<17}{count:>10,} set up in {seconds:4.1f} s; "
        line += f"draw {draw_ns:5.1f} ns, ratio {llr_ns:5.1f} ns"
        if name == "normal, shift":
            yield verdict(f"{line}; {numpy_ns / draw_ns:.1f} times NumPy (target 3)", numpy_ns > 3 * draw_ns)
        else:
            print(line, flush=True)


def _many(count: int) -> Scenario:
    shifts = {"from": 0.4 / count**0.5, "to": 1.4 / count**0.5}
    group = {"name": "s", "count": count, "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": shifts}}
    return Scenario(sensors=[group], detector={"threshold": 6, "levels": [{"below": 1, "rate": 0.1}]})


def solver() -> Iterator[bool]:
    paper = build_network(Scenario.load("paper"))
    exact, found = timed(partial(solve, paper), 5)
    simulate = partial(run_trials, paper, change_slot=None, max_slots=2_000)
    simulate(range(2))
    # Short trials keep the batch full, so this flatters the simulation.
    seconds, trials = timed(partial(simulate, range(_TIMED_TRIALS)), 3)
    simulated = seconds / trials.slots.sum() * _TRIALS_FOR_ONE_PERCENT * found.arlfa
    yield verdict(
        f"The paper's network: exact in {exact * 1e3:.0f} ms, to {found.arlfa_error / found.arlfa:.0e}; "
        f"simulating it to 1% takes {simulated:.1f} s, {simulated / exact:.0f} times as long (target 100)",
        simulated > 100 * exact,
    )
    for count in (100, 10_000, 1_000_000):
        seconds, found = timed(partial(testbed.evaluate, _many(count)))
        yield verdict(f"  {count:>9,} unlike sensors: {seconds:.2f} s, set-up included", found.converged)


def design() -> Iterator[bool]:
    testbed.design("paper", arlfa=100, rate=0.5)
    cases: list[tuple[dict[str, Any], float]] = [
        ({"levels": 2}, 26.75),
        ({"levels": 2, "reset": False}, 25.18),
        ({"levels": 4, "reset": False}, 22.9),
        ({"levels": 8, "reset": False}, 22.9),
    ]
    for options, target in cases:
        seconds, found = timed(partial(testbed.design, "paper", arlfa=10_000, rate=0.1, **options))
        yield verdict(
            f"{options!s:<31} {seconds:4.1f} s: delay {found.delay:.2f} (target {target}), "
            f"ARLFA {found.arlfa:,.0f}, send rate {found.send_rate:.5f}, feedback {found.feedback_rate:.3f}",
            found.delay <= target and found.arlfa >= 10_000 and found.send_rate <= 0.1,
        )
    for even in (True, False):
        seconds, found = timed(partial(testbed.design, _many(10_000), arlfa=10_000, rate=0.1, even=even))
        print(f"10,000 unlike sensors, {even=}: {seconds:.1f} s, delay {found.delay:.2f}")


def run_parts(*known: Callable[[], Iterator[bool]]) -> int:
    """Those named on the command line, or else all. Gives the exit status."""
    parts = {part.__name__: part for part in known}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"No part is called {unknown.pop()!r}. Choose from: {', '.join(parts)}.")
    verdicts = [met for name in sys.argv[1:] or parts for met in parts[name]()]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(run_parts(laws, solver, design))
