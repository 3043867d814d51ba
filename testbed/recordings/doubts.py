"""The warnings that `fit` gives, from its findings and from how the detector fared."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import pdtrc

from testbed.core.schemes.any_sensor import AnySensor
from testbed.recordings.diagnostics import Finding
from testbed.recordings.fitting import Fit, Holdout
from testbed.recordings.recipe import Recipe
from testbed.recordings.stretch import Stretch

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


def about_detector(training: Stretch, fit: Fit, holdout: Holdout | None, recipe: Recipe) -> Iterator[str]:
    rows = len(training.readings)
    if training.labelled is not None:
        yield (
            f"The training rows seem to hold a change: the file labels row {training.labelled:,} as one. "
            "End --train before it."
        )
    if rows < recipe.arlfa:
        yield (
            f"Too little data to support an ARLFA of {recipe.arlfa:,.0f}: {rows:,} quiet rows cannot show "
            "alarms that rare, so it rests on the fitted laws. Train on more rows if you can."
        )
    if fit.setting.threshold > 1.5 * fit.under_laws.threshold:
        yield (
            f"The training rows are much rougher than the fitted laws, so the threshold was raised from "
            f"{fit.under_laws.threshold:.3g} to {fit.setting.threshold:.3g}, for every sensor. "
            f"The roughest is {_roughest(fit)!r}: check that it was quiet, or give it to --ignore."
        )
    if holdout is None:
        yield "Too few rows to hold any out for a check. Give more to --train, or name some in --holdout."
        return
    if holdout.false_alarms and pdtrc(holdout.false_alarms - 1, holdout.promised_false_alarms) < 0.02:
        yield (
            f"The held-out rows raised {holdout.false_alarms:,} false alarm(s) where "
            f"{holdout.promised_false_alarms:.2g} were promised. Train on more rows, or raise --shift."
        )
    if holdout.send_rate > 1.5 * holdout.promised_send_rate:
        yield (
            f"The held-out rows sent at a rate of {holdout.send_rate:.3g} where "
            f"{holdout.promised_send_rate:.3g} was promised. Train on more rows."
        )


def _roughest(fit: Fit) -> str:
    """The sensor whose CuSum climbs highest in the training rows."""
    assert isinstance(fit.network.scheme, AnySensor)
    sums = np.nancumsum([laws.llr(fit.residuals) for laws in fit.network.scheme.directions], axis=1)
    cusums = sums - np.minimum.accumulate(sums, axis=1).clip(max=0)
    return fit.network.roster[int(cusums.max(axis=(0, 1)).argmax())]
