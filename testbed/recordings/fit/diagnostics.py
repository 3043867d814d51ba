"""What in the training rows should make a user doubt the fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.core.arrays import Floats, Ints, Mask
from testbed.core.laws.two_sided import mirrored
from testbed.core.network import Network
from testbed.recordings.fit.autoregression import Autoregression, Series
from testbed.recordings.fit.channels import FEW_VALUES, FEWEST_INDEPENDENT_ROWS, Channels
from testbed.recordings.fit.cycles import Cycle
from testbed.recordings.fit.inputs import Stretch

FEWEST_READINGS = 20
LARGEST_READING = 1e100
CORRELATION_LAGS = 20
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Finding:
    sensor: str
    kind: str
    """One word, such as `drift` or `cycle`. docs/fitting.md lists them."""
    text: str


def unusable(names: Sequence[str], training: Floats) -> list[Finding]:
    """The columns that no law can be fitted to."""
    huge = (np.abs(training) > LARGEST_READING).any(axis=0)
    readings = Series.of(np.where(huge, np.nan, training))
    reasons = {
        ("name", "a sensor's name must be short, visible text"): np.array(
            [len(name) > _LONGEST_NAME or not name.isprintable() for name in names]
        ),
        ("huge", f"it has readings past {LARGEST_READING:g}; give such a marker to --missing"): huge,
        ("sparse", f"it has fewer than {FEWEST_READINGS} readings in the training rows"): (
            readings.count < FEWEST_READINGS
        ),
        ("constant", "it is constant in the training rows"): (readings.distinct < 2)
        | (readings.spread < 1e-100),
        ("counter", "it moves steadily one way, like a clock or a running total"): (
            np.abs(readings.steps.mean) > readings.steps.spread
        ),
    }
    found: dict[int, Finding] = {}
    for (kind, reason), columns in reasons.items():
        for at in np.flatnonzero(columns).tolist():
            found.setdefault(at, Finding(names[at], kind, f"left out, as {reason}"))
    return list(found.values())


def diagnose(
    names: Sequence[str], channels: Channels, training: Stretch, *, whiten: bool = True, clips: bool = True
) -> list[Finding]:
    readings = channels.readings
    step = _Step.likeliest(readings)
    # Positions count a column's own readings, so its gaps have to be counted back in.
    rows = np.argsort(np.isnan(training.readings) | channels.outliers, axis=0, kind="stable") + training.first
    correlations = channels.residuals.correlations(CORRELATION_LAGS)[1:]
    lag = np.abs(correlations).argmax(axis=0)
    correlation = correlations[lag, np.arange(lag.size)]
    twins = _twins(readings)

    found: list[Finding] = []

    def report(kind: str, columns: Mask, text: Callable[[int], str]) -> None:
        found.extend(Finding(names[at], kind, text(at)) for at in np.flatnonzero(columns).tolist())

    report(
        "change",
        step.is_change,
        lambda at: (
            f"seems to change at row {rows[step.position[at], at]:,}, by {step.size[at]:+.1f} standard "
            "deviations; train on rows that are all quiet"
        ),
    )
    report(
        "drift",
        channels.drifts & ~step.is_change,
        lambda _: (
            "drifts, so it is watched for jumps and steep slopes, not for its level"
            if whiten
            else "drifts, and will raise false alarms without whitening"
        ),
    )
    report(
        "drift",
        step.is_clear & ~step.is_change & ~channels.drifts,
        lambda at: (
            f"drifts by {step.size[at]:+.1f} standard deviations within the training rows; train on more"
        ),
    )
    report(
        "correlation",
        np.abs(correlation) > np.maximum(4 / np.sqrt(readings.count), 0.1),
        lambda at: (
            f"{'keeps' if whiten else 'has'} a correlation of {correlation[at]:+.2f} at lag {lag[at] + 1}"
        ),
    )
    report(
        "ringing",
        channels.rings & clips,
        lambda _: "has a filter that would ring if it were clipped, so it is not, and outliers will echo",
    )
    report(
        "few_values",
        (readings.distinct <= FEW_VALUES) & ~channels.counts,
        lambda at: f"takes only {readings.distinct[at]} distinct values, so its send rate may be far off",
    )
    report(
        "outliers",
        channels.outliers.any(axis=0) & ~channels.counts,
        lambda at: (
            f"has {channels.outliers[:, at].sum():,} outlier(s), left out of its fit; the first is at "
            f"row {training.first + channels.outliers[:, at].argmax():,}"
        ),
    )
    report(
        "duplicate",
        np.less(twins, np.arange(twins.size)),
        lambda at: f"duplicates {names[twins[at]]!r}, so it costs packets and tells nothing new",
    )
    return found


@dataclass(frozen=True)
class _Step:
    """The one step in level that best explains each column."""

    position: Ints
    """Of the first reading after it."""
    size: Floats
    """In standard deviations about the two levels."""
    is_clear: Mask
    """More than the column's own wandering could give."""
    is_change: Mask
    """Also large, and more like a step than a slope."""

    @classmethod
    def likeliest(cls, readings: Series) -> "_Step":
        count, columns = readings.count, np.arange(readings.count.size)
        before = np.arange(1, len(readings.values) + 1)[:, None]
        balance = (before * (count - before) / count).clip(min=1e-9)
        sums = readings.centred.cumsum(axis=0)
        explained = np.where((before >= 5) & (before <= count - 5), sums**2 / balance, 0.0)
        best = explained.argmax(axis=0)
        jump = -sums[best, columns] / balance[best, columns]
        rest = Series(readings.values - jump * (before > best + 1))
        is_flat = rest.spread < 1e-3 * readings.spread
        size = jump / np.where(is_flat, readings.spread, rest.spread)
        independent = np.where(is_flat, count, Autoregression.fit(rest).independent_rows)
        score = np.abs(size) * np.sqrt(balance[best, columns] * np.minimum(independent / count, 1))
        is_clear = (score > 5) & (independent > 2 * FEWEST_INDEPENDENT_ROWS)
        by_slope = (readings.centred * before).sum(axis=0) ** 2 * 12 / count.astype(float) ** 3
        return cls(
            best + 1, size, is_clear, is_clear & (np.abs(size) >= 1) & (explained[best, columns] > by_slope)
        )


