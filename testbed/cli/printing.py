"""What commands print. All of it is plain text, so a user's names can carry no markup or escape codes."""

import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.results.result import RunResult


def plain(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    print(plain(text))


def warn(text: str, kind: str = "warning") -> None:
    print(f"{kind}: {plain(text)}", file=sys.stderr)


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(result, allow_nan=False))


def print_facts(headline: str, facts: Sequence[tuple[str, str]]) -> None:
    say(f"{headline}\n")
    width = max((len(label) for label, _ in facts), default=0)
    for label, text in facts:
        say(f"  {label:<{width}}  {text}")


def print_table(rows: Sequence[Sequence[object]]) -> None:
    """The first row is the header. The first column is set to the left, the others to the right."""
    cells = [[plain(str(value)) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *rest in cells:
        print("  ".join([f"  {first:<{widths[0]}}", *map(str.rjust, rest, widths[1:])]))


def print_run(
    result: "RunResult", as_json: bool, out: Path | None, more: Sequence[tuple[str, str]] = ()
) -> None:
    """`more` holds a command's own lines for the summary."""
    from testbed.report.summary import facts, headline
    from testbed.results.files import PAGE

    if as_json:
        print_json(result.to_dict())
    else:
        print_facts(
            headline(result), [*facts(result), *more, *([("Report", str(out / PAGE))] if out else [])]
        )
