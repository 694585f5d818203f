"""What a meter has to send: a household's readings, or the telegrams of a capture."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from meter_emulator.encoders import encode_json, encode_p1, encode_sml
from meter_emulator.model import Household
from meter_emulator.schedule import SECOND_US, Schedule
from vsmgw.errors import InputError
from vsmgw.formats import capture, json_reading, p1, sml
from vsmgw.formats.result import InvalidError
from vsmgw.metering.reading import Reading

FORMATS = ("json", "sml", "p1")


class Message(NamedTuple):
    format: str
    payload: bytes

    def topic(self, meter: str) -> str:
        return f"meters/{meter}/{'readings' if self.format == 'json' else self.format}"

    def readings(self, zone: tzinfo) -> list[Reading]:
        """As a gateway reads them."""
        if self.format == "json":
            return [json_reading.decode(self.payload)]
        decode = sml.decode if self.format == "sml" else p1.decode
        return [telegram.reading for telegram in decode(self.payload, zone).telegrams]


@dataclass(frozen=True)
class HouseholdSource:
    household: Household
    format: str
    zone: tzinfo

    def message(self, number: int, time_us: int) -> Message:
        reading = self.household.reading(time_us)
        if self.format == "sml":
            return Message("sml", encode_sml(reading, sequence=time_us // SECOND_US))
        if self.format == "p1":
            return Message("p1", encode_p1(reading, self.zone))
        return Message("json", encode_json(reading))


@dataclass(frozen=True)
class Replay:
    messages: list[Message]
    skipped: int

    def message(self, number: int, time_us: int) -> Message:
        return self.messages[number]


Source = HouseholdSource | Replay


def check_resolution(schedule: Schedule, format_name: str) -> None:
    if format_name != "json" and (
        schedule.interval_us % SECOND_US or schedule.start_us % SECOND_US
    ):
        raise InputError("SML and P1 carry whole seconds: use such times, or --format json")


def load_replay(path: Path, zone: tzinfo) -> Replay:
    """Cut a capture into its valid telegrams."""
    messages, skipped = [], 0
    try:
        found, parts = capture.read(_chunks(path), zone)
        for part in parts:
            messages += [Message(found.lower(), telegram.frame) for telegram in part.telegrams]
            skipped += len(part.problems)
    except InvalidError as error:
        raise InputError(f"cannot replay {path}: {error}") from None
    if not messages:
        raise InputError(f"cannot replay {path}: it has no valid telegram (see `vsmgw decode`)")
    return Replay(messages, skipped)


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(1 << 16):
            yield chunk
