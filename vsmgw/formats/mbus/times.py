"""The dates and times in data records, and which values they belong to.

A clock's summer-time bit is taken at its word. Most battery meters never set it, and keep standard
time all year, so a time without it is standard time in July too.
"""

from datetime import UTC, datetime, timedelta, timezone, tzinfo

from vsmgw.formats.mbus import numbers
from vsmgw.formats.mbus.records import VARIABLE_LENGTH, Function, Record, Slot
from vsmgw.metering.times import EPOCH

VIFS = (b"\x6c", b"\x6d")

# The standard's data types, by the DIF's coding.
_TYPE_G = 0x02
_TYPE_J = 0x03
_TYPE_F = 0x04
_TYPE_I = 0x06
CODINGS = (_TYPE_G, _TYPE_J, _TYPE_F, _TYPE_I, VARIABLE_LENGTH)
_INVALID_BIT = 0x80
# Type M counts ticks. By two bits of its last byte, so many of them make two seconds.
_TICKS_IN_TWO_SECONDS = (1, 2, 512, 65536)
_RELATIVE_TIME = 0x10
_EPOCH_2013 = datetime(2013, 1, 1, tzinfo=UTC)
_ZERO = timedelta()


class Times:
    """The times in one message, by the register that each is of."""

    def __init__(self, records: list[Record], zone: tzinfo) -> None:
        self._zone = zone
        self._moments: dict[Slot, datetime] = {}
        self._dates: dict[Slot, datetime] = {}
        self._invalid: set[Slot] = set()
        self.is_clock_invalid = False
        # A time of day needs its date, so dates come first.
        for record in sorted(records, key=lambda each: each.coding != _TYPE_G):
            try:
                self._note(record)
            except (ValueError, OverflowError):
                self._invalid.add(record.slot)
                if record.slot == Slot() and record.coding != _TYPE_G:
                    self.is_clock_invalid = True

    def now(self) -> datetime | None:
        """A date alone does not count. It is often the next due date."""
        return self._moments.get(Slot())

    def of(self, slot: Slot) -> datetime | None:
        """When a value was stored, or an extreme was reached."""
        if not slot.storage and slot.function is Function.INSTANTANEOUS:
            return None
        # The nearest first. Only the date of a storage can be shared by the meter's units.
        slots = [slot, slot._replace(tariff=0)]
        if slot.storage:
            slots.append(Slot(storage=slot.storage, subunit=slot.subunit))
            slots.append(Slot(storage=slot.storage))
        for each in slots:
            if moment := self._moments.get(each) or self._dates.get(each):
                return moment
            if each in self._invalid:
                break
        return None

    def _note(self, record: Record) -> None:
        if record.coding == _TYPE_G:
            self._dates.setdefault(record.slot, _date(record.data).replace(tzinfo=self._zone))
        elif moment := self._moment(record):
            self._moments.setdefault(record.slot, moment)

    def _moment(self, record: Record) -> datetime | None:
        data = record.data
        if record.coding == _TYPE_F and not data[0] & _INVALID_BIT:
            date = _date(data[2:], centuries=(data[1] >> 5) & 3)
            local = date.replace(hour=data[1] & 0x1F, minute=data[0] & 0x3F)
            return self._with_offset(local, is_summer=bool(data[1] & 0x80))
        if record.coding == _TYPE_I and not data[1] & _INVALID_BIT:
            local = _at_time_of_day(_date(data[3:]), data)
            return self._with_offset(local, is_summer=bool(data[0] & 0x40))
        if record.coding == _TYPE_J and record.slot in self._dates:
            local = _at_time_of_day(self._dates[record.slot], data)
            return self._with_offset(local, is_summer=False)
        if record.coding == VARIABLE_LENGTH and 0xE2 <= data[0] <= 0xE9:
            return _counted(data[1:-1], data[-1])
        raise ValueError("no valid time")

    def _with_offset(self, local: datetime, *, is_summer: bool) -> datetime:
        # Comparing offsets also suits Ireland, whose zone calls winter the exception.
        days = (datetime(local.year, month, 1) for month in (1, 7))
        offsets = [self._zone.utcoffset(day) or _ZERO for day in days]
        return local.replace(tzinfo=timezone(max(offsets) if is_summer else min(offsets)))


def _date(data: bytes, centuries: int = 0) -> datetime:
    year = (data[0] >> 5) | ((data[1] >> 4) << 3)
    if year > 99:
        raise ValueError("the date stands for every year")
    if not centuries and year <= 80:
        centuries = 1
    return datetime(1900 + 100 * centuries + year, data[1] & 0x0F, data[0] & 0x1F)


def _at_time_of_day(date: datetime, data: bytes) -> datetime:
    return date.replace(hour=data[2] & 0x1F, minute=data[1] & 0x3F, second=data[0] & 0x3F)


def _counted(count: bytes, flags: int) -> datetime | None:
    """None for a time that is relative to the moment of sending."""
    if flags & 0x1F == _RELATIVE_TIME:
        return None
    ticks = int(numbers.read(_TYPE_F, count))
    microseconds = ticks * 2_000_000 // _TICKS_IN_TWO_SECONDS[(flags >> 5) & 3]
    epoch = EPOCH if flags & 0x80 else _EPOCH_2013
    return epoch + timedelta(microseconds=microseconds)
