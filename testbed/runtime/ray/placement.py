"""Which node each actor goes to."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import ray

from testbed.runtime.roles.layout import Seat


def live_cpus() -> dict[str, float]:
    """The CPUs of each live node, by its ID."""
    return {node["NodeID"]: node["Resources"].get("CPU", 0.0) for node in _nodes() if node["Alive"]}


def addresses() -> dict[str, str]:
    """The address of each node that the cluster ever had, by its ID."""
    return {node["NodeID"]: node["NodeManagerAddress"] for node in _nodes()}


def _nodes() -> list[dict[str, Any]]:
    return list(ray.nodes())  # type: ignore[no-untyped-call]


def place(
    vacant: Sequence[Seat], taken: Mapping[Seat, str], cpus: Mapping[str, float], home: str
) -> dict[Seat, str]:
    """A node for each vacant seat, beside those that are `taken`. `home` is the driver's node.

    Sensor actors are spread in proportion to CPUs, neighbours together. A relay goes with the first of its
    group, and the fusion actor stays at home.
    """
    load = Counter(node for seat, node in taken.items() if seat.kind == "sensors")
    working = [node for node in cpus if cpus[node]] or [home]
    hosting = [seat for seat in vacant if seat.kind == "sensors"]
    picks = []
    for _ in hosting:
        picks.append(min(working, key=lambda node: (load[node] / (cpus.get(node) or 1), node == home)))
        load[picks[-1]] += 1
    placed = dict(zip(hosting, sorted(picks), strict=True))
    for seat in vacant:
        if seat.kind != "sensors":
            placed[seat] = home if seat.kind == "fusion" else {**taken, **placed}[seat.below[0]]
    return placed
