"""A design in plain words."""

from typing import Any

from testbed.report import wording

_MOST_GROUPS = 12


def facts(design: Any) -> list[tuple[str, str]]:
    """The keys that were chosen, and then the figures."""
    result = design.to_dict()
    detector, rates = result["detector"], list(result["rates"].items())
    lines = [
        (f"Level {number}", f"below {level['below']:g}, send {level['rate']:.3g} of readings")
        for number, level in enumerate(detector.get("levels", ()), 1)
    ]
    others = (key for key in detector if key not in ("scheme", "threshold", "levels"))
    lines += [(key, str(detector[key]).lower()) for key in others]
    lines += [(f"Rates of {name}", "; ".join(map(_rate_text, own))) for name, own in rates[:_MOST_GROUPS]]
    if len(rates) > _MOST_GROUPS:
        lines.append(("Other groups", f"{len(rates) - _MOST_GROUPS:,} more have rates of their own"))
    return [*lines, *wording.facts(design)]


def _rate_text(rate: float | list[float] | dict[str, float]) -> str:
    if isinstance(rate, float):
        return f"{rate:.3g}"
    ends = list(rate.values()) if isinstance(rate, dict) else [min(rate), max(rate)]
    return f"{ends[0]:.3g} to {ends[1]:.3g}"
