"""The live actors of one run, as the driver sees them. No wait here is without an end."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from testbed.core.scheme import Memory
from testbed.errors import RunError, TestbedError
from testbed.runtime.ray.actors import CLASSES, Handle, pack
from testbed.runtime.ray.placement import live_cpus, place
from testbed.runtime.roles.layout import Seat
from testbed.runtime.roles.role import Role

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 60
"""An actor that answers no ping for this long is taken for lost."""

MOST_ATTEMPTS = 4
"""How often one step is tried, with lost actors replaced in between, before the run is given up."""
MOST_BYTES_UNDER_WAY = 64 * 2**20
"""Ray's object store never gives back memory that it has once used, so large roles go one at a time."""

Value = TypeVar("Value")
Calls = Mapping[Seat, Any]
"""The pending call, an ObjectRef, of each of some seats."""


class ActorPool:
    """Its methods raise ConnectionError when an actor or a line is lost; `recovering` repairs that."""

    def __init__(self, seats: Sequence[Seat]) -> None:
        self.seats = seats
        self.actors: dict[Seat, Handle] = {}
        self.nodes: dict[Seat, str] = {}
        self.restarts: Counter[Seat] = Counter()
        self.last_loss = "a line between actors broke"
        self._abandoned: list[Any] = []
        self._loaded = False
        self._fill_seats()

    def recovering(self, step: Callable[[], Value], catch_up: Callable[[], None]) -> Value:
        """Do `step`. If an actor is lost, replace it and try again.

        `catch_up` must bring all the actors to where `step` begins. It is also called before the first step.
        """
        for attempt in range(MOST_ATTEMPTS):
            try:
                if attempt:
                    self.replace_lost()
                if not self._loaded:
                    catch_up()
                    self._loaded = True
                return step()
            except ConnectionError:
                self._loaded = False
        self.roll_call()
        raise RunError(
            f"Gave up after {MOST_ATTEMPTS} attempts at the same slots: {self.last_loss}. "
            "Check the nodes' free memory and Ray's logs, or use --runtime local."
        )

    def load(self, cast: Callable[[Seat], tuple[Role, Memory | None]], secret: bytes = b"") -> None:
        """Give every actor a fresh role, and the snapshot for it to go on from."""
        loading, under_way = {}, 0
        for seat in self.seats:
            role, snapshot = cast(seat)
            pickled = pack(role)
            role.warm_up()  # on first use, compile once here and not in every actor at the same time
            loading[seat] = self.actors[seat].load.remote(pickled, snapshot, secret)
            under_way += len(pickled)
            del role, pickled
            if under_way > MOST_BYTES_UNDER_WAY or seat == self.seats[-1]:
                self.results(loading)
                loading, under_way = {}, 0
        self.call("warm_up")

    def call(self, method: str, *arguments: object) -> dict[Seat, Any]:
        """Call a method of every actor."""
        return self.results(
            {seat: getattr(self.actors[seat], method).remote(*arguments) for seat in self.seats}
        )

    def results(self, calls: Calls) -> dict[Seat, Any]:
        """Wait for `calls`, while keeping an eye on every actor."""
        try:
            return self._watch(calls)
        except BaseException:
            self._abandoned += calls.values()
            raise

    def roll_call(self) -> None:
        """Have every actor drop its lines, which shows who is lost."""
        while True:
            # Each error vacates a seat, so this ends.
            with suppress(ConnectionError):
                self.results({seat: actor.hang_up.remote() for seat, actor in self.actors.items()})
                return

    def replace_lost(self) -> None:
        self.roll_call()
        if lost := [seat for seat in self.seats if seat not in self.actors]:
            log.warning("Replacing %s, and going on from the last snapshot.", ", ".join(s.name for s in lost))
        self.restarts.update(lost)
        self._fill_seats()

    def dismiss(self) -> None:
        for actor in self.actors.values():
            ray.kill(actor)
        # Ray prints a traceback for each failed call whose error nobody has read.
        for call in self._abandoned:
            with suppress(RayError):
                ray.get(call, timeout=1)

    def _watch(self, calls: Calls) -> dict[Seat, Any]:
        results: dict[Seat, Any] = {}
        pings: dict[Seat, Any] = {}
        silent_seconds: Counter[Seat] = Counter()
        while pending := {seat: call for seat, call in calls.items() if seat not in results}:
            if done := _ready(pending, timeout=1):
                results |= {seat: self._result(seat, pending[seat]) for seat in done}
                silent_seconds.clear()  # actors that start together may have to wait their turn
                continue
            _check_home()
            silent_seconds.update(pings.keys())
            for seat in _ready(pings, timeout=0):
                self._result(seat, pings.pop(seat))
                del silent_seconds[seat]
            for seat, seconds in silent_seconds.most_common(1):
                if seconds >= PATIENCE_SECONDS:
                    raise self._lose(seat, f"gave no answer for {PATIENCE_SECONDS} s")
            pings |= {seat: actor.ping.remote() for seat, actor in self.actors.items() if seat not in pings}
        return {seat: results[seat] for seat in calls}

    def _fill_seats(self) -> None:
        vacant = [seat for seat in self.seats if seat not in self.actors]
        home = ray.get_runtime_context().get_node_id()
        for seat, node in place(vacant, self.nodes, live_cpus(), home).items():
            # Ray often ignores a soft affinity. If the node has just died, the actor is lost and placed anew.
            there = NodeAffinitySchedulingStrategy(node, soft=False)
            self.actors[seat] = CLASSES[seat.kind].options(scheduling_strategy=there).remote()
            self.nodes[seat] = node

    def _result(self, seat: Seat, call: Any) -> Any:
        try:
            return ray.get(call)
        except RayTaskError as error:
            if isinstance(error.cause, ConnectionError | TestbedError):
                raise error.cause from None
            raise RunError(f"The actor {_title(seat)} failed: {_explain(error.cause)}") from error
        except RayError as error:
            raise self._lose(seat, _cause_of_death(error)) from None

    def _lose(self, seat: Seat, how: str) -> ConnectionError:
        ray.kill(self.actors.pop(seat))
        del self.nodes[seat]
        self.last_loss = f"the actor {_title(seat)} {how}"
        log.warning("The actor %s %s.", _title(seat), how)
        return ConnectionError(self.last_loss)


