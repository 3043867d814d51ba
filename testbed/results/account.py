"""Settling a run's counters into its result and its per-sensor table."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.network import Network
from testbed.core.radio.downlink import FEEDBACK_FATES
from testbed.core.radio.energy import Activity
from testbed.core.radio.uplink import DROP_REASONS
from testbed.core.scheme import Memory
from testbed.results.episodes import EPISODE_GAP, detection, episodes
from testbed.results.histogram import Histogram
from testbed.results.journal import Journal
from testbed.results.result import Course, EnergyUse, LinkCounts, PacketCounts, Percentiles, RunResult


@dataclass(frozen=True)
class Account:
    network: Network
    journal: Journal
    counts: Memory
    """`Meters.counts`, and `SensorBank.counts` for all the sensors of the one copy where that is known."""

    @property
    def latency(self) -> Histogram:
        return Histogram(self.counts["latency"])

    @cached_property
    def by_sensor(self) -> Memory:
        """Columns with a value for each sensor."""
        counts, totals, size = self.counts, self.journal.totals, self.network.size
        alive = counts.get("slots_alive", np.broadcast_to(self.journal.slots, size))
        dropped = {f"dropped_{reason}": counts[reason] for reason in DROP_REASONS if reason in counts}
        heard = np.broadcast_to(totals["feedback"], size)
        if "feedback_on_time" in counts:
            heard = counts["feedback_on_time"] + counts["feedback_late"]
        return {
            "sent": counts["sent"],
            "delivered": counts["sent"] - sum(dropped.values()),
            **dropped,
            "missing": counts["missing"],
            "readings": alive - counts["missing"] - counts.get("skipped", 0),
            "send_rate": counts["sent"] / max(self.journal.slots, 1),
            "bytes_up": counts["bytes_up"],
            "feedback": heard,
            # Exact where every broadcast is heard; otherwise those heard count at the mean size.
            "bytes_down": np.rint(heard * (totals["bytes_down"] / max(totals["feedback"], 1))).astype(
                np.int64
            ),
            "slots_alive": alive,
        }

    @cached_property
    def joules(self) -> dict[str, Floats]:
        columns = ("slots_alive", "readings", "sent", "bytes_up", "feedback", "bytes_down")
        did = Activity(*(self.by_sensor[name] for name in columns))
        return self.network.radio.joules(did, self.network.scheme.strategies > 1)

    def result(self, seconds: float, episode_gap: int = EPISODE_GAP) -> RunResult:
        network, journal, totals = self.network, self.journal, self.journal.totals
        levels = network.ladder.levels.tolist() if network.scheme.plain_ladder else []
        return RunResult(
            sensors=network.size,
            slots=journal.slots,
            alarms=list(journal.alarms),
            send_rate=totals["sent"] / (network.size * max(journal.slots, 1)),
            packets=PacketCounts(bytes=totals["bytes_up"] + totals["bytes_down"], **totals),
            latency_ms=Percentiles.of(self.latency),
            seconds=seconds,
            scheme=network.scheme.name,
            seed=network.seed,
            strategy_slots=journal.strategy_slots.tolist(),
            episodes=episodes(journal, network.roster, episode_gap),
            detection=detection(journal, network.change_slot, network.change_span)
            if network.change_slot
            else None,
            link=self._link() if network.link else None,
            energy=self._energy(),
            _course=Course(journal.outline, network.threshold, levels),
        )

    def _link(self) -> LinkCounts:
        counts, heard = self.counts, int(self.by_sensor["feedback"].sum())
        fates = dict.fromkeys(FEEDBACK_FATES, 0) | {"on_time": heard}
        delay_ms = 0.0
        if "feedback_on_time" in counts:
            fates = {fate: int(counts[f"feedback_{fate}"].sum()) for fate in FEEDBACK_FATES}
            delay_ms = float(counts["feedback_delay_ms"].sum())
        return LinkCounts(
            dropped={reason: int(counts[reason].sum()) for reason in DROP_REASONS},
            feedback=fates,
            delay_ms=Percentiles.of(Histogram(counts["link_delay"])),
            feedback_delay_ms=delay_ms / heard if delay_ms else None,
            dead_sensors=int((self.by_sensor["slots_alive"] < self.journal.slots).sum()),
        )

    def _energy(self) -> EnergyUse:
        pace = np.max(sum(self.joules.values()) / self.by_sensor["slots_alive"].clip(min=1))
        days = float(self.network.radio.battery_days(pace)) if pace else None
        return EnergyUse({use: float(joules.sum()) for use, joules in self.joules.items()}, days)
