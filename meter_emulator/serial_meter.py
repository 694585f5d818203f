"""One meter on a serial line. Like a real one, it sends whether or not anybody listens."""

import time

import msgspec

from meter_emulator.directory import Entry
from meter_emulator.ledger import Ledger
from meter_emulator.messages import Message
from meter_emulator.schedule import Schedule
from meter_emulator.serial_line import PATIENCE_S, SerialLine
from meter_emulator.sources import Source
from vsmgw.formats import JSON

_TICK_S = 0.05
# How long a run that has ended by itself waits for a slow listener.
_DRAIN_S = 10.0


class SerialSummary(msgspec.Struct):
    """How a run ended. Its fields are the keys of `vsmgw emulate --pty PATH --json`."""

    sent: int = 0
    unheard: int = 0
    elapsed_s: float = 0
    interrupted: bool = False


class SerialMeter:
    """Writes one meter's messages to a line on schedule."""

    def __init__(
        self, entry: Entry, source: Source, schedule: Schedule, line: SerialLine, ledger: Ledger
    ) -> None:
        self._entry = entry
        self._source = source
        self._schedule = schedule
        self._line = line
        self._ledger = ledger
        self._summary = SerialSummary()
        self._had_listener = False

    def interrupt(self) -> None:
        self._summary.interrupted = True

    def run(self) -> SerialSummary:
        began = time.monotonic()
        for number, time_us in enumerate(self._schedule.times()):
            self._wait_for(time_us, began)
            if self._summary.interrupted:
                break
            for message in self._source.messages(number, time_us):
                self._send(message)
        self._line.drain(PATIENCE_S if self._summary.interrupted else _DRAIN_S)
        self._summary.elapsed_s = round(time.monotonic() - began, 3)
        return self._summary

    def _wait_for(self, time_us: int, began: float) -> None:
        while not self._summary.interrupted:
            self._watch_listener()
            due_in_s = self._schedule.due_in_s(
                time_us, time.monotonic() - began, follows_clock=self._source.follows_clock
            )
            if due_in_s <= 0:
                return
            time.sleep(min(due_in_s, _TICK_S))

    def _watch_listener(self) -> None:
        has_listener = self._line.has_listener()
        if has_listener != self._had_listener:
            self._ledger.notify("A listener has come" if has_listener else "The listener has gone")
        self._had_listener = has_listener

    def _send(self, message: Message) -> None:
        # The other formats have frames of their own.
        ending = b"\n" if message.format is JSON else b""
        self._summary.sent += 1
        if self._line.send(message.payload + ending):
            self._ledger.acknowledged(self._entry, [message])
        else:
            self._summary.unheard += 1
