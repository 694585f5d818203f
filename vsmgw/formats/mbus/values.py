"""Turns a message's records into the values of a reading."""

from collections import Counter
from contextlib import suppress
from datetime import datetime, tzinfo
from decimal import Decimal

from vsmgw.formats.entries import Entries
from vsmgw.formats.mbus import codes, meanings, numbers, times
from vsmgw.formats.mbus.codes import Code, Device
from vsmgw.formats.mbus.meanings import Meaning
from vsmgw.formats.mbus.profiles import Profile
from vsmgw.formats.mbus.records import Function, Record, Records, Slot
from vsmgw.formats.result import Telegram
from vsmgw.metering.reading import MAX_VALUES, Value
from vsmgw.metering.times import MAX_US, MIN_US, to_us

# Records that nothing tells apart get the channels that OBIS leaves to manufacturers.
_SPARE_CHANNELS = range(128, 200)
_STATUS_FAULTS = {0x04: "low power", 0x08: "a permanent error", 0x10: "a temporary error"}


class Values:
    """Gives each record of one message a code of its own, or a warning."""

    def __init__(self, records: Records, device: Device, zone: tzinfo) -> None:
        self._device = device
        self._entries = Entries()
        self._taken: set[str] = set()
        self._repeats: Counter[Code] = Counter()
        # What a compact profile can start from.
        self._bases: dict[tuple[Meaning, Slot], Decimal] = {}
        self._times = times.Times([each for each in records.items if each.vifs in times.VIFS], zone)
        if records.fault:
            self._entries.warn(f"{records.fault}, and is left out with all after it")
        for record, meaning in sorted(self._with_meanings(records.items), key=_turn):
            if meaning.profile:
                self._add_profile(record, meaning)
            else:
                self._add_record(record, meaning)
        if records.has_makers_data and not self._entries.values:
            self._entries.warn("its data is in the maker's own format")

    def telegram(self, frames: bytes, serial: str | None, status: int) -> Telegram:
        """Raises InvalidError if there is no value."""
        if self._times.is_clock_invalid:
            self._entries.warn("the meter's clock is invalid, so the reading has no time")
        for bit, fault in _STATUS_FAULTS.items():
            if status & bit:
                self._entries.warn(f"the meter reports {fault}")
        return self._entries.telegram(frames, _in_us(self._times.now()), serial)

    def _with_meanings(self, records: list[Record]) -> list[tuple[Record, Meaning]]:
        known = []
        for record in records:
            meaning = meanings.meaning_of(record.vifs, record.text)
            if isinstance(meaning, Meaning):
                known.append((record, meaning))
            elif meaning.warning:
                self._entries.warn(meaning.warning)
        return known

    def _add_record(self, record: Record, meaning: Meaning) -> None:
        quantity = meaning.scale.quantity
        name = f"{record.text[:40]!a}" if record.text else quantity.label
        text = numbers.text_in(record.coding, record.data)
        try:
            if text is not None:
                # What the meter names in words shares a code with all else that it names so.
                if not record.text:
                    self._take_code(meaning, record.slot)
                raise ValueError(f"it is the text {text[:64]!a}")
            # Taken even if the record is bad, lest a later one move up to this code.
            code = self._take_code(meaning, record.slot)
            number = numbers.read(record.coding, record.data, is_signed=quantity.is_measured)
            value = meaning.apply(number)
        except ValueError as error:
            self._entries.leave_out(name, error)
            return
        self._bases.setdefault((meaning, record.slot), number)
        time_us = _in_us(self._times.of(record.slot))
        self._entries.add(code, Value(value, meaning.scale.unit, time_us))

    def _add_profile(self, record: Record, meaning: Meaning) -> None:
        """Its values count as the storage numbers that follow the base value's."""
        slot = record.slot
        base = self._bases.get((meaning._replace(profile=None), slot))
        base_time = self._times.of(slot) if slot.storage else self._times.now()
        try:
            profile = Profile(record, is_inverse=meaning.profile == meanings.INVERSE_PROFILE)
            for place, number in profile.numbers(base):
                if len(self._entries.values) >= MAX_VALUES:
                    raise ValueError(f"a reading holds {MAX_VALUES} values")
                code = self._take_code(meaning, slot._replace(storage=slot.storage + place))
                time_us = _in_us(profile.time_at(place, base_time))
                self._entries.add(code, Value(meaning.apply(number), meaning.scale.unit, time_us))
        except ValueError as error:
            self._entries.leave_out(f"a profile of {meaning.scale.quantity.label}", error)

    def _take_code(self, meaning: Meaning, slot: Slot) -> str:
        """Raises ValueError if the value is to have none. One in error still uses its code up."""
        if slot.function is Function.DURING_ERROR and meaning.scale.quantity.is_measured:
            with suppress(ValueError):
                self._next_code(meaning, slot._replace(function=Function.INSTANTANEOUS))
            raise ValueError("the meter sends it as a value during an error")
        code = self._next_code(meaning, slot)
        if meaning.is_invalid:
            raise ValueError("the meter marks it as invalid")
        return code

    def _next_code(self, meaning: Meaning, slot: Slot) -> str:
        code, private = codes.codes_of(self._device, meaning, slot)
        if private and (code is None or code in self._taken):
            code = codes.text_of(private)
            if code in self._taken:
                code = self._spare_code(private)
        if code is None or code in self._taken:
            raise ValueError("no code tells it from the others")
        self._taken.add(code)
        return code

    def _spare_code(self, private: Code) -> str | None:
        family = private._replace(b=0)
        self._repeats[family] += 1
        with suppress(IndexError):
            return codes.text_of(private._replace(b=_SPARE_CHANNELS[self._repeats[family] - 1]))
        return None


def _turn(item: tuple[Record, Meaning]) -> tuple[bool, bool]:
    """A profile needs its base value, and a net count goes before the forward one beside it."""
    _, meaning = item
    return meaning.profile is not None, meanings.FORWARD in meaning.modifiers


def _in_us(moment: datetime | None) -> int | None:
    if moment is None:
        return None
    time_us = to_us(moment)
    return time_us if MIN_US <= time_us <= MAX_US else None
