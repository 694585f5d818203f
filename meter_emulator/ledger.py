"""What a run has done: its counts, its notices, and the record of what was acknowledged."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import msgspec

from meter_emulator.directory import Entry
from meter_emulator.messages import Message
from vsmgw.errors import VsmgwError
from vsmgw.metering.reading import to_json
from vsmgw.site.layout import Address


class Counts(msgspec.Struct):
    """`sent` counts each message once, and `resent` its further attempts."""

    sent: int = 0
    acknowledged: int = 0
    resent: int = 0
    reconnects: int = 0


class Ledger:
    """Counts what all meters of a run do, and tells the user of their gateways' trouble."""

    def __init__(self, notify: Callable[[str], None]) -> None:
        self.notify = notify
        self._record: BinaryIO | None = None
        self.counts = Counts()
        self.connected = 0
        # Hundreds of meters share a host's trouble, and one notice is enough.
        self._troubles: dict[Address, set[str]] = {}

    @contextmanager
    def recording(self, path: Path | None) -> Iterator[None]:
        if path is None:
            yield
            return
        record = path.open("wb")
        self._record = record
        try:
            yield
        finally:
            self._record = None
            # Every write is flushed, so a failure here has been reported already.
            with suppress(OSError):
                record.close()

    @contextmanager
    def connection(self, *, again: bool) -> Iterator[None]:
        if again:
            self.counts.reconnects += 1
        self.connected += 1
        try:
            yield
        finally:
            self.connected -= 1

    def trouble(self, entry: Entry, cause: str) -> None:
        known = self._troubles.setdefault(entry.address, set())
        if cause not in known:
            known.add(cause)
            self.notify(f"Waiting for the gateway at {entry.address}: {cause}")

    def recovered(self, entry: Entry) -> None:
        if entry.address in self._troubles:
            del self._troubles[entry.address]
            self.notify(f"The gateway at {entry.address} is back")

    def sent(self, entry: Entry, message: Message, *, again: bool) -> None:
        if again:
            self.counts.resent += 1
        else:
            self.counts.sent += 1

    def acknowledged(self, entry: Entry, messages: Sequence[Message]) -> None:
        self.counts.acknowledged += len(messages)
        if self._record is not None:
            try:
                self._record.writelines(_lines(entry, messages))
                self._record.flush()
            except OSError as error:
                raise VsmgwError(f"cannot write {self._record.name}: {error.strerror}") from None


def _lines(entry: Entry, messages: Sequence[Message]) -> Iterator[bytes]:
    for message in messages:
        for reading in message.readings(entry.context):
            line = {"gateway": entry.gateway, "meter": entry.meter, **to_json(reading)}
            yield msgspec.json.encode(line) + b"\n"
