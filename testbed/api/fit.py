"""`testbed fit`."""

import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError, RecordingError
from testbed.progress import progress_bar
from testbed.recordings.diagnostics import Finding, diagnose
from testbed.recordings.doubts import about_detector, about_sensors
from testbed.recordings.fitting import Fit, Holdout, check, fit_rows, rehearse
from testbed.recordings.material import Material, gather
from testbed.recordings.recipe import DEFAULT_ARLFA, DEFAULT_CLIP, DEFAULT_SHIFT, Direction, Recipe
from testbed.recordings.stretch import Rows, RowsLike
from testbed.scenario.model import Scenario
from testbed.tables.options import ReadOptions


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


@dataclass(frozen=True, kw_only=True)
class FitResult:
    """All but `scenario` are the keys of `--json`; docs/fitting.md explains each."""

    scenario: Scenario
    sensors: int
    train: tuple[int, int]
    arlfa: float
    send_rate: float
    threshold: float
    threshold_under_laws: float
    fitted: list[FittedSensor]
    left_out: dict[str, str]
    holdout: Holdout | None
    findings: list[Finding]
    notes: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "scenario"}


def fit(
    data: str | os.PathLike[str],
    *,
    train: RowsLike | None = None,
    shift: float | None = None,
    direction: Direction | None = None,
    faulty: RowsLike | None = None,
    faulty_file: str | os.PathLike[str] | None = None,
    arlfa: float = DEFAULT_ARLFA,
    rate: float = 1.0,
    holdout: RowsLike | None = None,
    columns: Sequence[str] = (),
    ignore: Sequence[str] = (),
    whiten: bool = True,
    clip: float | None = None,
    follow: bool = True,
    reading: ReadOptions | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> FitResult:
    """Make a scenario, detector included, from the quiet rows `train` of a recording; by default, all rows.

    Rows are given as "1:400" or (1, 400). f1 is a shift of `shift` standard deviations, or else what the
    rows `faulty` show, of `faulty_file` if there is one.
    """
    from_fault = faulty is not None or faulty_file is not None
    if from_fault and (shift is not None or direction is not None):
        raise InputError("f1 comes from a shift or from faulty rows, not both. Drop --shift and --direction.")
    if out is not None and any(_same_file(out, given) for given in (data, faulty_file) if given is not None):
        raise InputError(f"--out {out} would overwrite the recording. Name a new file, such as fitted.toml.")
    recipe = Recipe(
        shift=DEFAULT_SHIFT if shift is None else shift,
        direction=direction or "both",
        arlfa=arlfa,
        rate=rate,
        whiten=whiten,
        clip=DEFAULT_CLIP * whiten if clip is None else clip,
        follow=follow and whiten,
        seed=seed,
    )
    material = gather(
        data,
        reading,
        columns=columns,
        ignore=ignore,
        train=Rows.parse(train, "--train"),
        holdout=None if holdout is None else Rows.parse(holdout, "--holdout"),
        faulty=Rows.parse(faulty, "--faulty") if from_fault else None,
        faulty_file=faulty_file,
    )
    names, training = material.names, material.training
    with progress_bar("fits", 1 if material.quiet else 2, progress) as report:
        try:
            fitted = fit_rows(names, training.readings, material.faulty, recipe)
        except RecordingError as error:
            raise RecordingError(f"{material.file}, {training}: {error}") from None
        report(1)
        if material.quiet:
            checked: Holdout | None = check(fitted, names, material.quiet, recipe)
        else:
            checked = rehearse(names, training, material.faulty, recipe)
    if out is not None:
        fitted.scenario.save(out, _comment(material, recipe))
    return _result(material, fitted, checked, recipe)


def _same_file(one: str | os.PathLike[str], other: str | os.PathLike[str]) -> bool:
    return os.path.realpath(one) == os.path.realpath(other)


def _comment(material: Material, recipe: Recipe) -> str:
    change = f"a shift of {recipe.shift:g} standard deviations" if material.faulty is None else "faulty rows"
    return (
        f"Fitted by `testbed fit` to {material.training} of {Path(material.file).name}, "
        f"for ARLFA {recipe.arlfa:g} at send rate {recipe.rate:g}.\n"
        f"f1 is from {change}. With `whiten`, f0 and f1 are the laws of that filter's residuals.\n"
        "[change] is for simulated runs alone."
    )


def _result(material: Material, fitted: Fit, checked: Holdout | None, recipe: Recipe) -> FitResult:
    training = material.training
    usable = replace(training, readings=training.readings[:, np.isin(material.names, fitted.names)])
    unmoved = {
        name: "unmoved by the fault"
        for name, on in zip(fitted.names, fitted.change.watched, strict=True)
        if not on
    }
    diagnosed = diagnose(fitted.names, fitted.channels, usable, whiten=recipe.whiten)
    findings = [*fitted.left_out, *(finding for finding in diagnosed if finding.sensor not in unmoved)]
    return FitResult(
        scenario=fitted.scenario,
        sensors=fitted.network.size,
        train=(training.first, training.last),
        arlfa=recipe.arlfa,
        send_rate=recipe.rate,
        threshold=fitted.network.threshold,
        threshold_under_laws=round(fitted.under_laws.threshold, 3),
        fitted=_sensors(fitted),
        left_out=material.left_out | {finding.sensor: finding.kind for finding in fitted.left_out} | unmoved,
        holdout=checked,
        findings=findings,
        notes=material.notes,
        warnings=[
            *material.warnings,
            *about_sensors(findings),
            *about_detector(training, fitted, checked, recipe),
        ],
    )


def _sensors(fitted: Fit) -> list[FittedSensor]:
    channels = fitted.channels
    return [
        FittedSensor(
            name=group.name,
            law=group.f0.dist,
            mean=float(channels.mean[at]),
            spread=float(channels.readings.spread[at]),
            order=len(group.whiten.ar) if group.whiten else 0,
            drifts=bool(channels.drifts[at]),
            shift=float(fitted.change.shift[at]),
        )
        for group, at in zip(fitted.scenario.sensors, np.flatnonzero(fitted.change.watched), strict=True)
    ]
