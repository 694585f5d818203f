"""A meter's messages, and those that a capture gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from meter_emulator.directory import Entry
from meter_emulator.schedule import Schedule
from vsmgw.errors import InputError
from vsmgw.formats import JSON, capture
from vsmgw.formats.format import Format, MeterContext
from vsmgw.formats.result import KEY_CAUSES, InvalidError
from vsmgw.metering.reading import Reading

_CHUNK_BYTES = 1 << 16


class Message(NamedTuple):
    """One telegram, as a meter publishes it."""

    format: Format
    payload: bytes

    def topic(self, meter: str) -> str:
        return self.format.topic_of(meter)

    def readings(self, meter: MeterContext) -> list[Reading]:
        """As a gateway reads them."""
        decoded = self.format.decoder.decode_whole(self.payload, meter)
        readings = [telegram.reading for telegram in decoded.telegrams]
        if meter.ignores_clock and self.format is not JSON:
            return [replace(reading, time_us=None) for reading in readings]
        return readings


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
    if schedule.has_fractions and format_name != "json":
        raise InputError("only JSON has fractions of a second: use whole seconds, or --format json")


def load_replay(path: Path, meter: MeterContext) -> Replay:
    """Cuts a capture into its valid telegrams. Encrypted ones are sent on unopened."""
    messages = []
    skipped = 0
    try:
        found, parts = capture.read(_chunks(path), replace(meter, keys=None, radio_id=None))
        for part in parts:
            sealed = [problem.data for problem in part.problems if problem.cause in KEY_CAUSES]
            frames = [telegram.frame for telegram in part.telegrams] + sealed
            messages += [Message(found, frame) for frame in frames]
            skipped += len(part.problems) - len(sealed)
    except InvalidError as error:
        raise InputError(f"cannot replay {path}: {error}") from None
    if not messages:
        raise InputError(f"cannot replay {path}: it has no valid telegram (see `vsmgw decode`)")
    return Replay(messages, skipped)


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            yield chunk
