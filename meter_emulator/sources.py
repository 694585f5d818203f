"""Where a meter's messages come from: a household, a messy one, or a capture."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

from msgspec.structs import replace

from meter_emulator.counters import MessageCounter
from meter_emulator.directory import Entry
from meter_emulator.mess import MessyMeter, character_at
from meter_emulator.messages import Message
from meter_emulator.model import MEDIA, Display, Household
from meter_emulator.transmitter import ENCODINGS, Transmitter
from vsmgw.errors import InputError
from vsmgw.formats import JSON

_MIXED_FORMATS = ("json", "sml", "p1")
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

    def __init__(self, display: Display, transmitter: Transmitter) -> None:
        self.display = display
        self._transmitter = transmitter

    def messages(self, number: int, time_us: int) -> Sequence[Message]:
        return [self._transmitter.message(self.display.reading(time_us), time_us)]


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


def _format_of(entry: Entry, format_name: str, medium: str) -> str:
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
    entry: Entry, *, seed: int, format_name: str, medium: str, security_mode: int
) -> HouseholdSource:
    own_medium = _in_turn(list(MEDIA), entry) if medium == "mixed" else medium
    own_format = _format_of(entry, format_name, own_medium)
    display = MEDIA[own_medium](seed, entry.meter, entry.zone)
    return HouseholdSource(display, _transmitter(entry, own_format, security_mode))


def messy_source(
    entry: Entry, *, seed: int, format_name: str, start_us: int, security_mode: int = 7
) -> MessySource:
    own_format = _format_of(entry, format_name, "electricity")
    household = Household(seed, entry.meter, entry.zone)
    character = character_at(entry.position)
    meter = MessyMeter(household, character, start_us, with_gas=own_format == "p1")
    return MessySource(meter, _transmitter(entry, own_format, security_mode))
