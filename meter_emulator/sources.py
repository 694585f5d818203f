"""Where a meter's messages come from: a household, a messy one, or a capture."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from msgspec.structs import replace

from meter_emulator.counters import MessageCounter
from meter_emulator.directory import Entry
from meter_emulator.encoders.mbus import mbus_id
from meter_emulator.mess import MessyMeter, character_at
from meter_emulator.messages import Message
from meter_emulator.model import MEDIA, Devices, Display, Household
from meter_emulator.transmitter import ENCODINGS, Transmitter
from vsmgw.errors import InputError
from vsmgw.formats import JSON
from vsmgw.metering import serials

_MIXED_FORMATS = ("json", "sml", "p1")
_MIXED_MEDIA = ("electricity", "gas", "water", "heat", "allocator")
# A meter that resends does so with every so many reports, and sends up to so many again.
_RESEND_EVERY = (10, 200)
_LONGEST_RESEND = 20


class Source(Protocol):
    """Gives what a meter sends each time that a report is due."""

    @property
    def follows_clock(self) -> bool:
        """Whether its readings are for the schedule's times, and so must wait for them."""

    def messages(self, number: int, time_us: int) -> Sequence[Message]: ...


SourceOf = Callable[[Entry], Source]


class HouseholdSource:
    """Sends what a household's meter shows, for any time."""

    follows_clock = True

    def __init__(
        self, display: Display, transmitter: Transmitter, devices: Devices | None = None
    ) -> None:
        """`devices` show what `display` has counted, under their own serials and values."""
        self.display = display
        self._shown = devices or display
        self._transmitter = transmitter

    def messages(self, number: int, time_us: int) -> Sequence[Message]:
        return [self._transmitter.message(self._shown.reading(time_us), time_us)]


class MessySource:
    """Encodes a messy meter's reports, and now and then sends the last ones again."""

    follows_clock = True

    def __init__(self, meter: MessyMeter, transmitter: Transmitter) -> None:
        self.meter = meter
        self.format = transmitter.format
        self.is_timed = meter.character.has_clock or self.format is JSON
        # Without a time or a number, nothing tells a telegram that comes again from a new one.
        self.are_repeats_recognisable = self.is_timed or self.format.decoder.frames_are_unique
        self._transmitter = transmitter
        self._rng = meter.household.home.rng("resends")
        self._recent: deque[Message] = deque(maxlen=_LONGEST_RESEND)
        self._reports_until_resend = _RESEND_EVERY[0]

    def messages(self, number: int, time_us: int) -> Sequence[Message]:
        reading = self.meter.report(time_us)
        if reading is None:
            return []
        if not self.is_timed:
            reading = replace(reading, time_us=None)
        message = self._transmitter.message(reading, time_us)
        self._recent.append(message)
        return [message, *self._resent()]

    def _resent(self) -> list[Message]:
        if not (self.meter.character.resends and self.are_repeats_recognisable):
            return []
        self._reports_until_resend -= 1
        if self._reports_until_resend:
            return []
        self._reports_until_resend = self._rng.randint(*_RESEND_EVERY)
        count = self._rng.randint(1, _LONGEST_RESEND)
        return list(self._recent)[-count:]


def _in_turn(names: Sequence[str], entry: Entry) -> str:
    return names[entry.position % len(names)]


def _medium_of(entry: Entry, medium: str | None) -> str:
    if medium is None:
        return entry.medium.value if entry.medium else "electricity"
    return _in_turn(_MIXED_MEDIA, entry) if medium == "mixed" else medium


def _fits_mbus(entry: Entry) -> bool:
    """Whether eight digits can stand for each serial number that it has had."""
    expected = [entry.serial, *(swap.old_serial for swap in entry.swaps)]
    return all(serials.same(each, mbus_id(each)) for each in expected if each)


def _own_format(entry: Entry, medium: str) -> str:
    """One that makes use of the meter's key, if it has one."""
    if entry.context.keys is None:
        return "json"
    radio_id = entry.context.radio_id
    is_by_radio = radio_id is not None or medium != "electricity"
    # The radio id takes the serial number's place in a telegram.
    hides_serial = radio_id and (
        entry.swaps or not serials.same(entry.serial or radio_id, radio_id)
    )
    return "wmbus" if is_by_radio and _fits_mbus(entry) and not hides_serial else "dlms"


def _format_of(entry: Entry, format_name: str | None, medium: str) -> str:
    if format_name is None:
        return _own_format(entry, medium)
    if format_name in ("mbus", "wmbus") and not _fits_mbus(entry):
        raise InputError(
            f"M-Bus sends eight digits, which cannot stand for the serial of {entry.meter}: "
            "use another --format"
        )
    names = _MIXED_FORMATS if format_name == "mixed" else (format_name,)
    fitting = [
        name for name in names if medium == "electricity" or not ENCODINGS[name].is_only_electric
    ]
    if not fitting:
        raise InputError(
            f"--format {format_name} is only for electricity, and {entry.meter} would be a meter "
            f"for {medium}: use --format mbus or wmbus"
        )
    return _in_turn(fitting, entry)


def _transmitter(entry: Entry, format_name: str, security_mode: int) -> Transmitter:
    counter = MessageCounter(entry.counter_file)
    return Transmitter(format_name, entry.context, counter, security_mode)


def tidy_source(
    entry: Entry, *, seed: int, format_name: str | None, medium: str | None, security_mode: int
) -> HouseholdSource:
    """Without a format or a medium, it goes by what the site knows of the meter."""
    own_medium = _medium_of(entry, medium)
    own_format = _format_of(entry, format_name, own_medium)
    display = MEDIA[own_medium](seed, entry.meter, entry.zone)
    devices = Devices(display, entry.serial, entry.swaps) if entry.serial or entry.swaps else None
    return HouseholdSource(display, _transmitter(entry, own_format, security_mode), devices)


def messy_source(
    entry: Entry, *, seed: int, format_name: str | None, start_us: int, security_mode: int = 7
) -> MessySource:
    own_format = _format_of(entry, format_name, "electricity")
    household = Household(seed, entry.meter, entry.zone)
    meter = MessyMeter(
        household,
        character_at(entry.position),
        start_us,
        with_gas=own_format == "p1",
        display=Devices(household, entry.serial, entry.swaps),
    )
    return MessySource(meter, _transmitter(entry, own_format, security_mode))


def messy_if_electric(entry: Entry, *, start_us: int, medium: str | None, **choices: Any) -> Source:
    """Only electricity meters have incidents. `choices` are those that both kinds take."""
    if _medium_of(entry, medium) == "electricity":
        return messy_source(entry, start_us=start_us, **choices)
    return tidy_source(entry, medium=medium, **choices)
