"""Self-contained HTML pages. Their scripts and data are inside them, and they can fetch nothing."""

import base64
import gzip
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from testbed.report.chart import Chart, Panel, tick_text
from testbed.results.files import versions
from testbed.storage import write_text


@dataclass(frozen=True)
class Section:
    """Its parts appear in this order, and all are escaped."""

    title: str = ""
    text: str = ""
    facts: Sequence[tuple[str, str]] = ()
    chart: Chart | None = None
    table: Sequence[Sequence[object]] = ()
    """The first row is the header."""
    zooms: Sequence[tuple[int, int]] = ()
    """For each row of the table, the slots that its button zooms the plots to."""
    code: str = ""


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section]) -> None:
    charts = [section.chart for section in sections if section.chart]
    scripts = [asset("plots.js"), asset("report.js")] if charts else []
    allowed = [f"'sha256-{_base64(hashlib.sha256(s).digest())}'" for s in (*scripts, plotly()) if scripts]
    page = render(
        "report.html",
        title=title,
        lead=lead,
        sections=sections,
        versions=versions(),
        scripts=[script.decode() for script in scripts],
        allowed_scripts=" ".join(allowed) or "'none'",
        library=_base64(packed_plotly()) if charts else "",
        charts=_base64(gzip.compress(json.dumps(charts, default=_plain).encode(), 6, mtime=0)),
    )
    write_text(path, page)


def render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("testbed.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    return environment.get_template(template).render(**values)


def asset(name: str) -> bytes:
    return files("testbed.report").joinpath("templates", name).read_bytes().replace(b"\r\n", b"\n")


def plotly() -> bytes:
    """The script that the plotly package ships. The package itself is slow to import, and not needed."""
    package = find_spec("plotly")
    assert package
    assert package.origin
    return Path(package.origin).with_name("package_data").joinpath("plotly.min.js").read_bytes()


@cache
def packed_plotly() -> bytes:
    return gzip.compress(plotly(), 6, mtime=0)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _plain(part: Any) -> Any:
    """A part of a chart as JSON holds it. NaN and infinity are read back as gaps."""
    if isinstance(part, np.ndarray | np.generic):
        return part.tolist()
    assert is_dataclass(part)
    plain = {field.name: getattr(part, field.name) for field in fields(part)}
    if isinstance(part, Chart):
        return plain | {"legend": list(part.legend().items()), "times": list(part.times.items())}
    if isinstance(part, Panel):
        ticks = {axis: [(at, tick_text(at)) for at in part.log_ticks(axis)] for axis in part.log}
        return plain | {"xlabel": part.label("x"), "ylabel": part.label("y"), "ticks": ticks}
    return {name: _without_nan(value) for name, value in plain.items()}


def _without_nan(values: Any) -> Any:
    if isinstance(values, list | tuple | np.ndarray) and (array := np.asarray(values)).dtype.kind == "f":
        return np.where(np.isfinite(array), array, np.array(None)).tolist()
    return None if isinstance(values, float) and not np.isfinite(values) else values
