"""What a meter has to send: a household's readings, or the telegrams of a capture."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from meter_emulator.directory import Entry
from meter_emulator.encoders import ENCODERS
from meter_emulator.model import Household
from meter_emulator.schedule import SECOND_US, Schedule
from vsmgw.errors import InputError
from vsmgw.formats import capture, format_named
from vsmgw.formats.format import Format, MeterContext
from vsmgw.formats.result import InvalidError
from vsmgw.metering.reading import Reading

_CHUNK_BYTES = 1 << 16


class Message(NamedTuple):
    """One telegram, as a meter publishes it."""

    format: Format
    payload: bytes

    def topic(self, meter: str) -> str:
        return self.format.topic_of(meter)

    def readings(self, zone: tzinfo) -> list[Reading]:
        """As a gateway reads them."""
        decoded = self.format.decoder.decode(self.payload, MeterContext(zone=zone))
        return [telegram.reading for telegram in decoded.telegrams]


class HouseholdSource:
    """Makes a household's reading for any time, in one format."""

    follows_clock = True

    def __init__(self, household: Household, format_name: str, zone: tzinfo) -> None:
        self.household = household
        self._format = format_named(format_name)
        self._encode = ENCODERS[format_name]
        self._zone = zone

    def messages(self, number: int, time_us: int) -> Sequence[Message]:
        return [Message(self._format, self._encode(self.household.reading(time_us), self._zone))]


@dataclass(frozen=True)
class Replay:
    """A capture's valid telegrams, and how many parts of it were not valid."""

    telegrams: list[Message]
    skipped: int
    follows_clock = False

    def messages(self, number: int, time_us: int) -> Sequence[Message]:
        return [self.telegrams[number]]

    def for_meter(self, _entry: Entry) -> "Replay":
        """Every meter sends the same."""
        return self


def check_resolution(schedule: Schedule, format_name: str) -> None:
    has_fractions = schedule.interval_us % SECOND_US or schedule.start_us % SECOND_US
    if has_fractions and format_name != "json":
        raise InputError("only JSON has fractions of a second: use whole seconds, or --format json")


def load_replay(path: Path, zone: tzinfo) -> Replay:
    """Cut a capture into its valid telegrams."""
    messages = []
    skipped = 0
    try:
        found, parts = capture.read(_chunks(path), MeterContext(zone=zone))
        for part in parts:
            messages += [Message(found, telegram.frame) for telegram in part.telegrams]
            skipped += len(part.problems)
    except InvalidError as error:
        raise InputError(f"cannot replay {path}: {error}") from None
    if not messages:
        raise InputError(f"cannot replay {path}: it has no valid telegram (see `vsmgw decode`)")
    return Replay(messages, skipped)


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            yield chunk
