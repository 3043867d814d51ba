"""Solving a network's chain on finer and finer meshes, until its figures stop moving."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.analysis.exact.chain import LONGEST, Chain
from testbed.analysis.exact.crowds import Census
from testbed.analysis.exact.evidence import Evidence, Slot, one_slot
from testbed.analysis.exact.mesh import Mesh, Rungs, fit_mesh
from testbed.analysis.exact.transitions import transitions
from testbed.analysis.figures import Evaluation
from testbed.core.arrays import Floats
from testbed.core.network import Network
from testbed.core.schemes import BUILT_IN
from testbed.core.schemes.ladder import Ladder
from testbed.errors import InputError, RunError

AIM = 1e-4
"""Refinement stops when every figure's relative error estimate is below this."""
CONVERGED = 1e-3
"""If it runs out of refinements first, figures worse than this are flagged."""
HIGHEST_THRESHOLD = 150.0
_ASTRONOMICAL = 1e15
_DECISIVE_DIVERGENCE = 100.0
"""Beyond this a sensor's two laws meet only outside their tables, so a false alarm is too rare to count."""
_FINEST_LEVEL = 6
_MOST_NODES = 3200
_NAMES = ("arlfa", "delay", "steady_state_delay", "send_rate", "feedback_rate", "false_alarm_chance")


def obstacle(network: Network) -> str | None:
    """Why the exact model does not apply, if it does not."""
    scheme = network.scheme
    if not isinstance(scheme, Ladder) or type(scheme).__module__ not in {
        s.__module__ for s in BUILT_IN.values()
    }:
        return f"the statistic of {scheme.name!r} is not a single Markov chain that the solver knows"
    if network.link and (features := network.link.beyond_independent_loss):
        return f"the link has {features}, and the solver covers only independent loss"
    if (network.sensors.loss >= 1).all():
        return "every packet is lost, so the statistic never moves"
    if network.threshold > HIGHEST_THRESHOLD:
        return f"the threshold is above {HIGHEST_THRESHOLD:g}, where a false alarm takes over 1e65 slots"
    return None


def solve(network: Network, horizon: int | None = None) -> Evaluation:
    """The network's figures, and the chance of a false alarm within `horizon` slots if that is given."""
    if reason := obstacle(network):
        raise InputError(f"There is no exact solution: {reason}. Simulate it instead.")
    rungs, censuses = rungs_of(network), censuses_of(network)
    history: list[Floats] = []
    for level in range(_FINEST_LEVEL + 1):
        finer = [one_slot(census, rungs.threshold, level) for census in censuses]
        mesh = fit_mesh(rungs, finer, level)
        if level > 2 and len(mesh.nodes) > _MOST_NODES:
            break
        slots = finer
        history.append(chain_figures(rungs, slots, mesh, horizon))
        aim = CONVERGED if history[-1][0] > _ASTRONOMICAL else AIM
        if level >= 2 + _has_heavy_atoms(slots) and not _unsettled(history[-1], _errors(history, slots), aim):
            break
    if not np.isfinite(history[-3:]).all():
        raise RunError("The exact solver broke down on this network. Simulate it instead.")
    figures, errors = history[-1], _errors(history, slots)
    ties = _effect_of_ties(rungs, slots, min(len(history) - 1, 3), horizon)
    return _evaluation(network, horizon, figures, errors + ties, _unsettled(figures, ties, CONVERGED))


def rough_figures(network: Network) -> Floats:
    """`chain_figures` on one middling mesh, with no error estimate."""
    rungs = rungs_of(network)
    slots = [one_slot(census, rungs.threshold, 1) for census in censuses_of(network)]
    return chain_figures(rungs, slots, fit_mesh(rungs, slots, 3))


def rungs_of(network: Network) -> Rungs:
    assert isinstance(network.scheme, Ladder)
    return Rungs(network.threshold, network.scheme.levels, network.scheme.resets)


def censuses_of(network: Network) -> list[Census]:
    assert isinstance(network.scheme, Ladder)
    return [Census(network.sensors, network.affected, strategy) for strategy in network.scheme.table]


def chain_figures(rungs: Rungs, slots: Sequence[Slot], mesh: Mesh, horizon: int | None = None) -> Floats:
    """The figures on one mesh, in the order of `_NAMES`."""
    index = rungs.index(mesh.nodes)
    before = chain_before(rungs, slots, mesh)
    delays = chain_after(rungs, slots, mesh).mean_times()
    return np.array(
        [
            before.mean_time,
            delays.max(),
            before.settled @ delays,
            before.mean(np.array([slot.send_rate for slot in slots])[index]),
            before.broadcast_rate(index),
            before.alarm_chance(horizon) if horizon else 0.0,
        ]
    )


