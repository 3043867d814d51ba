"""Monte Carlo and splitting, each beside its yardstick in the same run.

    python -m benchmarks.rare [plain] [split] [coverage] [design]

Times are CPU seconds, after compilation. It exits with 1 if a target is missed.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import testbed
from benchmarks.exact import run_parts, timed, verdict
from testbed import Evaluation, Scenario

PAPER = Scenario.load("paper")
CATCH_UP = {"scheme": "catch-up", "threshold": 7.2, "send_above": 2.4, "quiet_below": 3.0, "backlog": 16}
LOCAL_CUSUM = PAPER.replace(detector={"scheme": "local-cusum", "threshold": 22, "send_above": 2.4})
A_BILLION = PAPER.replace(detector=PAPER.to_dict()["detector"] | {"threshold": 17.82})

_evaluate = partial(testbed.evaluate, runtime="local")


def hundred(shift: float, detector: dict[str, Any] | None = None) -> Scenario:
    group = {"name": "s", "count": 100, "f0": {"dist": "norm"}, "f1": {"dist": "norm", "loc": shift}}
    return Scenario(seed=1, sensors=[group], detector=detector)


def _text(found: Evaluation) -> str:
    if "arlfa" in found.lower_bounds:
        return f"ARLFA at least {found.arlfa:.3g}"
    return f"ARLFA {found.arlfa:.3g} ± {found.arlfa_error / found.arlfa:.1%}"


def _plain(scenario: Scenario) -> tuple[float, Evaluation]:
    _evaluate(scenario, method="simulate", trials=4, max_slots=200)
    return timed(partial(_evaluate, scenario, method="simulate", trials=10_000))


def plain() -> Iterator[bool]:
    """The false-alarm trials' readings, against the whole call's time."""
    draws = 50_000 / timed(partial(np.random.default_rng(0).standard_normal, 50_000), 30)[0]
    for scenario, target in ((PAPER, 0.25), (PAPER.replace(detector=CATCH_UP), 0.0)):
        seconds, found = _plain(scenario)
        ratio = 3 * found.stopping_times["no_change"].slots.sum() / seconds / draws
        line = f"{found.scheme}: {seconds:.1f} s, {ratio:.2f} of NumPy's rate of normal draws"
        yield verdict(line + f" (target {target})" * bool(target), ratio >= target)


def split() -> Iterator[bool]:
    yardstick, found = _plain(PAPER)
    print(f"Plain trials on the paper's network: {_text(found)} in {yardstick:.1f} s")
    _evaluate(LOCAL_CUSUM.replace(detector=CATCH_UP | {"threshold": 4}), method="split", trials=2)
    largest = hundred(1.0, {"scheme": "any-sensor", "threshold": 20, "both_ways": False})
    _evaluate(largest, trials=2, max_slots=2)
    rows = (LOCAL_CUSUM, 2.23e8, 0.014), (A_BILLION, _evaluate(A_BILLION).arlfa, 0), (largest, 3.09e7, 0)
    for scenario, truth, known_to in rows:
        seconds, found = timed(partial(_evaluate, scenario, method="split", trials=500))
        met = abs(found.arlfa - truth) < 3 * np.hypot(found.arlfa_error, known_to * truth)
        if scenario is LOCAL_CUSUM:
            met = met and found.arlfa_error <= 0.05 * found.arlfa and seconds < yardstick
        yield verdict(f"{found.scheme}: {_text(found)} in {seconds:.1f} s; it should be {truth:.3g}", met)


def coverage() -> Iterator[bool]:
    truth = _evaluate(A_BILLION).arlfa
    found = [_evaluate(A_BILLION, method="split", trials=100, seed=seed) for seed in range(40)]
    values, errors = np.transpose([(one.arlfa / truth, one.arlfa_error / truth) for one in found])
    covered = int(np.count_nonzero(np.abs(values - 1) < 2 * errors))
    yield verdict(
        f"{covered} of 40 intervals of two errors hold the exact ARLFA. Estimates are {values.mean():.3f} "
        f"of it on average, and spread by {values.std(ddof=1):.1%}; their errors say {errors.mean():.1%}",
        covered >= 35,
    )


def design() -> Iterator[bool]:
    for scenario, scheme, arlfa in (
        (PAPER, "level-triggered", 2.6e6),
        (hundred(1.0), "running-sums", 1e6),
        (hundred(0.5), "level-triggered", 1e6),
        (hundred(1.0), "level-triggered", 1e6),
    ):
        work = partial(testbed.design, scenario, scheme=scheme, arlfa=arlfa, rate=0.1, runtime="local")
        seconds, found = timed(work)
        line = f"{found.to_dict()['detector']}: {_text(found)}, rate {found.send_rate:.4f} in {seconds:.0f} s"
        yield verdict(line, found.arlfa >= arlfa and found.send_rate <= 0.1)


if __name__ == "__main__":
    raise SystemExit(run_parts(plain, split, coverage, design))
