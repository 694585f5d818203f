"""Finds the settings at which a serial port gives frames."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from vsmgw import files
from vsmgw.clients.reader.console import Console
from vsmgw.clients.reader.serial_port import LineSettings, SerialPort

# SML, DSMR 4 and 5, M-Bus and the Nordic HAN ports, DSMR 2 and 3, and the rarer ones.
USUAL_SETTINGS = tuple(
    LineSettings.parse(text)
    for text in (
        *("9600,8N1", "115200,8N1", "2400,8E1", "2400,8N1"),
        *("9600,7E1", "9600,8E1", "19200,8N1", "300,7E1"),
    )
)
# Enough for a meter that sends every ten seconds.
_TRY_S = 12
# A try lasts longer while bytes still come, for the sake of a long telegram at 300 baud.
_MAX_TRY_S = 60
# The first burst may be the end of a frame, and the second may be disturbed.
_MAX_BURSTS = 3
_MAX_BYTES = 8192
# Settings that have given a frame get this many times the bursts and bytes.
_PATIENCE = 5


class LineControl:
    """Looks after the line while it is read. This one leaves it as it is."""

    def opened(self) -> None:
        """The source has been opened, for the first time or after a break."""

    def hear(self, data: bytes) -> bytes:
        """Takes what was read, which is empty after a pause. Returns what the meter sent of it."""
        return data

    def note_part(self) -> None:
        """The burst that has just ended was part of a message, and no garbage."""

    def note_frame(self) -> None:
        """What was just heard has completed a whole frame."""

    def act(self) -> None:
        """Called between reads. Raises BreakError."""


class LineSearch(LineControl):
    """Tries the usual settings in turn until frames come, beginning with what worked last time.

    Settings that have worked are left only for garbage. Silence says nothing against them.
    """

    def __init__(
        self,
        port: SerialPort,
        memory: Path,
        console: Console,
        monotonic: Callable[[], float] = time.monotonic,
    ) -> None:
        self._port = port
        self._memory = memory
        self._console = console
        self._monotonic = monotonic
        self._remembered = _recall(memory)
        first = self._remembered or USUAL_SETTINGS[0]
        self._order = [first, *(each for each in USUAL_SETTINGS if each != first)]
        self._waits_in_silence = self._remembered is not None
        self._patience = 1
        self._is_in_burst = False
        self._begin_try()
        port.change(first)

    def opened(self) -> None:
        self._begin_try()

    def hear(self, data: bytes) -> bytes:
        if self._is_in_burst and not data:
            self._bursts += 1
        self._is_in_burst = bool(data)
        self._bytes += len(data)
        return data

    def note_part(self) -> None:
        self._began_at = self._monotonic()
        self._bursts = 0

    def note_frame(self) -> None:
        self._begin_try()
        self._waits_in_silence = True
        self._patience = _PATIENCE
        self._console.resolve("search")
        if self._remembered != self._port.settings:
            self._remembered = self._port.settings
            # Without it, the next start only takes longer.
            with suppress(OSError):
                files.replace(self._memory, f"{self._remembered}\n".encode(), files.PRIVATE)

    def act(self) -> None:
        if not self._has_failed():
            return
        place = self._order.index(self._port.settings)
        following = self._order[(place + 1) % len(self._order)]
        self._console.say_once("search", f"no frame at {self._port.settings}: trying {following}")
        self._waits_in_silence = False
        self._patience = 1
        self._begin_try()
        self._port.change(following)

    def _begin_try(self) -> None:
        self._began_at = self._monotonic()
        self._bursts = 0
        self._bytes = 0

    def _has_failed(self) -> bool:
        if self._bursts >= self._patience * _MAX_BURSTS:
            return True
        if self._bytes >= self._patience * _MAX_BYTES:
            return True
        limit_s = _MAX_TRY_S if self._is_in_burst else _TRY_S
        return not self._waits_in_silence and self._monotonic() - self._began_at >= limit_s


def _recall(memory: Path) -> LineSettings | None:
    try:
        return LineSettings.parse(memory.read_text())
    except (OSError, ValueError):
        return None
