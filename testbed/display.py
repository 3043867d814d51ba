"""What every result has in common: a short text, a table in a notebook, and a figure."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Shown:
    """Results are made in layers below the one that knows how to show them, so that is loaded on demand."""

    def __init_subclass__(cls) -> None:
        cls.__repr__ = Shown.__repr__  # type: ignore[method-assign]  # or `dataclass` would list every field

    def plot(self) -> "Figure":
        """A matplotlib figure of this result. Save it with its `savefig`."""
        figure: Figure = _views().plot(self)
        return figure

    def __repr__(self) -> str:
        return str(_views().as_text(self))

    def _repr_html_(self) -> str:
        return str(_views().as_html(self))


def _views() -> Any:
    return import_module("testbed.report.views")
