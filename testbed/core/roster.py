"""Sensors' names and numbers, without a string for each of a million sensors."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate


class Roster:
    """Sensors are numbered from 0, group after group. Group `mote` has `mote-0`, ...; alone it is `mote`."""

    def __init__(self, groups: Sequence[tuple[str, int]]) -> None:
        self.groups = tuple(groups)
        self._starts = [0, *accumulate(count for _, count in groups)]
        self._position = {name: position for position, (name, _) in enumerate(groups)}

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[str]:
        for name, count in self.groups:
            yield from (name,) if count == 1 else (f"{name}-{member}" for member in range(count))

    def __getitem__(self, sensor: int) -> str:
        position = bisect_right(self._starts, sensor) - 1
        name, count = self.groups[position]
        return name if count == 1 else f"{name}-{sensor - self._starts[position]}"

    def find(self, name: str) -> range:
        """The numbers that a group's or a sensor's name stands for; empty if it is neither."""
        if (position := self._position.get(name)) is not None:
            return range(self._starts[position], self._starts[position + 1])
        return self.find_member(name)

    def find_member(self, name: str) -> range:
        """The number of `name`, read as GROUP-INDEX; empty if there is no such member."""
        group, _, member = name.rpartition("-")
        if group in self._position and member.isdecimal() and len(member) < 10:
            sensor = self._starts[self._position[group]] + int(member)
            if int(member) < self.groups[self._position[group]][1]:
                return range(sensor, sensor + (self[sensor] == name))
        return range(0)