def _twins(readings: Series) -> Ints:
    """For each column, the first that equals it, but for its units."""
    standard = readings.centred / readings.spread
    sign = np.sign(standard[np.abs(standard).round(3).argmax(axis=0), np.arange(standard.shape[1])])
    first: dict[bytes, int] = {}
    keys = np.ascontiguousarray((standard * sign).T[:, :500].round(4) + 0.0)
    return np.array([first.setdefault(key.tobytes(), at) for at, key in enumerate(keys)])


_MOST_OF_A_KIND = 4
_MOST_NAMES = 6


def about_sensors(findings: Sequence[Finding]) -> Iterator[str]:
    """Sensors with the same finding share a line, and a long list of one kind is cut short."""
    kinds: dict[str, dict[str, list[str]]] = {}
    for finding in findings:
        kinds.setdefault(finding.kind, {}).setdefault(finding.text, []).append(finding.sensor)
    for texts in kinds.values():
        lines = list(texts.items())
        for text, sensors in lines[:_MOST_OF_A_KIND]:
            yield f"{listed(sensors)}: {text}."
        if rest := [sensor for _, sensors in lines[_MOST_OF_A_KIND:] for sensor in sensors]:
            yield f"{listed(rest)}: likewise."


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(map(repr, names[:_MOST_NAMES])) + more


def about_cycles(names: Sequence[str], cycles: Mapping[str, Cycle]) -> Iterator[Finding]:
    for name in names:
        if name in cycles:
            text = f"has {cycles[name].name}, which can hide a change or raise false alarms; add --learn"
            yield Finding(name, "cycle", text)


def about_roughness(network: Network, residuals: Floats, under_laws: float, both_ways: bool) -> Iterator[str]:
    """Name the sensor whose CuSum climbs highest in the training rows, if they raised the threshold much."""
    if network.threshold <= 1.5 * under_laws:
        return
    assumed = network.sensors.laws
    directions = [assumed, mirrored(assumed)] if both_ways else [assumed]
    sums = np.nancumsum([laws.llr(residuals) for laws in directions], axis=1)
    cusums = sums - np.minimum.accumulate(sums, axis=1).clip(max=0)
    roughest = network.roster[int(cusums.max(axis=(0, 1)).argmax())]
    yield (
        f"The training rows are much rougher than the fitted laws, so the threshold was raised from "
        f"{under_laws:.3g} to {network.threshold:.3g}, for every sensor. The roughest is {roughest!r}: "
        "check that it was quiet, give it to --ignore, or add --learn."
    )
