"""Gives active power the sign that an SML meter's status word says it has.

FNN basic meters   the low byte is 0x04; bit 8: load; bit 11: export; bits 12 to 14: by phase
EDL meters         bit 7: load; bit 5: export
"""

from decimal import Decimal

from vsmgw.formats.entries import Entries
from vsmgw.metering import units
from vsmgw.metering.reading import Value

_FNN_LOAD = 1 << 8
_FNN_EXPORT = 1 << 11
_EDL_EXPORT_UNDER_LOAD = 1 << 7 | 1 << 5

STATUS_REGISTER = "1-0:96.5.0"
_NET_TOTAL = "1-0:16.7.0"
_NET_PHASES = {"1-0:36.7.0": 1 << 12, "1-0:56.7.0": 1 << 13, "1-0:76.7.0": 1 << 14}
_PHASES = _NET_PHASES | {"1-0:35.7.0": 1 << 12, "1-0:55.7.0": 1 << 13, "1-0:75.7.0": 1 << 14}


def _is_fnn(status: int) -> bool:
    return status & 0xFF == 0x04


def is_dzg(serial: str) -> bool:
    return serial[1:4] == "DZG"


def shows_export(status: int) -> bool:
    """In total or on any phase. Without that, `sign_export` changes nothing."""
    if _is_fnn(status):
        return any(status & bit for bit in (_FNN_EXPORT, *_PHASES.values()))
    return status & _EDL_EXPORT_UNDER_LOAD == _EDL_EXPORT_UNDER_LOAD


def status_register(entries: Entries) -> int | None:
    """Some meters send FNN's word as a register of its own. Other contents are the maker's."""
    item = entries.values.get(STATUS_REGISTER)
    if item is None or item.value <= 0:
        return None
    status = int(item.value)
    return status if _is_fnn(status) else None


def mend_dzg(entries: Entries, status: int, sizes: dict[str, tuple[int, int]]) -> None:
    """The DZG DVS74 packs power into the fewest bytes as if unsigned, and then calls it signed.

    `sizes` has the bytes and the scaler of each negative value. Other DZG meters share the id
    range and do send negative power, so only the status word tells the two apart.
    """
    if not _is_fnn(status) or not status & _FNN_LOAD or status & _FNN_EXPORT:
        return
    for code, export_bit in {_NET_TOTAL: _FNN_EXPORT, **_NET_PHASES}.items():
        size, scaler = sizes.get(code, (0, 0))
        if 1 <= size <= 3 and not status & export_bit and -9 <= scaler <= 9:
            item = entries.values[code]
            if item.unit == "W" and item.value < 0:
                number = int(units.scale(item.value, -scaler)) + 256**size
                value = units.scale(Decimal(number), scaler)
                entries.values[code] = Value(value, item.unit, item.time_us)
                entries.warn(f"{code} is read as unsigned: the meter reports consumption")


def sign_export(entries: Entries, status: int) -> None:
    """Some meters send only the magnitude of power. Export must not look like consumption."""
    values = entries.values
    # A negative phase shows that the meter signs the phases itself.
    signed_phases = any(values[code].value < 0 for code in _PHASES if code in values)
    if _is_fnn(status):
        exporting = bool(status & _FNN_EXPORT)
        for code, export_bit in _PHASES.items():
            if status & export_bit and not signed_phases:
                _negate(entries, code)
    else:
        exporting = status & _EDL_EXPORT_UNDER_LOAD == _EDL_EXPORT_UNDER_LOAD
    if not exporting:
        return
    totals = [_NET_TOTAL]
    # Beside a net total or an export register, these two mean what their codes say.
    if _NET_TOTAL not in values and "1-0:2.7.0" not in values:
        totals += ["1-0:15.7.0", "1-0:1.7.0"]
    for code in totals:
        _negate(entries, code)
    # Phases that all show consumption cannot add up to an export: they are magnitudes.
    phases = {code: values[code].value for code in _PHASES if code in values}
    is_export = any(values[code].value < 0 for code in totals if code in values)
    if is_export and any(phases.values()) and min(phases.values()) >= 0:
        for code in phases:
            del values[code]
            entries.leave_out(code, "the meter exports, and does not say on which phase")


def _negate(entries: Entries, code: str) -> None:
    item = entries.values.get(code)
    if item is not None and item.value > 0:
        entries.values[code] = Value(item.value.copy_negate(), item.unit, item.time_us)
        entries.warn(f"{code} is made negative: the meter reports export")
