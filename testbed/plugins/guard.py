"""A guard around a user's scheme, so that a slip in a rule is reported where it is made."""

import traceback
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from testbed.core.laws import QuietReadings
from testbed.core.scheme import (
    Decision,
    FusionRule,
    Memory,
    Observation,
    Packets,
    Reception,
    Scheme,
    ScoreTable,
    SensorRule,
    Sensors,
)
from testbed.core.schemes.cusum_ac import Ladder
from testbed.errors import InputError, TestbedError
from testbed.plugins.shipping import ByValue

_PACKAGE = Path(__file__).parents[1]
_KINDS: dict[type, tuple[str, str]] = {
    np.bool_: ("b", "True or False"),
    np.int64: ("biu", "whole numbers"),
    np.float64: ("biuf", "numbers"),
}


@contextmanager
def blaming_code(who: str) -> Iterator[None]:
    """Turn an exception from a user's code into one message that gives its file and line."""
    try:
        yield
    except (TestbedError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        theirs = [f for f in traceback.extract_tb(error.__traceback__) if _is_theirs(f.filename)]
        if isinstance(error, SystemExit) and not _raised_in(error, theirs):
            raise  # A signal handler's, not the user's.
        # The outermost frame tells which file is the user's; the last in that file is nearest the slip.
        lines = [f"{f.filename}, line {f.lineno}" for f in theirs if f.filename == theirs[0].filename]
        where = f" at {lines[-1]}" if lines else ""
        raise InputError(f"{who} raised {type(error).__name__}{where}: {error}. Fix the code.") from error


def _is_theirs(filename: str) -> bool:
    return not Path(filename).is_relative_to(_PACKAGE) and not filename.endswith("contextlib.py")


def _raised_in(error: BaseException, frames: list[traceback.FrameSummary]) -> bool:
    return traceback.extract_tb(error.__traceback__)[-1] in frames


class Guarded(Scheme):
    """Behaves as `inner`. It and its rules pickle with the user's code inside."""

    def __init__(self, inner: Scheme) -> None:
        self.inner = inner
        self.name, self.payload, self.strategies = inner.name, inner.payload, inner.strategies
        self.most_earlier, self.settling_slots = inner.most_earlier, inner.settling_slots

    def __reduce__(self) -> tuple[Any, ...]:
        return Guarded, (ByValue(self.inner, type(self.inner)),)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        with blaming_code(f"Scheme {self.name!r}"):
            return _SensorGuard(self, self.inner.sensor_rule(sensors))

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        with blaming_code(f"Scheme {self.name!r}"):
            return _FusionGuard(self, self.inner.fusion_rule(sensors))

    def censoring_table(self, sensors: Sensors) -> Iterable[QuietReadings] | None:
        with blaming_code(f"Scheme {self.name!r}"):
            table = self.inner.censoring_table(sensors)
        return None if table is None else self._checked(table, sensors)

    def score_table(self, sensors: Sensors) -> ScoreTable | None:
        with blaming_code(f"Scheme {self.name!r}"):
            if (given := self.inner.score_table(sensors)) is None:
                return None
            sensor, reading, score = np.broadcast_arrays(*given[1:])
            table = ScoreTable(float(given[0]), sensor, reading.astype(float), score.astype(float))
            in_order = np.where(np.diff(sensor) == 0, np.diff(reading), np.diff(sensor)) > 0
        finite = np.isfinite([table.reading, table.score]).all()
        if not (
            table.step >= 0 and finite and in_order.all() and np.array_equal(np.unique(sensor), sensors.ids)
        ):
            raise InputError(
                f"Scheme {self.name!r}: `score_table` must give a step of at least 0, and finite points for "
                "each of `sensors.ids`, sorted by sensor and then by reading. Fix the code."
            )
        return table

    def full_rate_twin(self, sensors: Sensors) -> Scheme | None:
        with blaming_code(f"Scheme {self.name!r}"):
            twin = self.inner.full_rate_twin(sensors)
        if twin is not None and not isinstance(twin, Scheme):
            raise InputError(f"Scheme {self.name!r}: `full_rate_twin` must return a Scheme or None. Fix it.")
        return twin and guarded(twin)

    def _checked(self, table: Iterable[QuietReadings], sensors: Sensors) -> Iterator[QuietReadings]:
        with blaming_code(f"The censoring table of {self.name!r}"):
            columns = [np.broadcast_arrays(*map(np.atleast_1d, entry)) for entry in table]
            entries = [QuietReadings(*entry) for entry in columns]
            known = all(np.isin(entry.sensor, sensors.ids).all() for entry in entries)
        if len(entries) != self.strategies or not known:
            raise InputError(
                f"Scheme {self.name!r}: `censoring_table` must give one QuietReadings for each of its "
                f"{self.strategies} strategies, with sensors from `sensors.ids`. Fix the code."
            )
        yield from entries


def guarded(scheme: Scheme) -> Scheme:
    """A plain ladder runs none of the user's code once it is built, so only its numbers are kept.

    Its censoring table and its full-rate twin, which is CuSum, follow from those.
    """
    if not scheme.plain_ladder:
        return Guarded(scheme)
    if not isinstance(scheme, Ladder) or any(
        getattr(getattr(scheme, rule), "__func__", None) is not getattr(Ladder, rule)
        for rule in ("sensor_rule", "fusion_rule")
    ):
        raise InputError(
            f"Scheme {scheme.name!r} has rules of its own, so it is no plain ladder. Remove `plain_ladder`, "
            "or subclass testbed.Ladder and keep both of its rules."
        )
    plain = Ladder(scheme.table, scheme.levels.tolist(), scheme.resets)
    plain.name = scheme.name
    return plain


class _RuleGuard:
    side: str

    def __init__(self, scheme: Guarded, rule: Any) -> None:
        self.scheme, self.rule = scheme, rule
        self.who = f"The {self.side} rule of {scheme.name!r}"
        if isinstance(rule, type) or not hasattr(rule, "step"):
            raise self.slip(f"must be an instance of a class with a `step` method, not {rule!r:.60}")
        start = rule.start() if hasattr(rule, "start") else {}
        if not isinstance(start, Mapping) or not all(
            isinstance(name, str) and np.asarray(value).dtype.kind in "biuf" for name, value in start.items()
        ):
            raise self.slip("`start` must return a dict from names to numbers or arrays of numbers")
        self._start, self.lasting = dict(start), getattr(rule, "lasting", ())
        if not isinstance(self.lasting, tuple | list | set | frozenset) or set(self.lasting) - set(start):
            raise self.slip(f"`lasting` must be a tuple of names from `start`, not {self.lasting!r:.60}")
        if hasattr(rule, "accept"):  # callers ask whether a rule has it
            self.accept = partial(self._call, "accept")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.scheme, ByValue(self.rule, type(self.rule)))

    def start(self) -> Mapping[str, ArrayLike]:
        return self._start

    def _call(self, method: str, *arguments: object) -> Any:
        with blaming_code(self.who):
            return getattr(self.rule, method)(*arguments)

    def slip(self, what: str) -> InputError:
        return InputError(f"{self.who}: {what}. Fix the code.")

    def run(self, memory: Memory, given: object, returns: type, axes: tuple[int, ...]) -> Any:
        with blaming_code(self.who):
            result = self.rule.step(memory, given)
        if not isinstance(result, returns):
            raise self.slip(f"`step` must return testbed.{returns.__name__}, not {type(result).__name__}")
        if memory.keys() != self._start.keys():
            raise self.slip(f"memory holds {sorted(memory)}, but `start` returns {sorted(self._start)}")
        for name, value in self._start.items():
            shape = axes + np.shape(value)
            if not isinstance(memory[name], np.ndarray) or memory[name].shape != shape:
                raise self.slip(f"memory[{name!r}] must stay an array of shape {shape}")
        return result

    def array(self, name: str, given: Any, kind: type, shape: tuple[int, ...]) -> NDArray[Any]:
        """A copy of `given` in this type and shape, so that the rule may go on to change its own."""
        array, (kinds, wanted) = np.asarray(given), _KINDS[kind]
        if array.dtype.kind not in kinds:
            raise self.slip(f"`{name}` must hold {wanted}, not {array.dtype}")
        if array.ndim and array.shape != shape:
            axes = ("(copies,)", "(copies, sensors)", "(copies, sensors, L)")[len(shape) - 1]
            raise self.slip(f"`{name}` must have shape {axes}, here {shape}, not {array.shape}")
        return np.full(shape, array, kind)

    def optional(self, name: str, given: Any, kind: type, shape: tuple[int, ...]) -> NDArray[Any] | None:
        return None if given is None else self.array(name, given, kind, shape)


