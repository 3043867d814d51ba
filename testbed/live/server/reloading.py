"""Changing the scenario of a running server.

A reload is planned away from the event loop, where a bad file fails and changes nothing. It is then applied
between two slots, and stored as one checkpoint. Sensors are matched by name. One whose group is unchanged
keeps its memory, and a source is left alone unless its sensors' numbers or the rule that it runs have
changed.
"""

import asyncio
import json
import logging
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.core.arrays import Ints, Mask
from testbed.core.roster import Roster
from testbed.core.scheme import keys_of
from testbed.errors import InputError
from testbed.live.limits import Refusal
from testbed.live.ranges import in_words
from testbed.live.server.detector import Detector
from testbed.live.server.hub import Hub
from testbed.live.server.kinship import Kinship
from testbed.live.server.served import Served
from testbed.live.server.source import Source
from testbed.plugins.registry import find_scheme
from testbed.scenario.model import Scenario, kind_of
from testbed.scenario.recording import grid_of
from testbed.v1.fusion_pb2 import CENSORING_OWN_RULE, Hello, ReloadResponse

log = logging.getLogger(__name__)

_OUTDATED_KEPT = 10_000


@dataclass(frozen=True)
class Plan:
    old: Served
    new: Served
    detector: Detector
    kinship: Kinship
    changes: list[str]

    @classmethod
    def of(cls, old: Served, new: Served) -> "Plan":
        return cls(old, new, Detector.warm(new.network), *_compare(old, new))

    def renumbers(self, ids: Ints) -> bool:
        return not np.array_equal(self.kinship.numbers[ids], ids)

    def changes_rule(self, ids: Ints) -> bool:
        """Whether these sensors would now judge their readings differently."""
        kinship = self.kinship
        if kinship.identical:  # Only the threshold can differ.
            detectors = self.old.scenario.detector, self.new.scenario.detector
            return detectors[0] != detectors[1] and "threshold" in keys_of(
                find_scheme(self.new.network.scheme.name)
            )
        if not (kinship.same_rules and kinship.unchanged[ids].all()):
            return True
        try:  # A scheme may share a budget out, so that one more sensor changes the others' rule.
            return _pickled_rule(self.old, ids) != _pickled_rule(self.new, np.sort(kinship.numbers[ids]))
        except (pickle.PickleError, AttributeError, TypeError):
            return True


class Reloader:
    def __init__(self, hub: Hub, load: Callable[[], Scenario], follows_period: bool) -> None:
        """`follows_period` says that the clock is the scenario's, and was not set by a flag."""
        self._hub, self._load, self._follows_period = hub, load, follows_period
        self._turn = asyncio.Lock()
        self.revision: int = hub.store.fact("revision", 0)
        self._outdated: dict[str, bool] = hub.store.fact("outdated", {})
        """The resume keys of sources whose rule has changed, and whether their numbers have too."""

    async def reload(self, scenario: Scenario | None = None) -> ReloadResponse:
        async with self._turn:
            try:
                plan = await asyncio.to_thread(self._plan, scenario)
            except Exception as error:  # A plug-in may raise anything, and the server must go on.
                log.warning("Not reloaded: %s", error, exc_info=not isinstance(error, InputError))
                raise Refusal("FAILED_PRECONDITION", f"Not reloaded: {error!s:.2000}") from None
            slot = self._hub.open.slot
            if plan:
                async with self._hub.changing():
                    slot = self._apply(plan)
                log.info("Reloaded from slot %d on: %s.", slot, "; ".join(plan.changes))
            else:
                log.info("Reloaded: nothing has changed.")
            return ReloadResponse(revision=self.revision, changes=plan.changes if plan else [], slot=slot)

    def before_start(self, new: Served) -> None:
        """The same for a server that is yet to start, with a state stored under another scenario."""
        hub, now = self._hub, time.monotonic()
        hub.expect_sources(now)
        plan = Plan.of(hub.served, new)
        log.info("Reloaded from slot %d on: %s.", self._apply(plan), "; ".join(plan.changes))
        hub.replay_log.forget()
        hub.checkpoint()
        for source in list(hub.open.ownership):  # The start expects them anew, after the simulated ones.
            hub.open.release(source)
        hub.open.gone.clear()

    def check_hello(self, hello: Hello, key: str) -> None:
        """Turn away a source that is still going by an older scenario."""
        if hello.fingerprint:
            if hello.fingerprint != self._hub.served.description.fingerprint:
                raise _reloaded()
        elif key in self._outdated and (
            hello.censoring == CENSORING_OWN_RULE or (hello.ranges and self._outdated[key])
        ):
            raise Refusal(
                "FAILED_PRECONDITION", "A reload has changed these sensors. Start this client again."
            )

    def _plan(self, scenario: Scenario | None) -> Plan | None:
        old, scenario = self._hub.served, scenario or self._load()
        simulated = old.description.simulated
        new = Served.of(scenario, simulated)
        if (new.description.fingerprint, new.origin) == (old.description.fingerprint, old.origin):
            return None
        if self._follows_period and grid_of(scenario.recording) != grid_of(old.scenario.recording):
            raise InputError("The period cannot change while the server runs. Restart it, with --reload.")
        plan = Plan.of(old, new)
        if simulated.size and (not plan.kinship.identical or plan.changes_rule(simulated)):
            raise InputError("That would change the simulated sensors. Restart the server, with --reload.")
        return plan

    def _apply(self, plan: Plan) -> int:
        hub, store, numbers = self._hub, self._hub.store, plan.kinship.numbers
        upset = {source for source in hub.open.ownership if self._is_upset(source, plan)}
        for source in hub.open.ownership:
            store.drop_claim(source.claim)
        for source in upset:
            hub.streams.end(source, _reloaded())
            if key := source.claim.key:
                self._outdated[key] = self._outdated.pop(key, False) or plan.renumbers(source.claim.ids)
        self._outdated = dict(list(self._outdated.items())[-_OUTDATED_KEPT:])
        hub.open.change_network(plan.new.network, numbers, upset, time.monotonic())
        for source in hub.open.ownership:
            if not source.simulated:
                store.add_claim(source.claim)
        # A total never goes down, so what removed sensors added to it is kept apart.
        hub.open.counts["absent"] += int(hub.detector.counts["absent"][numbers < 0].sum())
        plan.detector.take_over(hub.detector, plan.kinship)
        hub.served, hub.detector = plan.new, plan.detector
        self.revision += 1
        plan.new.store_in(store)
        store.set_fact("revision", self.revision)
        store.set_fact("outdated", self._outdated)
        return hub.open.slot

    @staticmethod
    def _is_upset(source: Source, plan: Plan) -> bool:
        ids = source.claim.ids
        return plan.renumbers(ids) or (not source.uncensored and plan.changes_rule(ids))


