"""Exact figures for a plain ladder.

Theory of operation. Its sensors remember nothing and the strategy depends on the statistic alone, so the
statistic is a Markov chain on [0, threshold), and the figures are that chain's mean times and averages.

1. `sensor_classes` pools like sensors, and `evidence` works out the law of one slot's summed evidence under
   each strategy, before and after the change. `lattice` holds its continuous part and `atoms` its jumps.
   `true_evidence` does so for readings that follow other laws than the model's.
2. `mesh` places nodes along the statistic, with a break wherever a figure can jump.
3. `transitions` gives the chance of going from each node to each other, or to an alarm.
4. `chain` solves the linear systems for the mean times.

This module repeats those steps on finer and finer meshes until the figures stop moving, and reports their
last movement as the error.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from testbed.analysis.exact.chain import LONGEST, Chain
from testbed.analysis.exact.evidence import Evidence, Slot, one_slot
from testbed.analysis.exact.mesh import LadderLevels, Mesh, fit_mesh
from testbed.analysis.exact.sensor_classes import Population
from testbed.analysis.exact.transitions import transitions
from testbed.analysis.exact.true_evidence import tails_are_too_heavy, true_laws, true_slot
from testbed.analysis.metrics import QUANTILES, Evaluation
from testbed.core.arrays import Floats
from testbed.core.network import Network
from testbed.errors import InputError, RunError

AIM = 1e-4
"""Refinement stops when every figure's relative error estimate is below this."""
CONVERGED = 1e-3
"""If it runs out of refinements first, figures worse than this are flagged."""
HIGHEST_THRESHOLD = 150.0
_ASTRONOMICAL = 1e15
_LONGEST_UNDER_TRUE_LAWS = 1e12
"""SciPy's quantiles of many laws give out at a chance of 1e-16."""
_DECISIVE_DIVERGENCE = 100.0
"""Beyond this a sensor's two laws meet only outside their tables, so a false alarm is too rare to count."""
_FINEST_LEVEL = 6
_MOST_NODES = 3200
_NAMES = ("arlfa", "delay", "steady_state_delay", "send_rate", "feedback_rate", "false_alarm_chance")


def obstacle(network: Network) -> str | None:
    """Why the exact model does not apply, if it does not."""
    scheme = network.scheme
    if not scheme.plain_ladder:
        return f"the statistic of {scheme.name!r} is not a single Markov chain that the solver knows"
    if network.link and (features := network.link.beyond_independent_loss):
        return f"the link has {features}, and the solver covers only independent loss"
    if network.world and (features := network.world.beyond_true_laws):
        return f"the world has {features}, and the solver covers only true laws"
    if (network.sensors.loss >= 1).all():
        return "every packet is lost, so the statistic never moves"
    if network.threshold > HIGHEST_THRESHOLD:
        return f"the threshold is above {HIGHEST_THRESHOLD:g}, where a false alarm takes over 1e65 slots"
    if network.world and tails_are_too_heavy(network):
        return "a true law has tails too heavy for the solver's lattice"
    return None


def solve(network: Network, horizon: int | None = None) -> Evaluation:
    """The network's figures, and the chance of a false alarm within `horizon` slots if that is given."""
    if reason := obstacle(network):
        raise InputError(f"There is no exact solution: {reason}. Simulate it instead.")
    ladder, populations = levels_of(network), populations_of(network)
    laws = true_laws(network)
    history: list[Floats] = []
    for level in range(_FINEST_LEVEL + 1):
        finer = [true_slot(population, laws, ladder.threshold, level) for population in populations]
        mesh = fit_mesh(ladder, finer, level)
        if level > 2 and len(mesh.nodes) > _MOST_NODES:
            break
        slots = finer
        after = chain_after(ladder, slots, mesh)
        history.append(_figures(ladder, slots, mesh, horizon, after))
        aim = CONVERGED if history[-1][0] > _ASTRONOMICAL else AIM
        if level >= 2 + _has_heavy_atoms(slots) and not _unsettled(history[-1], _errors(history, slots), aim):
            break
    if not np.isfinite(history[-3:]).all():
        raise RunError("The exact solver broke down on this network. Simulate it instead.")
    figures, errors = history[-1], _errors(history, slots)
    ties = _effect_of_ties(ladder, slots, min(len(history) - 1, 3), horizon)
    found = _evaluation(network, horizon, figures, errors + ties, _unsettled(figures, ties, CONVERGED))
    if "delay" in found.lower_bounds:
        return replace(found, delay_quantiles=dict.fromkeys(QUANTILES))
    quantiles = after.time_quantiles(int(after.mean_times().argmax()), map(float, QUANTILES))
    return replace(found, delay_quantiles=dict(zip(QUANTILES, quantiles, strict=True)))


