"""Where the quiet window of ψ* lies among a sensor's ratios."""

import math

import numpy as np

from testbed.core.arrays import Floats
from testbed.core.compiled import compiled
from testbed.core.laws.censoring.cells import information


def share_sent_below(atoms: Floats, rates: Floats) -> Floats:
    """For each sensor, the share of its packets that come from below the window.

    `atoms` holds rising ratios and their chances under f0 and f1, shaped (3, sensors, K).
    """
    llr, before, after = atoms
    shares = np.empty(len(rates))
    _slide(before, after - before, information(llr, before, after), np.ascontiguousarray(rates), shares)
    return shares


@compiled
def _slide(mass: Floats, excess: Floats, worth: Floats, rates: Floats, shares: Floats) -> None:
    """Try every window with an end on the edge of an atom.

    In between, the post-censoring divergence is convex in the window's position, so this finds the best
    of any number of local optima. It starts with every packet spent at the top, and moves them down.
    """
    last = mass.shape[1] - 1
    for row in range(len(rates)):
        rate, top, held = rates[row], last, 0.0
        sent_excess = sent_worth = 0.0
        while top > 0 and held + mass[row, top] < rate:
            held += mass[row, top]
            sent_excess += excess[row, top]
            sent_worth += worth[row, top]
            top -= 1
        at_top = rate - held
        sent_excess += excess[row, top] * at_top / mass[row, top]
        sent_worth += worth[row, top] * at_top / mass[row, top]
        bottom, at_bottom, below = 0, mass[row, 0], 0.0
        best, shares[row] = sent_worth + _silence_worth(1 - rate, -sent_excess), 0.0
        while top <= last and bottom <= last and below < rate:
            moved = min(at_top, at_bottom)
            if moved > 0:
                gained, lost = moved / mass[row, bottom], moved / mass[row, top]
                sent_excess += gained * excess[row, bottom] - lost * excess[row, top]
                sent_worth += gained * worth[row, bottom] - lost * worth[row, top]
                below, at_top, at_bottom = below + moved, at_top - moved, at_bottom - moved
                divergence = sent_worth + _silence_worth(1 - rate, -sent_excess)
                if divergence > best * (1 + 1e-12):
                    best, shares[row] = divergence, 1.0 if below > rate * (1 - 1e-12) else below / rate
            if at_top <= 0:
                top += 1
                at_top = mass[row, min(top, last)]
            else:
                bottom += 1
                at_bottom = mass[row, min(bottom, last)]


@compiled
def _silence_worth(mass: float, excess: float) -> float:
    gain = max(excess / mass, -1 + 1e-16)
    return mass * ((1 + gain) * math.log1p(gain) - gain)
