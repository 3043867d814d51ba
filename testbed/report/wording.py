"""An evaluation's figures in plain words."""

from collections.abc import Mapping
from math import floor, log10
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.analysis.metrics import Evaluation

_MOST_DIGITS = 6


def plus_minus(value: float, error: float) -> str:
    """Both end at the error's second digit. An error too small for that is shown as a power."""
    magnitude = floor(log10(abs(value))) if value else 0
    if not -6 <= magnitude < 12:
        return f"{value:.4g} ± {error:.1g}"
    if not error:
        return f"{value:,.{max(_MOST_DIGITS, magnitude + 1)}g}"
    places, most = 1 - floor(log10(error)), max(_MOST_DIGITS - 1 - magnitude, 0)
    if places > min(most + 1, 5) and error < 1e-4 * abs(value):
        return f"{value:,.{most}f} ± {error:.0e}"
    places = min(places, most)
    return " ± ".join(f"{round(number, places):,.{max(places, 0)}f}" for number in (value, error))


def figure_text(figures: Mapping[str, Any], key: str) -> str:
    """One of an evaluation's keys with its error, marked if it is only a bound. Joules become microjoules."""
    if (value := figures[key]) is None:
        return "unknown"
    if key in figures["lower_bounds"]:
        return f"at least {value:,.{6 if value >= 1000 else 3}g}"
    scale = 1e6 if key == "joules_per_slot" else 1
    return plus_minus(value * scale, figures[f"{key}_error"] * scale)


def headline(found: "Evaluation") -> str:
    how = "Exact figures, ± an estimate of the numerical error"
    if found.method != "exact":
        quiet = f"{found.trials:,} trials without a change and " if found.trials else ""
        how = f"Simulated in {quiet}{found.delay_trials:,} with one, ± one standard error"
    if found.method == "split":
        how = (
            f"False alarms by splitting in {found.trials:,} replicates, and delays from "
            f"{found.delay_trials:,} trials, ± one standard error"
        )
    return f"{found.scheme} at threshold {found.threshold:g}. {how}."


def facts(found: "Evaluation") -> list[tuple[str, str]]:
    """Label, then the figure and what it means."""
    start = "at the worst moment" if found.delay_is_worst_case else "from a fresh start (not the worst case)"
    lines = [
        ("ARLFA", "arlfa", "slots to a false alarm, on average"),
        ("Delay", "delay", f"slots to notice a change {start}"),
        ("Steady-state delay", "steady_state_delay", "slots to notice a change that comes late"),
        ("Chance to catch", "catch_chance", "of an alarm before the change has passed"),
        ("False-alarm chance", "false_alarm_chance", f"within {found.horizon or 0:,} slots"),
        ("Send rate", "send_rate", "packets a sensor sends in a slot, while nothing has changed"),
        ("Broadcasts", "feedback_rate", "from the fusion center in a slot"),
        ("Bytes", "bytes_per_slot", "a sensor and slot, broadcasts included"),
        ("Energy", "joules_per_slot", "microjoules a sensor and slot"),
    ]
    if found.reading_rate != 1:
        lines.append(("Readings taken", "reading_rate", "of those a sensor could take"))
    if found.carried_rate not in (0, found.send_rate):
        lines.append(("Readings carried", "carried_rate", "of those a sensor could take, backlogs included"))
    figures = found.to_dict()
    known = [
        (label, figure_text(figures, key), what) for label, key, what in lines if figures[key] is not None
    ]
    if found.delay_quantiles:
        slots = ", ".join("unknown" if n is None else f"{n:,}" for n in found.delay_quantiles.values())
        known.insert(2, ("Delay quantiles", slots, "slots to notice 50%, 90% and 99% of changes"))
    width = max(len(text) for _, text, _ in known)
    return [(label, f"{text:<{width}}  {meaning}") for label, text, meaning in known]
