"""Where a meter's messages come from: a household, a messy one, or a capture."""

from collections import deque
from collections.abc import Callable, Sequence
from datetime import tzinfo
from typing import Protocol

from msgspec.structs import replace

from meter_emulator.directory import Entry
from meter_emulator.encoders import ENCODERS, encode_sml
from meter_emulator.mess import MessyMeter, character_at
from meter_emulator.messages import HouseholdSource, Message
from meter_emulator.model import Household
from meter_emulator.schedule import SECOND_US
from vsmgw.formats import format_named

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


class MessySource:
    """Encodes a messy meter's reports, and now and then sends the last ones again."""

    follows_clock = True

    def __init__(self, meter: MessyMeter, format_name: str, zone: tzinfo) -> None:
        self.meter = meter
        self.format = format_named(format_name)
        self.is_timed = meter.character.has_clock or format_name == "json"
        # Without a time or a number, nothing tells a telegram that comes again from a new one.
        self.are_repeats_recognisable = self.is_timed or self.format.decoder.frames_are_unique
        self._format_name = format_name
        self._zone = zone
        self._rng = meter.household.home.rng("resends")
        self._recent: deque[Message] = deque(maxlen=_LONGEST_RESEND)
        self._reports_until_resend = _RESEND_EVERY[0]

    def messages(self, number: int, time_us: int) -> Sequence[Message]:
        reading = self.meter.report(time_us)
        if reading is None:
            return []
        if not self.is_timed:
            reading = replace(reading, time_us=None)
        if self._format_name == "sml":
            # A frame's number goes on whatever the clock does.
            payload = encode_sml(reading, sequence=time_us // SECOND_US)
        else:
            payload = ENCODERS[self._format_name](reading, self._zone)
        message = Message(self.format, payload)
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


def _format_of(entry: Entry, format_name: str) -> str:
    if format_name != "mixed":
        return format_name
    names = list(ENCODERS)
    return names[entry.position % len(names)]


def tidy_source(entry: Entry, *, seed: int, format_name: str) -> HouseholdSource:
    household = Household(seed, entry.meter, entry.zone)
    return HouseholdSource(household, _format_of(entry, format_name), entry.zone)


def messy_source(entry: Entry, *, seed: int, format_name: str, start_us: int) -> MessySource:
    own_format = _format_of(entry, format_name)
    household = Household(seed, entry.meter, entry.zone)
    character = character_at(entry.position)
    meter = MessyMeter(household, character, start_us, with_gas=own_format == "p1")
    return MessySource(meter, own_format, entry.zone)
