"""From quiet rows to a scenario with a calibrated detector, and a check of it on rows it has not seen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from math import ceil

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.network import Network
from testbed.errors import RecordingError
from testbed.recordings.fit.autoregression import Series
from testbed.recordings.fit.calibration import Bootstrap, Calibration, Setting
from testbed.recordings.fit.channels import Channels, find_outliers, quiet_residuals
from testbed.recordings.fit.cycles import Cycle, without_cycles
from testbed.recordings.fit.diagnostics import Finding, about_cycles, about_roughness, diagnose, unusable
from testbed.recordings.fit.groups import Change, groups
from testbed.recordings.fit.inputs import Stretch
from testbed.recordings.fit.learning import learning_detector, learning_groups
from testbed.recordings.fit.options import FitOptions
from testbed.recordings.fit.promise import Holdout
from testbed.results.episodes import spans
from testbed.runtime.driver import drive
from testbed.runtime.options import RunOptions
from testbed.scenario.build import build_network
from testbed.scenario.filters import Whiten
from testbed.scenario.groups import Group
from testbed.scenario.model import Scenario

HELD_OUT_SHARE = 0.25
MOST_HELD_OUT_ROWS = 10_000
FEWEST_ROWS_TO_SPLIT = 100
CHANGE_SLOT = 100
"""For `run`, which without a simulated change would wait for a false alarm."""
_MATTER_TO_LEARNING = ("change", "outliers", "duplicate")


@dataclass(frozen=True)
class FittedSensor:
    name: str
    law: str
    mean: float
    spread: float
    """The readings' standard deviation."""
    order: int
    """Of the whitening filter."""
    drifts: bool
    shift: float
    """What f1 adds to the residuals, in their standard deviations."""
    cycle: int | None = None
    """The length of the cycle that its filter forecasts."""


@dataclass(frozen=True)
class Fit:
    scenario: Scenario
    network: Network
    sensors: list[FittedSensor]
    residuals: Floats
    """The training rows of the network's sensors, through their filters."""
    threshold_under_laws: float
    left_out: dict[str, str]
    findings: list[Finding]
    warnings: list[str]


def fit_rows(
    names: Sequence[str],
    training: Stretch,
    faulty: Floats | None,
    cycles: Mapping[str, Cycle],
    options: FitOptions,
) -> Fit:
    unfit = unusable(names, training.readings)
    if options.learn and len(unfit) == len(names):  # all that is left to watch is whether a column moves
        unfit = [finding for finding in unfit if finding.kind != "constant"]
    left_out = {finding.sensor: finding.kind for finding in unfit}
    kept = [at for at, name in enumerate(names) if name not in left_out]
    if not kept:
        raise RecordingError(
            f"no column can be fitted: {unfit[0].sensor!r} is {unfit[0].text}. Give --train other rows."
        )
    names, training = [names[at] for at in kept], replace(training, readings=training.readings[:, kept])
    fit = (
        _fit_learning(names, training, cycles, options)
        if options.learn
        else _fit_fixed(names, training, None if faulty is None else faulty[:, kept], options)
    )
    cyclic = about_cycles([sensor.name for sensor in fit.sensors], {} if options.learn else cycles)
    return replace(fit, left_out=left_out | fit.left_out, findings=[*unfit, *cyclic, *fit.findings])


def _fit_fixed(names: Sequence[str], training: Stretch, faulty: Floats | None, options: FitOptions) -> Fit:
    channels = Channels.fit(training.readings, whiten=options.whiten)
    change = (
        Change.of_shift(channels, options) if faulty is None else Change.of_fault(channels, options, faulty)
    )
    if not change.watched.any():
        raise RecordingError(
            "no column clearly differs in the faulty rows. Give more of them, or use --shift."
        )
    both_ways = faulty is None and options.direction == "both"
    draft = Scenario(
        seed=options.seed,
        sensors=groups(names, channels, change, options),
        detector=Setting(1).detector(both_ways),
    )
    network = build_network(draft)
    residuals = training.readings[:, change.watched]
    if network.whitening:
        outliers, unclipped = channels.outliers[:, change.watched], channels.rings[change.watched]
        residuals = quiet_residuals(network.whitening, residuals, outliers, unclipped)
    calibration = Calibration(network, both_ways, options.arlfa, options.rate)
    under_laws = calibration.under_laws()
    setting = calibration.on_rows(under_laws, Bootstrap(residuals, options.seed))
    scenario = draft.replace(detector=setting.detector(both_ways), change={"slot": CHANGE_SLOT})
    network = build_network(scenario, network.sensors)

    sensors = [
        _summary(group, channels.readings, at, bool(channels.drifts[at]), float(change.shift[at]))
        for group, at in zip(scenario.sensors, np.flatnonzero(change.watched).tolist(), strict=True)
    ]
    unmoved = {name: "unmoved by the fault" for name, on in zip(names, change.watched, strict=True) if not on}
    found = diagnose(names, channels, training, whiten=options.whiten, clips=options.clip > 0)
    return Fit(
        scenario,
        network,
        sensors,
        residuals,
        round(under_laws.threshold, 3),
        unmoved,
        [finding for finding in found if finding.sensor not in unmoved],
        list(about_roughness(network, residuals, under_laws.threshold, both_ways)),
    )


