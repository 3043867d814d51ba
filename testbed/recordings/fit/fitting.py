"""From quiet rows to a scenario with a calibrated detector, and a check of it on rows it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.network import Network
from testbed.errors import RecordingError
from testbed.recordings.fit.calibration import Bootstrap, Calibration, Setting
from testbed.recordings.fit.channels import Channels
from testbed.recordings.fit.diagnostics import Finding, unusable
from testbed.recordings.fit.groups import Change, groups
from testbed.recordings.fit.inputs import Stretch
from testbed.recordings.fit.options import FitOptions
from testbed.results.episodes import spans
from testbed.runtime.driver import drive
from testbed.runtime.options import RunOptions
from testbed.scenario.build import build_network
from testbed.scenario.model import Scenario

HELD_OUT_SHARE = 0.25
MOST_HELD_OUT_ROWS = 10_000
FEWEST_ROWS_TO_SPLIT = 100
CHANGE_SLOT = 100
"""For `run`, which without a simulated change would wait for a false alarm."""


@dataclass(frozen=True)
class Holdout:
    """What the detector did on quiet rows that it was not fitted to, beside what it promises."""

    first: int
    last: int
    false_alarms: int
    false_episodes: int
    promised_false_alarms: float
    send_rate: float
    promised_send_rate: float


@dataclass(frozen=True)
class Fit:
    scenario: Scenario
    network: Network
    names: list[str]
    """The columns that `channels` and `change` describe: all that could be fitted."""
    channels: Channels
    change: Change
    left_out: list[Finding]
    residuals: Floats
    """The training rows of the network's sensors, through their filters."""
    under_laws: Setting
    setting: Setting
    both_ways: bool


def fit_rows(names: Sequence[str], training: Floats, faulty: Floats | None, options: FitOptions) -> Fit:
    left_out = unusable(names, training)
    dropped = {finding.sensor for finding in left_out}
    kept = [at for at, name in enumerate(names) if name not in dropped]
    if not kept:
        raise RecordingError(
            f"no column can be fitted: {left_out[0].sensor!r} is {left_out[0].text}. Give --train other rows."
        )
    names, training = [names[at] for at in kept], training[:, kept]
    channels = Channels.fit(training, whiten=options.whiten)
    change = (
        Change.of_shift(channels, options)
        if faulty is None
        else Change.of_fault(channels, options, faulty[:, kept])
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
    residuals = training[:, change.watched]
    if network.whitening:
        residuals = network.whitening.residuals(residuals)
    calibration = Calibration(network, both_ways, options.arlfa, options.rate)
    under_laws = calibration.under_laws()
    setting = calibration.on_rows(under_laws, Bootstrap(residuals, options.seed))
    scenario = draft.replace(detector=setting.detector(both_ways), change={"slot": CHANGE_SLOT})
    network = build_network(scenario, network.sensors)
    return Fit(
        scenario, network, list(names), channels, change, left_out, residuals, under_laws, setting, both_ways
    )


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
    names: Sequence[str], training: Stretch, faulty: Floats | None, options: FitOptions
) -> Holdout | None:
    """Fit all over again without the last training rows, and check on those. None if too few are left."""
    rows = len(training.readings)
    if rows < FEWEST_ROWS_TO_SPLIT:
        return None
    split = rows - min(ceil(HELD_OUT_SHARE * rows), MOST_HELD_OUT_ROWS)
    try:
        fit = fit_rows(names, training.readings[:split], faulty, options)
    except RecordingError:  # no column came to life before the held-out rows
        return None
    return check(fit, names, Stretch(training.first + split, training.readings[split:]), options)
