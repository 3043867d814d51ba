"""What the data supports of the ARLFA and the send rate that were asked for."""

from collections.abc import Iterator
from dataclasses import dataclass

from scipy.special import gammaincinv, pdtrc

from testbed.recordings.fit.inputs import Stretch
from testbed.recordings.fit.options import FitOptions

CONFIDENCE = 0.95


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


def supported_arlfa(holdout: Holdout | None) -> float | None:
    """The held-out rows show at least this many slots between false episodes, with 95% confidence.

    It is the exact bound for a Poisson count: a third of the rows, if they raised no alarm.
    """
    if holdout is None:
        return None
    rows = holdout.last - holdout.first + 1
    return round(rows / float(gammaincinv(holdout.false_episodes + 1, CONFIDENCE)), 1)


def about_promise(training: Stretch, holdout: Holdout | None, options: FitOptions) -> Iterator[str]:
    rows = len(training.readings)
    if training.labelled is not None:
        yield (
            f"The training rows seem to hold a change: the file labels row {training.labelled:,} as one. "
            "End --train before it."
        )
    if rows < options.arlfa:
        cure = (
            "Expect more false alarms than that at first, and fewer as the sensors learn."
            if options.learn
            else "It rests on the fitted laws, and real plants often raise ten times as many false alarms. "
            "Add --learn, or train on more rows."
        )
        yield (
            f"Too little data to support an ARLFA of {options.arlfa:,.0f}: {rows:,} quiet rows cannot show "
            f"false alarms rarer than about one in {rows:,}. {cure}"
        )
    if holdout is None:
        yield "Too few rows to hold any out for a check. Give more to --train, or name some in --holdout."
        return
    # A learning detector's ARLFA is between episodes: it does not restart after an alarm.
    false, unit = (holdout.false_episodes, "episode") if options.learn else (holdout.false_alarms, "alarm")
    if false and pdtrc(false - 1, holdout.promised_false_alarms) < 0.02:
        yield (
            f"The held-out rows raised {false:,} false {unit}(s) where {holdout.promised_false_alarms:.2g} "
            f"were promised. Train on more rows{'' if options.learn else ', raise --shift, or add --learn'}."
        )
    if holdout.send_rate > 1.5 * holdout.promised_send_rate:
        yield (
            f"The held-out rows sent at a rate of {holdout.send_rate:.3g} where "
            f"{holdout.promised_send_rate:.3g} was promised. Train on more rows."
        )