def _fit_learning(
    names: Sequence[str], training: Stretch, cycles: Mapping[str, Cycle], options: FitOptions
) -> Fit:
    rows, own = training.readings, [cycles.get(name) for name in names]
    tables, residuals = learning_groups(names, rows, own, options)
    scenario = Scenario(
        seed=options.seed, sensors=tables, detector=learning_detector(options), change={"slot": CHANGE_SLOT}
    )
    network, readings = build_network(scenario), Series(np.where(find_outliers(rows), np.nan, rows))
    level = without_cycles(rows, own)
    moves = Series.of(level).spread > 1e-9 * np.abs(readings.mean)
    found, drifts = [], np.zeros(len(names), bool)
    if moves.any():
        channels = Channels.fit(level[:, moves], whiten=True)
        found = diagnose(list(compress(names, moves)), channels, replace(training, readings=level[:, moves]))
        drifts[moves] = channels.drifts
    findings = [finding for finding in found if finding.kind in _MATTER_TO_LEARNING]
    findings += [
        Finding(name, "constant", "is constant in the training rows, so any move will raise an alarm")
        for name in compress(names, readings.distinct < 2)
    ]
    sensors = [
        _summary(group, readings, at, bool(drifts[at]), options.shift)
        for at, group in enumerate(scenario.sensors)
    ]
    return Fit(scenario, network, sensors, residuals, network.threshold, {}, findings, [])


def _summary(group: Group, readings: Series, at: int, drifts: bool, shift: float) -> FittedSensor:
    whiten, mean, spread = group.whiten or Whiten(), float(readings.mean[at]), float(readings.spread[at])
    cycle = len(whiten.cycle) if whiten.cycle else None
    return FittedSensor(group.name, group.f0.dist, mean, spread, len(whiten.ar), drifts, shift, cycle)


def check(fit: Fit, names: Sequence[str], quiet: Stretch, options: FitOptions) -> Holdout:
    """Replay quiet rows, whose columns are `names`."""
    column = {name: at for at, name in enumerate(names)}
    readings = quiet.readings[:, [column[name] for name in fit.network.roster]]
    result = drive(
        fit.scenario, fit.network, RunOptions(runtime="local"), lambda result: result, readings=[readings]
    )
    if result.interrupted:
        raise KeyboardInterrupt
    return Holdout(
        first=quiet.first,
        last=quiet.last,
        false_alarms=len(result.alarms),
        false_episodes=len(spans(result.alarms)),
        promised_false_alarms=len(readings) / options.arlfa,
        send_rate=result.packets.sent / max(int(np.count_nonzero(~np.isnan(readings))), 1),
        promised_send_rate=options.rate,
    )


def rehearse(
    names: Sequence[str],
    training: Stretch,
    faulty: Floats | None,
    cycles: Mapping[str, Cycle],
    options: FitOptions,
) -> Holdout | None:
    """Fit all over again without the last training rows, and check on those. None if too few are left.

    The cycles are not sought again, as the rows that are left may hold too few periods.
    """
    rows = len(training.readings)
    if rows < FEWEST_ROWS_TO_SPLIT:
        return None
    split = rows - min(ceil(HELD_OUT_SHARE * rows), MOST_HELD_OUT_ROWS)
    try:
        fit = fit_rows(names, replace(training, readings=training.readings[:split]), faulty, cycles, options)
    except RecordingError:  # no column came to life before the held-out rows
        return None
    return check(fit, names, Stretch(training.first + split, training.readings[split:]), options)
