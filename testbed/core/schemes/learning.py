"""A detector that goes on learning in service: each sensor judges its readings by its own history.

The judging is in `core/learner.py`. A sensor sends its surprise when that is among its highest, and always
when it is an alarm. The fusion center takes the largest that it hears, and sends nothing back.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from testbed.core import learner
from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.laws import Laws
from testbed.core.laws.marginal import far_tails
from testbed.core.learner import ACCEPT_AFTER, FORGET_AFTER, MOST_SURPRISE, Settings, as_learners, blank
from testbed.core.scheme import (
    ACCEPTED,
    Decision,
    FusionRule,
    Memory,
    Observation,
    Packets,
    Reception,
    Scheme,
    SensorRule,
    Sensors,
)
from testbed.core.schemes.keys import count, positive

_WAYS = 2 * ACCEPTED + 1
_LONGEST = 10**9


def _pack(surprise: Floats, way: Ints, age: Ints) -> Floats:
    """A packet has one number. Its thousands tell the way and the age."""
    return (age * _WAYS + way + ACCEPTED) * (MOST_SURPRISE + 1) + surprise


def _unpack(value: Floats) -> tuple[Floats, Ints, Ints]:
    thousands, surprise = np.divmod(value, MOST_SURPRISE + 1)
    age, way = np.divmod(thousands.astype(np.int64), _WAYS)
    return surprise, way - ACCEPTED, age


@dataclass(frozen=True)
class SendSurprise(SensorRule):
    """It changes its memory in place."""

    middle: Floats
    spread: Floats
    """Of f0."""
    history: Floats
    rates: Floats
    settings: Settings

    learns = True
    lasting = ("learnt",)

    def start(self) -> Mapping[str, Floats]:
        return {"learnt": blank(1)[0]}

    def step(self, memory: Memory, seen: Observation) -> Packets:
        learnt = memory["learnt"] = np.ascontiguousarray(memory["learnt"])
        learners = as_learners(learnt)
        if (fresh := learners["slots"] == 0).any():
            np.copyto(learnt, self.history, where=fresh[..., None])
        residuals = np.empty((1, *learners.shape))
        with np.errstate(over="ignore"):
            residuals[0] = (seen.reading - self.middle) / self.spread
        send, surprise, way, age = learner.watch(learners, residuals, self.rates, self.settings)
        return Packets(send[0], _pack(surprise, way, age)[0])

    def accept(self, memory: Memory, chosen: Mask) -> None:
        learnt = memory["learnt"] = np.ascontiguousarray(memory["learnt"])
        learner.accept(as_learners(learnt), np.broadcast_to(chosen, learnt.shape[:2]).copy())

    def expects(self, memory: Memory) -> Floats:
        """How far from the middle of f0 the next reading is expected."""
        return np.asarray(as_learners(np.ascontiguousarray(memory["learnt"]))["drift"] * self.spread)


@dataclass(frozen=True)
class LargestSurprise(FusionRule):
    threshold: float

    def step(self, memory: Memory, received: Reception) -> Decision:
        value = np.where(received.heard & np.isfinite(received.value), received.value, 0.0)
        surprise, way, age = _unpack(value.clip(0, 2.0**53))
        copies, lead = np.arange(len(value)), surprise.argmax(axis=1)
        statistic = surprise[copies, lead]
        shares = surprise * (surprise >= np.minimum(statistic, self.threshold)[:, None])
        return Decision(
            statistic, shares=shares, age=age[copies, lead].clip(min=1), directions=way * (shares > 0)
        )


def _middle_and_spread(laws: Laws) -> tuple[Floats, Floats]:
    """Of f0, by quantiles, which every law has. For a normal law they are its mean and standard deviation."""
    middle, spread = np.empty((2, laws.size))
    with far_tails():
        for positions, before, _ in laws.families():
            low, middle[positions], high = before.quantiles(np.array([-2.0, 0.0, 2.0]), positions.size)
            spread[positions] = np.where(high > low, (high - low) / 4, 0.25)
    return middle, spread


class Learning(Scheme):
    """Each sensor follows its own level and spread, and reports what its own history makes rare.

    It watches for spikes, shifts and changes of spread, and ignores f1. `fit --learn` writes it, with a
    `history` for each sensor. A sensor without one starts from f0.

    Args:
        threshold: ln of the ARLFA to aim for.
        rate: The share of slots in which a sensor reports while all is quiet. Alarms are always sent.
        accept_after: After this many slots of alarm, a lasting change is accepted as the new normal.
        forget_after: For this many slots, no alarm is raised by the way back from an accepted change, nor
            by a brief excursion like two earlier ones. With 1, all raise one.

    Example:
        >>> import testbed
        >>> import numpy as np
        >>> detector = {"scheme": "learning", "threshold": 9, "rate": 0.1}
        >>> readings = np.random.default_rng(1).normal(size=(600, 3))
        >>> readings[400:, 1] += 4
        >>> scenario = testbed.Scenario.load("paper").replace(detector=detector)
        >>> (episode,) = testbed.replay(scenario, readings, runtime="local").episodes
        >>> episode.first, episode.accepted
        (408, {'mote-1': 437})
    """

    name = "learning"
    payload = "statistic"
    most_earlier = 0
    compared_by_default = False
    settling_slots = 500

    def __init__(
        self,
        sensors: Sensors,
        threshold: float,
        rate: Floats | None = None,
        accept_after: int = ACCEPT_AFTER,
        forget_after: int = FORGET_AFTER,
    ) -> None:
        self.settings = Settings(
            positive("threshold", threshold),
            sensors.network_size,
            count("accept_after", accept_after, _LONGEST),
            count("forget_after", forget_after, _LONGEST),
        )
        self.rates = np.ones(sensors.network_size) * (1 if rate is None else rate)

    def sensor_rule(self, sensors: Sensors) -> SensorRule:
        history = blank(1) if sensors.history is None else sensors.history
        return SendSurprise(
            *_middle_and_spread(sensors.laws), history, self.rates[sensors.ids], self.settings
        )

    def fusion_rule(self, sensors: Sensors) -> FusionRule:
        return LargestSurprise(self.settings.threshold)

    def full_rate_twin(self, sensors: Sensors) -> Scheme:
        own = self.settings
        return Learning(sensors, own.threshold, None, own.accept_after, own.forget_after)
