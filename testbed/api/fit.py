"""`testbed fit`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from testbed.core.arrays import Floats
from testbed.display import Shown
from testbed.errors import InputError, RecordingError
from testbed.progress import IN_NOTEBOOK, progress_bar
from testbed.recordings.fit.cycles import Cycle, find_cycles
from testbed.recordings.fit.diagnostics import Finding, about_sensors
from testbed.recordings.fit.fitting import Fit, FittedSensor, check, fit_rows, rehearse
from testbed.recordings.fit.inputs import Inputs, Rows, RowsLike, gather
from testbed.recordings.fit.options import DEFAULT_ARLFA, DEFAULT_CLIP, DEFAULT_SHIFT, Direction, FitOptions
from testbed.recordings.fit.promise import Holdout, about_promise, supported_arlfa
from testbed.scenario.model import Scenario
from testbed.tables.options import ReadOptions, with_period
from testbed.tables.source import Data

_MOST_CYCLES_SOUGHT = 100
"""Columns, in a plain fit, which only warns of a cycle."""


@dataclass(frozen=True, kw_only=True)
class FitResult(Shown):
    """All but `scenario` are the keys of `--json`; docs/fitting.md explains each."""

    scenario: Scenario
    sensors: int
    train: tuple[int, int]
    learns: bool = False
    arlfa: float
    supported_arlfa: float | None = None
    send_rate: float
    threshold: float
    threshold_under_laws: float
    fitted: list[FittedSensor]
    left_out: dict[str, str]
    holdout: Holdout | None
    findings: list[Finding]
    notes: list[str]
    warnings: list[str]
    _readings: Floats = field(compare=False)
    _residuals: Floats = field(compare=False)
    """The training rows before and after the filters, with a column for each of `fitted`."""

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "scenario" and key[0] != "_"}


def fit(
    data: Data,
    *,
    train: RowsLike | None = None,
    learn: bool = False,
    shift: float | None = None,
    direction: Direction | None = None,
    faulty: RowsLike | None = None,
    faulty_file: Data | None = None,
    arlfa: float = DEFAULT_ARLFA,
    rate: float = 1.0,
    holdout: RowsLike | None = None,
    columns: Sequence[str] = (),
    ignore: Sequence[str] = (),
    whiten: bool = True,
    clip: float | None = None,
    follow: bool = True,
    period: str | None = None,
    reading: ReadOptions | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: bool = IN_NOTEBOOK,
) -> FitResult:
    """Make a scenario, detector included, from the quiet rows of a recording.

    Rows are given as "1:400" or (1, 400). They count from 1, and both ends are included.

    Args:
        data: The recording's path, a 2-D array, or a pandas, Polars or Arrow table.
        train: The quiet rows. By default, all.
        learn: Write a detector that goes on learning in service: cycles, levels, spreads and how rough
            each sensor is. It watches for any change, so `shift` is then for simulated runs alone.
        shift: The change to watch for, in standard deviations. By default 2.
        direction: "up", "down", or by default "both".
        faulty: Rows that show the change, in place of `shift`.
        faulty_file: The recording that holds those rows, if it is another.
        arlfa: The mean slots to a false alarm to aim for.
        rate: The share of readings to send while nothing changes.
        holdout: Quiet rows to check the detector on. By default the last quarter of `train`.
        columns: The columns to fit, as names or patterns with *. By default, every sensor.
        ignore: Columns to leave out.
        whiten: Filter out the correlation between successive readings.
        clip: Hold residuals within this many standard deviations; 0 for no limit. By default 4.
        follow: Let each baseline follow a slow drift.
        period: Such as "10s": a slot is that much time, not a row. The scenario keeps it.
        reading: How to read the file, where that cannot be worked out.
        seed: For the calibration.
        out: A file to write the scenario to.
        report: A file for a page that plots each sensor's fit. Its figure is written beside it.
        progress: Show progress on standard error.

    Example:
        >>> import testbed
        >>> import numpy as np
        >>> level = np.random.default_rng(1).normal(18, 0.3, 400) + 3 * (np.arange(400) >= 350)
        >>> np.savetxt("log.csv", level, header="tank", comments="")
        >>> fitted = testbed.fit("log.csv", train="1:300").fitted[0]
        >>> fitted.name, round(fitted.mean)
        ('tank', 18)
    """
    from_fault = faulty is not None or faulty_file is not None
    if from_fault and (shift is not None or direction is not None):
        raise InputError("f1 comes from a shift or from faulty rows, not both. Drop --shift and --direction.")
    if learn and (from_fault or clip is not None):
        raise InputError(
            "--learn watches for any change, spikes included. "
            "Drop --faulty, --faulty-file and --clip, or drop --learn."
        )
    for flag, path, example in (("--out", out, "fitted.toml"), ("--report", report, "fit.html")):
        if path is not None and any(_same_file(path, given) for given in (data, faulty_file)):
            raise InputError(
                f"{flag} {path} would overwrite the recording. Name a new file, such as {example}."
            )
    if report is not None and _same_file(report, out):
        raise InputError(
            f"--report {report} would overwrite the scenario. Name another file, such as fit.html."
        )
    options = FitOptions(
        shift=DEFAULT_SHIFT if shift is None else shift,
        direction=direction or "both",
        arlfa=arlfa,
        rate=rate,
        whiten=whiten,
        clip=DEFAULT_CLIP * whiten if clip is None else clip,
        follow=follow and whiten,
        seed=seed,
        learn=learn,
    )
    inputs = gather(
        data,
        with_period(reading, period),
        columns=columns,
        ignore=ignore,
        train=Rows.parse(train, "--train"),
        holdout=None if holdout is None else Rows.parse(holdout, "--holdout"),
        faulty=Rows.parse(faulty, "--faulty") if from_fault else None,
        faulty_file=faulty_file,
    )
    names, training = inputs.names, inputs.training
    with progress_bar("fits", 1 if inputs.quiet else 2, progress) as done:
        sought = slice(None if learn else _MOST_CYCLES_SOUGHT)
        cycles = find_cycles(names[sought], training.readings[:, sought], inputs.spacing)
        try:
            fitted = fit_rows(names, training, inputs.faulty, cycles, options)
        except RecordingError as error:
            raise RecordingError(f"{inputs.file}, {training}: {error}") from None
        done(1)
        if inputs.quiet:
            checked: Holdout | None = check(fitted, names, inputs.quiet, options)
        else:
            checked = rehearse(names, training, inputs.faulty, cycles, options)
    fitted = replace(fitted, scenario=fitted.scenario.replace(recording=inputs.recording))
    if out is not None:
        fitted.scenario.save(out, _comment(inputs, options))
    result = _result(inputs, fitted, cycles, checked, options)
    if report is not None:
        _write_report(Path(report), result, inputs.file)
    return result


def _write_report(path: Path, result: FitResult, file: str) -> None:
    from testbed.report.figures import save_chart
    from testbed.report.fit_page import chart, write_fit_page

    write_fit_page(path, result, f"Fit of {Path(file).name}")
    if path.is_file():  # not a pipe
        save_chart(chart(result), path.with_suffix("") if path.suffix in (".html", ".htm") else path)


def _same_file(one: str | os.PathLike[str], other: Data | None) -> bool:
    return isinstance(other, str | os.PathLike) and os.path.realpath(one) == os.path.realpath(other)


def _comment(inputs: Inputs, options: FitOptions) -> str:
    change = f"a shift of {options.shift:g} standard deviations" if inputs.faulty is None else "faulty rows"
    laws = (
        "f0 is the law of the residuals of `whiten`. f1 and [change] are for simulated runs alone."
        if options.learn
        else f"f1 is from {change}. With `whiten`, f0 and f1 are the laws of that filter's residuals.\n"
        "[change] is for simulated runs alone."
    )
    return (
        f"Fitted by `testbed fit{' --learn' * options.learn}` to {inputs.training} of "
        f"{Path(inputs.file).name}, for ARLFA {options.arlfa:g} at send rate {options.rate:g}.\n{laws}"
    )


def _result(
    inputs: Inputs, fitted: Fit, cycles: Mapping[str, Cycle], checked: Holdout | None, options: FitOptions
) -> FitResult:
    training, column = inputs.training, {name: at for at, name in enumerate(inputs.names)}
    forecast = [
        Finding(sensor.name, "cycle", f"has {cycles[sensor.name].name}, which its filter forecasts")
        for sensor in fitted.sensors
        if sensor.cycle
    ]
    return FitResult(
        scenario=fitted.scenario,
        sensors=fitted.network.size,
        train=(training.first, training.last),
        learns=options.learn,
        arlfa=options.arlfa,
        supported_arlfa=supported_arlfa(checked),
        send_rate=options.rate,
        threshold=fitted.network.threshold,
        threshold_under_laws=fitted.threshold_under_laws,
        fitted=fitted.sensors,
        left_out=inputs.left_out | fitted.left_out,
        holdout=checked,
        findings=fitted.findings + forecast,
        notes=[*inputs.notes, *about_sensors(forecast)],
        warnings=[
            *inputs.warnings,
            *about_sensors(fitted.findings),
            *fitted.warnings,
            *about_promise(training, checked, options),
        ],
        _readings=training.readings[:, [column[sensor.name] for sensor in fitted.sensors]],
        _residuals=fitted.residuals,
    )
