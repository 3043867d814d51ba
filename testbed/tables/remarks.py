"""What the reader tells the user about a file, without growing with the file."""

from dataclasses import dataclass, field

from testbed.errors import RecordingError


@dataclass
class Remarks:
    tolerant: bool = False
    """Whether a garbled row is counted and skipped, as a live feed needs, or is an error."""
    skipped: int = 0
    doubts: list[str] = field(default_factory=list)
    """Warnings about the layout."""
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

    def garbled(self, where: str, error: str) -> None:
        if not self.tolerant:
            raise RecordingError(error)
        self.skipped += 1
        self.count("Garbled rows, skipped", 1, where)

    def start_pass(self) -> None:
        """Forget the counts, so that a file read twice is not blamed twice."""
        self._oddities.clear()
        self.skipped = 0

    @property
    def warnings(self) -> list[str]:
        return self.doubts + [
            f"{oddity}: {times:,}, {'at' if times == 1 else 'the first at'} {first}."
            for oddity, (times, first) in self._oddities.items()
        ]


def quoted(cell: str) -> str:
    """A cell as a message shows it: on one line, and short."""
    return repr(cell if len(cell) <= 40 else cell[:37] + "...")
