"""What the reader tells the user about a file, without growing with the file."""

from dataclasses import dataclass, field


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)
    """Decisions about the layout."""
    _oddities: dict[str, tuple[int, str]] = field(default_factory=dict)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def count(self, oddity: str, times: int, first: str) -> None:
        """Record that something odd happened `times` more times, the first of them at `first`."""
        if times:
            before, first = self._oddities.get(oddity, (0, first))
            self._oddities[oddity] = (before + times, first)

    def start_pass(self) -> None:
        """Forget the counts, so that a file read twice is not blamed twice."""
        self._oddities.clear()

    @property
    def warnings(self) -> list[str]:
        return [
            f"{oddity}: {times:,}, {'at' if times == 1 else 'the first at'} {first}."
            for oddity, (times, first) in self._oddities.items()
        ]


def quoted(cell: str) -> str:
    """A cell as a message shows it: on one line, and short."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")
