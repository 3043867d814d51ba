"""Which sensor a value in an MQTT message belongs to, by the names of its topic and its field."""

from collections.abc import Sequence
from functools import lru_cache

from testbed.tables.table import name_key

_MOST_LEVELS = 16
_MOST_IDS = 4
_PLAIN_FIELDS = ("", "value")


def sensors_of_topic(pattern: str, names: Sequence[str]) -> list[int]:
    """The positions of the sensors that a topic without wildcards is named after, if there are any."""
    if {"+", "#"} & set(levels := pattern.split("/")):
        return []
    keys = [name_key(name) for name in names]
    for run in _runs(levels):
        if found := [at for at, key in enumerate(keys) if key == run or key.startswith(f"{run}/")]:
            return found
    return []


class Naming:
    def __init__(self, names: Sequence[str]) -> None:
        self._positions = {name_key(name): at for at, name in enumerate(names)}
        self._topics: dict[int, str] = {}
        self._sensor = lru_cache(2**16)(self._look_up)

    def sensors(self, topic: str, fields: Sequence[str], ids: Sequence[str]) -> list[int | None]:
        """For each field of one message, its sensor's position. `ids` are the message's words."""
        words = tuple(word for word in ids[:_MOST_IDS] if len(word) <= 100)
        return [self._sensor(topic, field[:200], words, len(fields) == 1) for field in fields]

    def _look_up(self, topic: str, field: str, ids: tuple[str, ...], alone: bool) -> int | None:
        places, field = [*_runs(ids), *_runs(topic.split("/"))], name_key(field)
        names = [*(f"{place}/{field or 'value'}" for place in places), field, field.replace(".", "/")]
        if field in _PLAIN_FIELDS or alone:
            names += places
        for name in names:
            # Two devices that both say "temp" must not be mixed into one sensor.
            if name in self._positions and self._topics.setdefault(self._positions[name], topic) == topic:
                return self._positions[name]
        return None


def _runs(levels: Sequence[str]) -> list[str]:
    """Each run of consecutive levels as a name: the longest first, and of those the last."""
    levels = [name_key(level) for level in levels[-_MOST_LEVELS:]]
    sizes = range(len(levels), 0, -1)
    return ["/".join(levels[end - size : end]) for size in sizes for end in range(len(levels), size - 1, -1)]