class _SensorGuard(_RuleGuard):
    side = "sensor"

    def __init__(self, scheme: Guarded, rule: Any) -> None:
        super().__init__(scheme, rule)
        self.learns = bool(getattr(rule, "learns", False))
        if hasattr(rule, "expects"):
            self.expects = partial(self._call, "expects")

    def step(self, memory: Memory, seen: Observation) -> Packets:
        shape = seen.llr.shape
        given = self.run(memory, seen, Packets, shape)
        packets = Packets(
            self.array("send", given.send, np.bool_, shape),
            self.array("value", given.value, np.float64, shape),
            skipped=self.optional("skipped", given.skipped, np.bool_, shape),
        )
        sent = packets.value[packets.send & ~np.isnan(seen.reading)]
        if not np.isfinite(sent).all():
            raise self.slip("`value` must be finite wherever `send` is set")
        if self.scheme.payload == "bit" and (np.abs(sent) != 1).any():
            raise self.slip('with payload "bit", `value` must be +1 or -1 wherever `send` is set')
        if given.earlier is not None or given.earlier_count is not None:
            self._add_backlog(packets, given)
        return packets

    def _add_backlog(self, packets: Packets, given: Packets) -> None:
        if given.earlier is None or given.earlier_count is None:
            raise self.slip("`earlier` and `earlier_count` must be given together")
        shape, width = packets.send.shape, (0, *np.shape(given.earlier))[-1]
        packets.earlier = self.array("earlier", given.earlier, np.float64, (*shape, width))
        packets.earlier_count = count = self.array("earlier_count", given.earlier_count, np.int64, shape)
        if count.min() < 0 or count.max() > width:
            raise self.slip(f"`earlier_count` must be from 0 to {width}, the length of `earlier`")
        if (most := self.scheme.most_earlier) is not None and (count * packets.send).max() > most:
            raise self.slip(f"`earlier_count` must be at most {most}, the scheme's `most_earlier`")


class _FusionGuard(_RuleGuard):
    side = "fusion"

    def step(self, memory: Memory, received: Reception) -> Decision:
        copies = received.heard.shape[:1]
        given = self.run(memory, received, Decision, copies)
        decision = Decision(
            self.array("statistic", given.statistic, np.float64, copies),
            self.optional("strategy", given.strategy, np.int64, copies),
            self.optional("value", given.value, np.float64, copies),
            self.optional("shares", given.shares, np.float64, received.heard.shape),
            self.optional("age", given.age, np.int64, copies),
            self.optional("directions", given.directions, np.int64, received.heard.shape),
        )
        if decision.age is not None and (decision.age < 0).any():
            raise self.slip("`age` counts slots, and must not be negative")
        if np.isnan(decision.statistic).any():
            raise self.slip("`statistic` is NaN. Note that `received.value` is NaN where nothing was heard")
        strategy, strategies = decision.strategy, self.scheme.strategies
        if strategy is not None and (wrong := strategy[(strategy < 0) | (strategy >= strategies)]).size:
            raise self.slip(
                f"`strategy` is {wrong[0]}, but the scheme's `strategies` is {strategies}, "
                f"so it must be from 0 to {strategies - 1}"
            )
        return decision
