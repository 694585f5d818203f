"""Asks a meter that sends only on request, by IEC 62056-21.

    reader   /?! CR LF                               at 300 baud, 7E1
    meter    /XXXZ identification CR LF              Z offers a speed
    reader   ACK 0 Z 0 CR LF                         only in mode C, where Z is a digit
    meter    STX data ! CR LF ETX check              at that speed

In mode B, Z is a letter and the meter changes its speed unasked. In mode A it keeps its speed.
An optical head hears what it sends, and that echo must not become part of the telegram.
"""

import re
import time
from enum import Enum, auto

from vsmgw.clients.reader.clock import ReaderClock
from vsmgw.clients.reader.console import Console
from vsmgw.clients.reader.line import LineControl
from vsmgw.clients.reader.serial_port import LineSettings, SerialPort
from vsmgw.clients.reader.sources import Duplex

FIRST_SETTINGS = LineSettings(300, 7, "E", 1)

_REQUEST = b"/?!\r\n"
_IDENTIFICATION = re.compile(rb"/[A-Za-z]{3}([ -~])[ -~]{0,96}\r\n")
_STX = b"\x02"
_SEVEN_BITS = bytes(byte & 0x7F for byte in range(256))
_MODE_C_BAUD = {b"%d" % step: 300 << step for step in range(7)}
_MODE_B_BAUD = {bytes([letter]): 600 << step for step, letter in enumerate(b"ABCDEF")}
# A meter need not listen until 200 ms after it has sent.
_REACTION_S = 0.25
# It answers within 1.5 s, and pauses no longer than that between characters.
_MAX_SILENCE_S = 3
_MAX_EXCHANGE_S = 600
_MAX_HEARD_BYTES = 256


class _Awaiting(Enum):
    NEXT_TURN = auto()
    IDENTIFICATION = auto()
    START_OF_DATA = auto()
    END_OF_DATA = auto()


class Requester(LineControl):
    """Asks at once, and then at each multiple of the interval, so also on the quarter-hour.

    This one cannot change the speed, as over TCP. So it asks the meter to stay at 300 baud.
    """

    def __init__(self, port: Duplex, every_us: int, clock: ReaderClock, console: Console) -> None:
        self._port = port
        self._every_us = every_us
        self._clock = clock
        self._console = console
        self._awaiting = _Awaiting.NEXT_TURN
        self._turn: int | None = None
        self._heard = b""
        self._asked_at = 0.0
        self._active_at = 0.0

    def opened(self) -> None:
        self._awaiting = _Awaiting.NEXT_TURN
        self._turn = None

    def hear(self, data: bytes) -> bytes:
        if not data:
            return data
        self._active_at = time.monotonic()
        if self._awaiting is _Awaiting.IDENTIFICATION:
            return self._hear_identification(data)
        if self._awaiting is _Awaiting.START_OF_DATA:
            return self._without_echo(data)
        return data

    def note_frame(self) -> None:
        self._awaiting = _Awaiting.NEXT_TURN
        self._console.resolve("request")

    def act(self) -> None:
        now = time.monotonic()
        if self._awaiting is _Awaiting.NEXT_TURN:
            turn = self._clock.now().time_us // self._every_us
            if turn != self._turn and now - self._active_at >= _REACTION_S:
                self._turn = turn
                self._ask()
        elif now - self._active_at > _MAX_SILENCE_S or now - self._asked_at > _MAX_EXCHANGE_S:
            self._give_up()

    def _reset_speed(self) -> None:
        """Goes back to the speed at which an exchange begins."""

    def _change_speed(self, baud: int) -> None:
        """Follows the meter."""

    def _accepted(self, offer: bytes) -> bytes:
        return b"0"

    def _ask(self) -> None:
        self._reset_speed()
        self._port.write(_REQUEST)
        self._heard = b""
        self._asked_at = time.monotonic()
        self._active_at = self._asked_at
        self._awaiting = _Awaiting.IDENTIFICATION

    def _hear_identification(self, data: bytes) -> bytes:
        self._heard = self._heard[-_MAX_HEARD_BYTES:] + data
        match = _IDENTIFICATION.search(self._heard.translate(_SEVEN_BITS))
        if match is None:
            return b""
        offer = match[1]
        if offer not in _MODE_C_BAUD:
            if offer in _MODE_B_BAUD:
                self._change_speed(_MODE_B_BAUD[offer])
            self._awaiting = _Awaiting.END_OF_DATA
            return self._heard[match.start() :]
        accepted = self._accepted(offer)
        time.sleep(_REACTION_S)
        self._port.write(b"\x060" + accepted + b"0\r\n")
        self._change_speed(_MODE_C_BAUD[accepted])
        self._awaiting = _Awaiting.START_OF_DATA
        identification = self._heard[match.start() : match.end()]
        return identification + self._without_echo(self._heard[match.end() :])

    def _without_echo(self, data: bytes) -> bytes:
        """The change of speed may garble the echo, so all before STX goes."""
        start = data.translate(_SEVEN_BITS).find(_STX)
        if start < 0:
            return b""
        self._awaiting = _Awaiting.END_OF_DATA
        return data[start:]

    def _give_up(self) -> None:
        if self._awaiting is _Awaiting.IDENTIFICATION:
            text = (
                "the meter does not answer the request. Check the head's position, and that it "
                "can send. Some meters listen at 9600,7E1: give that with --line"
            )
        else:
            text = "the meter answers the request, but no whole telegram follows"
        self._console.say_once("request", text)
        self._awaiting = _Awaiting.NEXT_TURN


class SerialRequester(Requester):
    """Takes the speed that the meter offers."""

    def __init__(
        self, port: SerialPort, every_us: int, clock: ReaderClock, console: Console
    ) -> None:
        super().__init__(port, every_us, clock, console)
        self._serial_port = port
        self._first_settings = port.settings

    def _reset_speed(self) -> None:
        self._serial_port.change(self._first_settings)

    def _change_speed(self, baud: int) -> None:
        self._serial_port.change(self._first_settings._replace(baud=baud))

    def _accepted(self, offer: bytes) -> bytes:
        return offer
