"""The compiled loops of blocks, for the usual case: no coins, no link, and no strange reading.

They censor and sum under every strategy in one pass, and give what `Strategy.sends` and `sum_evidence` would.
`windows` has each strategy's low and high ends for each sensor, or NaN if it sends everything. They fill
`sends`, shaped (strategies, slots, sensors), and add to `sums`: the evidence and the packets, each shaped
(slots, strategies). They give up, with False, at a ratio that is NaN or beyond `limit`.
"""

import numpy as np

from testbed.core.arrays import Floats, Ints, Keys, Mask
from testbed.core.compiled import compiled
from testbed.core.evidence import units_of
from testbed.core.laws.families.ratios import of_normal, of_shift
from testbed.core.laws.families.samplers import change, scratch, standard_normals
from testbed.core.streams import child_keys, offsets_of

Rule = tuple[Floats, Ints, float]
"""The windows, what silence is worth under each, and the limit."""

SENSORS_AT_ONCE = 2048


@compiled
def judge(llr: Floats, first_row: int, rule: Rule, sends: Mask, sums: Ints) -> bool:
    """Some rows of a block, from their ratios."""
    units = np.empty(llr.shape[1], np.int64)
    for row in range(len(llr)):  # noqa: SIM110
        if not _judge_row(llr[row], units, first_row + row, 0, rule, sends, sums):
            return False
    return True


@compiled
def draw_and_judge(
    keys: Keys,
    sensors: Ints,
    changed: Mask,
    draws: Floats,
    table: Floats,
    rule: Rule,
    sends: Mask,
    sums: Ints,
) -> bool:
    """A whole block of normal sensors, in strips so narrow that no reading leaves the processor's cache.

    `draws` and `table` are those of `samplers.normal` and `ratios.normal`, whose results it has to the bit.
    """
    bits, is_slow = scratch(SENSORS_AT_ONCE)
    normals, units = np.empty(SENSORS_AT_ONCE), np.empty(SENSORS_AT_ONCE, np.int64)
    for first in range(0, len(sensors), SENSORS_AT_ONCE):
        strip = slice(first, first + SENSORS_AT_ONCE)
        loc, scale, shift, inverse_scale = draws[0][strip], draws[1][strip], draws[2][strip], table[1][strip]
        offsets, z = offsets_of(sensors[strip]), normals[: len(loc)]
        is_standard = (loc == 0).all() and (scale == 1).all()
        for row in range(len(keys)):
            flags = changed[row % len(changed)]
            child_keys(keys[row : row + 1], offsets, bits)
            standard_normals(bits, z, is_slow)
            change(z, flags[strip] if len(flags) > 1 else flags, shift, draws[3][strip])
            if not is_standard:
                for m in range(len(z)):  # to a reading and back, for the sake of its rounding
                    z[m] = (loc[m] + scale[m] * z[m] - loc[m]) * inverse_scale[m]
            if len(table) == 3:
                for m in range(len(z)):
                    z[m] = of_shift(z[m], shift[m])
            else:
                precision, log_ratio = table[3][strip], table[4][strip]
                for m in range(len(z)):
                    z[m] = of_normal(z[m], shift[m], precision[m], log_ratio[m])
            if not _judge_row(z, units, row, first, rule, sends, sums):
                return False
    return True


@compiled
def _judge_row(llr: Floats, units: Ints, row: int, first: int, rule: Rule, sends: Mask, sums: Ints) -> bool:
    """One slot of the sensors from `first` on. `units` is room to work in."""
    windows, silence, limit = rule
    whole = ordinary = 0
    for m in range(len(llr)):
        units[m] = worth = units_of(llr[m])
        whole += worth
        ordinary += abs(llr[m]) <= limit
    for index in range(len(windows)):
        low, high = windows[index, 0][first:], windows[index, 1][first:]
        quiet, send = silence[index][first:], sends[index, row][first : first + len(llr)]
        total, count = whole, len(llr)
        if np.isnan(low[0]):
            send[:] = True
        else:
            total = count = 0
            for m in range(len(llr)):
                heard, unheard = units[m], quiet[m]
                send[m] = is_sent = (llr[m] < low[m]) | (llr[m] > high[m])
                total += heard if is_sent else unheard
                count += is_sent
        sums[0, row, index] += total
        sums[1, row, index] += count
    return ordinary == len(llr)