def _reloaded() -> Refusal:
    return Refusal("UNAVAILABLE", "The scenario has been reloaded. Call Describe, and attach again.")


def _pickled_rule(served: Served, ids: Ints) -> bytes:
    network = served.network
    return pickle.dumps(network.scheme.sensor_rule(network.sensors.take(ids)))


def _compare(old: Served, new: Served) -> tuple[Kinship, list[str]]:
    """How the new sensors and rules are related to the old, and the same in words."""
    before, after = (json.loads(json.dumps(s.scenario.to_dict(), default=kind_of)) for s in (old, new))
    was, now = old.network.roster, new.network.roster
    numbers, unchanged = _match(before.pop("sensors"), after.pop("sensors"), was, now)
    unchanged &= old.origin.laws == new.origin.laws
    keys = before.pop("detector"), after.pop("detector")
    rekeyed = [key for key in keys[0] | keys[1] if keys[0].get(key) != keys[1].get(key)]
    changes = [f"{key} from {keys[0].get(key)!s:.80} to {keys[1].get(key)!s:.80}" for key in rekeyed]
    for what, roster, ids in (
        ("added", now, np.setdiff1d(np.arange(len(now)), numbers)),
        ("removed", was, np.flatnonzero(numbers < 0)),
        ("new laws or settings for", was, np.flatnonzero((numbers >= 0) & ~unchanged)),
    ):
        changes += [f"{what} {in_words(roster, ids)}"] if ids.size else []
    tables = [table for table in before | after if before.get(table) != after.get(table)]
    changes += [f"another {table}" if table == "seed" else f"another [{table}] table" for table in tables]
    same_code = old.origin.code == new.origin.code
    same_rules = same_code and set(rekeyed) <= {"threshold"} and not {"seed", "link"} & set(tables)
    in_place = np.array_equal(numbers, np.arange(len(now)))
    kinship = Kinship(
        numbers,
        unchanged,
        same_scheme=same_code and "scheme" not in rekeyed,
        same_rules=same_rules,
        identical=same_rules and in_place and bool(unchanged.all()),
    )
    return kinship, changes or ["the same sensors, written or ordered differently"]


def _match(
    before: list[dict[str, Any]], after: list[dict[str, Any]], was: Roster, now: Roster
) -> tuple[Ints, Mask]:
    """For each old sensor its new number or -1, and whether all its settings are the same."""
    numbers, unchanged = np.full(len(was), -1), np.zeros(len(was), bool)
    groups = {name: group for (name, _), group in zip(now.groups, after, strict=True)}
    for (name, _), group in zip(was.groups, before, strict=True):
        old, new = was.find(name), now.find(name)
        if name in groups and (len(old) == 1) == (len(new) == 1):  # Alone, a sensor has another name.
            kept = slice(old.start, old.start + min(len(old), len(new)))
            numbers[kept] = new[: len(old)]
            same = group | {"count": 0} == groups[name] | {"count": 0}
            unchanged[kept] = same and (len(old) == len(new) or not _is_spread(group))
    return numbers, unchanged


def _is_spread(value: object) -> bool:
    """Whether it has a parameter that runs `from` one end of the group `to` the other."""
    return isinstance(value, dict) and ("from" in value or any(map(_is_spread, value.values())))
