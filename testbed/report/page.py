"""Self-contained HTML pages: no scripts, and nothing fetched."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from testbed.results.files import versions
from testbed.storage import write_text


@dataclass(frozen=True)
class Section:
    """Its parts appear in this order. All but `svg`, which comes from `figures.svg`, are escaped."""

    title: str = ""
    text: str = ""
    facts: Sequence[tuple[str, str]] = ()
    svg: str = ""
    table: Sequence[Sequence[object]] = ()
    """The first row is the header."""
    code: str = ""


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section]) -> None:
    environment = Environment(
        loader=PackageLoader("testbed.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    template = environment.get_template("page.html")
    write_text(path, template.render(title=title, lead=lead, sections=sections, versions=versions()))
