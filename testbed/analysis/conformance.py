"""The checks that every scheme must pass, built in or not, to give one result in every runtime."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from testbed.core.arrays import Floats, Ints
from testbed.core.fusion_center import FusionCenter
from testbed.core.network import Network
from testbed.core.sensors import SensorBank, Transmission
from testbed.errors import InputError
from testbed.v1.messages_pb2 import SampleBatch
from testbed.wire.codec import encode_batch, gather

_SLOTS, _CHANGE_SLOT = 150, 60
_COPIES = np.arange(3)
_GAP_EVERY = 11
"""Each sensor lacks one reading in this many."""


@dataclass
class _Ends:
    """A network's two sides, with the sensors split among banks as they would be among actors."""

    banks: list[SensorBank]
    center: FusionCenter

    @classmethod
    def of(cls, network: Network, trials: Ints, parts: tuple[slice, ...] = (slice(None),)) -> "_Ends":
        return cls([SensorBank(network, part, trials) for part in parts], FusionCenter(network, trials))

    def play(self, slots: range, over_the_wire: bool = False) -> Floats:
        """The statistic, the index and who sent, shaped (slots, copies, 2 + sensors)."""
        rows = []
        for slot in slots:
            sent = [bank.sense(slot, _with_gaps(bank, slot)) for bank in self.banks]
            whole = self._through_protobuf(slot, sent) if over_the_wire else sent[0]
            _, outcome = self.center.close(slot, whole)
            for bank in self.banks:
                bank.hear(slot, outcome.feedback)
            rows.append(np.column_stack([outcome.statistic, outcome.strategy, whole.packets.send]))
        return np.array(rows)

    def _through_protobuf(self, slot: int, sent: list[Transmission]) -> Transmission:
        batches = [
            SampleBatch.FromString(encode_batch(slot, part, bank.sensors.ids))
            for part, bank in zip(sent, self.banks, strict=True)
        ]
        return gather(batches, self.center.sensors.network_size, self.center.strategy)


def _with_gaps(bank: SensorBank, slot: int) -> Floats:
    return np.where((slot + 3 * bank.sensors.ids) % _GAP_EVERY == 0, np.nan, bank.draw(slot))


def _repeated(network: Network) -> Floats:
    return _Ends.of(network, _COPIES).play(range(1, _SLOTS))[:, -1]


def _alone(network: Network) -> Floats:
    return _Ends.of(network, _COPIES[-1:]).play(range(1, _SLOTS))[:, 0]


def _restored(network: Network) -> Floats:
    """New rules take over every few slots, with nothing but the memories."""
    ends, rows = _Ends.of(network, _COPIES[-1:]), []
    for first in range(1, _SLOTS, 25):
        rows.append(ends.play(range(first, min(first + 25, _SLOTS))))
        old, ends = ends, _Ends.of(network, _COPIES[-1:])
        ends.banks[0].restore(old.banks[0].snapshot())
        ends.center.restore(old.center.snapshot())
    return np.concatenate(rows)[:, 0]


def _on_the_wire(network: Network) -> Floats:
    return _Ends.of(network, _COPIES[-1:]).play(range(1, _SLOTS), over_the_wire=True)[:, 0]


def _split(network: Network) -> Floats:
    ends = _Ends.of(network, _COPIES[-1:], (slice(1), slice(1, None)))
    return ends.play(range(1, _SLOTS), over_the_wire=True)[:, 0]


def _pickled(network: Network) -> Floats:
    return _alone(pickle.loads(pickle.dumps(network)))


_VARIATIONS: dict[str, tuple[Callable[[Network], Floats], str]] = {
    "run again": (_repeated, "Take random numbers from `seen.coins()`, and keep what changes in `memory`"),
    "run alone and not beside other copies": (_alone, "Keep the rows apart: sum with axis=1"),
    "restored from its memory": (_restored, "Keep all that changes in `memory`, and nothing on `self`"),
    "its packets go over the wire": (
        _on_the_wire,
        "Allow for `received.earlier` to be None, or shorter than the sensors made it",
    ),
    "its sensors are split among actors": (
        _split,
        "Let no sensor's column depend on another's, and index per-sensor arrays with `sensors.ids`",
    ),
    "pickled": (_pickled, "Keep the scheme's settings in its own attributes"),
}


def check_network(network: Network) -> None:
    """Raise InputError at the first check that the network's scheme fails."""
    network = replace(network, change_slot=_CHANGE_SLOT)
    network = replace(network, threshold=_reachable_threshold(network))
    expected = _repeated(network)
    for when, (play, cure) in _VARIATIONS.items():
        if (differs := ~np.isclose(play(network), expected, rtol=1e-9).all(axis=1)).any():
            raise InputError(
                f"Scheme {network.scheme.name!r} acts differently from slot {differs.argmax() + 1} on "
                f"when {when}. {cure}."
            )


def _reachable_threshold(network: Network) -> float:
    """One at which the checks see alarms and restarts. A statistic that ignores the change has none."""
    trials = np.arange(16)
    changed, unchanged = (
        _Ends.of(replace(network, threshold=inf, change_slot=slot), trials).play(range(1, _SLOTS))[:, :, 0]
        for slot in (_CHANGE_SLOT, None)
    )
    high, low = np.median(changed.max(axis=0)), np.median(unchanged.max(axis=0))
    if not high > max(low, 0):
        raise InputError(
            f"The statistic of {network.scheme.name!r} does not rise within {_SLOTS - _CHANGE_SLOT} slots "
            "of a plain change. It must be positive, and larger for more evidence of f1."
        )
    return float(min(max(low, 0) + (high - max(low, 0)) / 8, np.finfo(float).max))
