"""Tells a meter's records from noise that happens to parse, where no check does."""

from vsmgw.formats.mbus import meanings, numbers, records, times
from vsmgw.formats.mbus.meanings import Meaning
from vsmgw.formats.mbus.records import Function, Record, Records

# Real meters seldom go beyond these, and noise mostly does.
_USUAL_STORAGES = 64
_USUAL_TARIFFS = 8
_USUAL_SUBUNITS = 4


def oddities(found: Records) -> int:
    """How many records are odd. The maker's own data is, since any bytes pass for that."""
    odd = [record for record in found.items if _is_odd(record)]
    return len(odd) + 1 if found.has_makers_data else len(odd)


def is_mostly_sound(data: bytes) -> bool:
    """Whether the records are whole, or at least most of them ordinary."""
    found = records.parse(data)
    return not found.fault or 2 * oddities(found) < len(found.items) - 1


def _is_odd(record: Record) -> bool:
    slot = record.slot
    if slot.storage >= _USUAL_STORAGES or slot.tariff >= _USUAL_TARIFFS:
        return True
    if slot.subunit >= _USUAL_SUBUNITS or slot.function is Function.DURING_ERROR:
        return True
    if record.vifs in times.VIFS:
        return record.coding not in times.CODINGS
    meaning = meanings.meaning_of(record.vifs, record.text)
    if not isinstance(meaning, Meaning) or meaning.is_invalid:
        return True
    try:
        numbers.read(record.coding, record.data, is_signed=False)
    except ValueError:
        return True
    return False
