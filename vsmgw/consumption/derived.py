"""Lines that a device does not send: the sum of its registers, and heat in J that came in Wh."""

from bisect import bisect_left
from collections.abc import Sequence
from operator import itemgetter

from vsmgw.consumption.line import PLUS, Line, nearest
from vsmgw.metering import register_sums
from vsmgw.metering.periods import TOLERANCE_US
from vsmgw.metering.series import EXACT, JOULES_PER_WH


def total_of_registers(registers: Sequence[Line]) -> Line:
    """With the sums from before the last registers appeared, as far as they are certain."""
    line = _sum(registers)
    if not all(registers):
        return line
    start_us = min(register.times_us[0] for register in registers) + TOLERANCE_US
    newcomers = [register for register in registers if register.times_us[0] > start_us]
    if not newcomers:
        return line
    end_us = min(register.times_us[0] for register in newcomers) - TOLERANCE_US
    early = _sum([register for register in registers if register.times_us[0] <= start_us])
    early = early.only(range(bisect_left(early.times_us, end_us)))
    are_zero = not any(register.levels[0] for register in newcomers)
    whole = early.only(
        register_sums.certain_sums(early.times_us, early.levels, newcomers_are_zero=are_zero)
    )
    if whole and line and not are_zero:
        whole.restarts_us.add(line.times_us[0])
    whole.extend(line)
    return whole


def in_joules(in_wh: Line, in_j: Line) -> Line:
    """Both as one line. A change of unit is a restart."""
    values = [
        (line.times_us[index], EXACT.multiply(line.value(index), factor), serial, factor)
        for line, factor in ((in_wh, JOULES_PER_WH), (in_j, 1))
        for index, serial in enumerate(line.serials)
    ]
    whole = Line(restarts_us=in_wh.restarts_us | in_j.restarts_us)
    factor_before = None
    for time_us, value, serial, factor in sorted(values, key=itemgetter(0)):
        if whole and time_us == whole.times_us[-1]:
            continue
        if whole and factor != factor_before:
            whole.restarts_us.add(time_us)
        whole.append(time_us, format(value, "f").encode(), serial)
        factor_before = factor
    return whole


def _sum(registers: Sequence[Line]) -> Line:
    """It has a value only where each register has one."""
    first = registers[0]
    if any(register.times_us != first.times_us for register in registers):
        registers = _read_together(registers)
        first = registers[0]
    numbers = zip(*(register.numbers for register in registers), strict=True)
    levels = zip(*(register.levels for register in registers), strict=True)
    restarts_us = {
        first.times_us[bisect_left(register.times_us, time_us)]
        for register in registers
        for time_us in register.restarts_us
    }
    return Line(
        list(first.times_us),
        list(map(PLUS.join, numbers)),
        list(map(sum, levels)),
        list(first.serials),
        restarts_us,
    )


def _read_together(registers: Sequence[Line]) -> list[Line]:
    """Some readers send each register as a reading of its own, a moment after the other."""
    chosen: list[list[int]] = [[] for _ in registers]
    for time_us in registers[0].times_us:
        found = [nearest(register.times_us, time_us) for register in registers]
        indexes = [index for index in found if index is not None]
        # Two of the first register's values may be nearest to the same one of another.
        is_new = all(index not in own[-1:] for own, index in zip(chosen, found, strict=True))
        if is_new and len(indexes) == len(registers):
            for own, index in zip(chosen, indexes, strict=True):
                own.append(index)
    return [register.only(own) for register, own in zip(registers, chosen, strict=True)]