def _check_home() -> None:
    """Without the driver's own node, Ray leaves calls pending for ever."""
    if ray.get_runtime_context().get_node_id() not in live_cpus():
        raise RunError(
            "The Ray node that drives this run has died, so no actor can be replaced. "
            "Run it again: with --checkpoint, a run goes on from where it was."
        )


def _ready(calls: Calls, timeout: float) -> list[Seat]:
    if not calls:
        return []
    ready = set(ray.wait(list(calls.values()), num_returns=len(calls), timeout=timeout)[0])
    return [seat for seat, call in calls.items() if call in ready]


def _title(seat: Seat) -> str:
    first, last = seat.sensors[0], seat.sensors[-1]
    if seat.kind == "fusion":
        return seat.name
    return (
        f"{seat.name} (sensor {first:,})" if first == last else f"{seat.name} (sensors {first:,} to {last:,})"
    )


def _explain(error: BaseException) -> str:
    cure = " Install the same packages on every node." if isinstance(error, ImportError) else ""
    return f"{type(error).__name__}: {error}.{cure}"


def _cause_of_death(error: RayError) -> str:
    text = str(error)
    if "ModuleNotFoundError" in text:
        raise RunError(
            "An actor could not import the testbed. Install cusum-testbed on every node."
        ) from error
    if "low on memory" in text:
        return "was killed for lack of memory"
    return "died with its node" if "node has died" in text or "node was terminated" in text else "died"
