"""Enters the swap of a meter's device into the registry."""

from datetime import tzinfo
from typing import Literal

from msgspec.structs import replace

from vsmgw.errors import InputError
from vsmgw.metering.plausibility import AHEAD_US, EARLIEST_US
from vsmgw.metering.swaps import Swap, concerns
from vsmgw.metering.times import format_local
from vsmgw.site.meter_settings import refuse_taken_serial
from vsmgw.site.registry import Meter, Registry

MAX_SWAPS = 50
# Both devices' values must fit into one line of the calibration log.
MAX_COUNTERS = 6

Outcome = Literal["entered", "corrected", "unchanged"]


def check_time(name: str, meter: Meter, at_us: int, now_us: int, zone: tzinfo) -> None:
    if meter.cert.revoked:
        raise InputError(f"{name} is revoked, and stays so: add a new one")
    if at_us < EARLIEST_US:
        raise InputError(f"{format_local(at_us, zone)} is before 2001")
    if at_us > now_us + AHEAD_US:
        raise InputError(
            f"{format_local(at_us, zone)} is in the future: enter a swap once it is done"
        )


def refuse_other_device(name: str, meter: Meter, swap: Swap) -> None:
    """A meter and its sub-meter may be swapped at once, and neither is the other's correction."""
    if not meter.swaps or meter.swaps[-1].at_us != swap.at_us:
        return
    dropped = [code for code in meter.swaps[-1].closing if not concerns(swap, code)]
    if dropped:
        raise InputError(
            f"{name} has a swap of {', '.join(dropped)} at this time: give those values again "
            "along with the new ones, or drop them with --force"
        )


def enter(registry: Registry, name: str, swap: Swap, now_us: int, zone: tzinfo) -> Outcome:
    """A swap with the time of the last one takes its place."""
    meter = registry.meter(name)
    check_time(name, meter, swap.at_us, now_us, zone)
    if max(len(swap.closing), len(swap.opening)) > MAX_COUNTERS:
        raise InputError(f"a swap has up to {MAX_COUNTERS} counters")
    refuse_taken_serial(registry, name, swap.new_serial)
    last = meter.swaps[-1] if meter.swaps else None
    if last and swap.at_us < last.at_us:
        raise InputError(
            f"{name} was last swapped at {format_local(last.at_us, zone)}, "
            "and a swap cannot be earlier than the one before"
        )
    if last is None or last.at_us != swap.at_us:
        if len(meter.swaps) >= MAX_SWAPS:
            raise InputError(f"a meter has up to {MAX_SWAPS} swaps")
        if last and _has_same_values(last, swap):
            raise InputError(
                f"this swap was entered before, with the time {format_local(last.at_us, zone)}"
            )
        meter.swaps.append(swap)
        outcome: Outcome = "entered"
    elif _has_same_values(last, swap):
        return "unchanged"
    else:
        corrections = last.corrections + 1
        meter.swaps[-1] = replace(swap, old_serial=last.old_serial, corrections=corrections)
        outcome = "corrected"
    meter.serial = swap.new_serial
    return outcome


def _has_same_values(one: Swap, other: Swap) -> bool:
    same_counters = one.closing == other.closing and one.opening == other.opening
    return same_counters and one.new_serial == other.new_serial