def rough_figures(network: Network) -> Floats:
    """`chain_figures` on one middling mesh, with no error estimate, in a world that is the model."""
    ladder = levels_of(network)
    slots = [one_slot(population, ladder.threshold, 1) for population in populations_of(network)]
    return chain_figures(ladder, slots, fit_mesh(ladder, slots, 3))


def levels_of(network: Network) -> LadderLevels:
    return LadderLevels(network.threshold, network.ladder.levels, network.ladder.resets)


def populations_of(network: Network) -> list[Population]:
    return [Population(network.sensors, network.affected, strategy) for strategy in network.ladder.table]


def chain_figures(
    ladder: LadderLevels, slots: Sequence[Slot], mesh: Mesh, horizon: int | None = None
) -> Floats:
    """The figures on one mesh, in the order of `_NAMES`."""
    return _figures(ladder, slots, mesh, horizon, chain_after(ladder, slots, mesh))


def _figures(
    ladder: LadderLevels, slots: Sequence[Slot], mesh: Mesh, horizon: int | None, after: Chain
) -> Floats:
    index = ladder.index(mesh.nodes)
    before = chain_before(ladder, slots, mesh)
    delays = after.mean_times()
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


def chain_before(ladder: LadderLevels, slots: Sequence[Slot], mesh: Mesh) -> Chain:
    """The chain while nothing changes."""
    return _chain(ladder, [slot.before for slot in slots], mesh)


def chain_after(ladder: LadderLevels, slots: Sequence[Slot], mesh: Mesh) -> Chain:
    return _chain(ladder, [slot.after for slot in slots], mesh)


def _chain(ladder: LadderLevels, evidence: Sequence[Evidence], mesh: Mesh) -> Chain:
    index = ladder.index(mesh.nodes)
    rows = np.concatenate(
        [
            transitions(evidence[n], mesh.nodes[index == n], mesh, ladder.threshold)
            for n in range(len(evidence))
        ][::-1]
    )
    if ladder.resets:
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


def _effect_of_ties(ladder: LadderLevels, slots: Sequence[Slot], level: int, horizon: int | None) -> Floats:
    """How far the figures jump if the statistic can land exactly on a level or the threshold."""
    if not _has_heavy_atoms(slots):
        return np.zeros(len(_NAMES))
    sides = []
    for nudge in (-20 * ladder.gap, 20 * ladder.gap):
        nudged = replace(
            ladder,
            threshold=ladder.threshold + 2 * nudge,
            levels=np.maximum(ladder.levels + nudge, ladder.levels / 2),
        )
        sides.append(chain_figures(nudged, slots, fit_mesh(nudged, slots, level), horizon))
    return np.asarray(np.abs(sides[1] - sides[0]))


def _evaluation(
    network: Network, horizon: int | None, figures: Floats, errors: Floats, tied: list[str]
) -> Evaluation:
    decisive = np.minimum(*network.sensors.laws.divergences()).max() > _DECISIVE_DIVERGENCE
    longest = np.full(len(_NAMES), _ASTRONOMICAL if decisive else LONGEST / 10)
    if network.world:
        longest[0 if network.world.before else 1 :] = _LONGEST_UNDER_TRUE_LAWS
    figures = np.clip(figures, [1, 1, 1, 0, 0, 0], [*longest[:3], 1, 1, 1])
    capped = {name: most for name, value, most in zip(_NAMES, figures, longest, strict=True) if value == most}
    notes = [f"{name} is too large to compute: it exceeds {most:.0e} slots." for name, most in capped.items()]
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
        lower_bounds=list(capped),
        converged=not unsettled,
        notes=notes,
        **values,  # type: ignore[arg-type]
    )