def chain_before(rungs: Rungs, slots: Sequence[Slot], mesh: Mesh) -> Chain:
    """The chain while nothing changes."""
    return _chain(rungs, [slot.before for slot in slots], mesh)


def chain_after(rungs: Rungs, slots: Sequence[Slot], mesh: Mesh) -> Chain:
    return _chain(rungs, [slot.after for slot in slots], mesh)


def _chain(rungs: Rungs, evidence: Sequence[Evidence], mesh: Mesh) -> Chain:
    index = rungs.index(mesh.nodes)
    rows = np.concatenate(
        [
            transitions(evidence[n], mesh.nodes[index == n], mesh, rungs.threshold)
            for n in range(len(evidence))
        ][::-1]
    )
    if rungs.resets:
        top = np.count_nonzero(index)
        rows[:top, top] = rows[:top, top:].sum(axis=1)
        rows[:top, top + 1 :] = 0
    return Chain(rows[:, :-1], rows[:, -1])


def _has_heavy_atoms(slots: Sequence[Slot]) -> bool:
    """Whether atoms alone can carry the statistic upward, so that figures move in jumps."""
    return any(slot.after.chances[slot.after.places > 0].sum() > 1e-3 for slot in slots)


def _errors(history: Sequence[Floats], slots: Sequence[Slot]) -> Floats:
    """The last change, unless the one before suggests that it was small by luck."""
    earlier, last = np.abs(np.diff(history[-3:], axis=0))
    return np.asarray(
        np.maximum(last, earlier / (1 if _has_heavy_atoms(slots) else 8)) + 1e-6 * np.abs(history[-1])
    )


def _unsettled(figures: Floats, errors: Floats, tolerance: float) -> list[str]:
    scales = np.maximum(np.abs(figures), 1e-9)
    return [name for name, bad in zip(_NAMES, errors > tolerance * scales, strict=True) if bad]


def _effect_of_ties(rungs: Rungs, slots: Sequence[Slot], level: int, horizon: int | None) -> Floats:
    """How far the figures jump if the statistic can land exactly on a level or the threshold."""
    if not _has_heavy_atoms(slots):
        return np.zeros(len(_NAMES))
    sides = []
    for nudge in (-20 * rungs.gap, 20 * rungs.gap):
        nudged = replace(
            rungs,
            threshold=rungs.threshold + 2 * nudge,
            levels=np.maximum(rungs.levels + nudge, rungs.levels / 2),
        )
        sides.append(chain_figures(nudged, slots, fit_mesh(nudged, slots, level), horizon))
    return np.asarray(np.abs(sides[1] - sides[0]))


def _evaluation(
    network: Network, horizon: int | None, figures: Floats, errors: Floats, tied: list[str]
) -> Evaluation:
    decisive = np.minimum(*network.sensors.laws.divergences()).max() > _DECISIVE_DIVERGENCE
    longest = _ASTRONOMICAL if decisive else LONGEST / 10
    figures = np.clip(figures, [1, 1, 1, 0, 0, 0], [longest] * 3 + [1] * 3)
    capped = [name for name, value in zip(_NAMES, figures, strict=True) if value == longest]
    notes = [f"{name} is too large to compute: it exceeds {longest:.0e} slots." for name in capped]
    errors = np.where(figures == longest, 0.0, errors)
    if unsettled := _unsettled(figures, errors, CONVERGED):
        notes.append(f"Not converged: {', '.join(unsettled)} may be off by more than {CONVERGED:.1%}.")
    if tied:
        notes.append(
            "The statistic can land exactly on the threshold or a level, where rounding decides what "
            "happens. Move them slightly."
        )
    # Ten digits are more than any is good for, and a rate of 0.1 is not shown as a hair over its budget.
    values = {name: float(f"{value:.10g}") for name, value in zip(_NAMES, figures, strict=True)}
    values |= {f"{name}_error": float(f"{error:.3g}") for name, error in zip(_NAMES, errors, strict=True)}
    if not horizon:
        del values["false_alarm_chance"], values["false_alarm_chance_error"]
    return Evaluation(
        method="exact",
        scheme=network.scheme.name,
        threshold=network.threshold,
        delay_is_worst_case=True,
        horizon=horizon,
        lower_bounds=capped,
        converged=not unsettled,
        notes=notes,
        **values,  # type: ignore[arg-type]
    )
