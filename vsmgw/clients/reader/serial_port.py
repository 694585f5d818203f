"""A serial port on this machine, and its settings."""

import errno
import os
import re
import termios
import time
from contextlib import suppress
from typing import NamedTuple, Self

import serialx

from vsmgw.clients.reader.sources import CHUNK_BYTES, BreakError, Duplex, is_readable

_SETTINGS = re.compile(r"([0-9]{2,7})(?:[ ,:/-]?([78])([NEO])([12]))?")
_PARITY_FLAGS = {"N": 0, "E": termios.PARENB, "O": termios.PARENB | termios.PARODD}
_WRITE_TIMEOUT_S = 2
_IN_USE = "Stop the other program that reads it, and keep ModemManager off it"
_ADVICE = {
    errno.ENOENT: "Check the cable and the name: `ls /dev/serial/by-id` lists the adapters",
    errno.EACCES: "Add the user to the port's group, as with `sudo usermod -aG dialout $USER`, "
    "and log in again",
    errno.EPERM: "Check that the service or the container may use the device",
    errno.EBUSY: _IN_USE,
    errno.ENOTTY: "Check the name: this is no serial port",
}


class LineSettings(NamedTuple):
    baud: int
    data_bits: int = 8
    parity: str = "N"
    stop_bits: int = 1

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raises ValueError unless the text is like 9600,8N1, with a standard speed."""
        match = _SETTINGS.fullmatch(text.strip().upper())
        if match is None or not hasattr(termios, f"B{match[1]}"):
            raise ValueError(text)
        if match[2] is None:
            return cls(int(match[1]))
        return cls(int(match[1]), int(match[2]), match[3], int(match[4]))

    def __str__(self) -> str:
        return f"{self.baud},{self.data_bits}{self.parity}{self.stop_bits}"

    def seconds_for(self, characters: int) -> float:
        parity_bits = 0 if self.parity == "N" else 1
        return characters * (1 + self.data_bits + parity_bits + self.stop_bits) / self.baud


class _Device(serialx.Serial):
    """Leaves the settings to SerialPort, since serialx empties the input whenever it sets them."""

    def _reconfigure_port(self, update: object) -> None:
        # A P1 port sends only while its request line is high, and some heads draw power from these.
        self.set_modem_pins(dtr=True, rts=True)


class SerialPort(Duplex):
    """An optical head, a P1 cable or an M-Bus adapter. A pseudo-terminal works too."""

    silence_advice = (
        "With an optical head, check its position (the cable points down), and that the meter's "
        "INFO interface is on, which may need its PIN. On P1, check that the request line has 5 V "
        "and that the cable inverts the signal. An IEC 62056-21 meter may need --request"
    )
    noise_advice = (
        "Check the head's position and shield it from light, that a P1 cable inverts the signal, "
        "and that no other program reads the port. Give unusual settings with --line"
    )

    def __init__(self, path: str, settings: LineSettings) -> None:
        super().__init__(path)
        self.settings = settings
        self._device: _Device | None = None

    def describe(self) -> str:
        return f"{self.name} at {self.settings}"

    def open(self) -> None:
        # To a type checker, serialx.Serial is the abstract base of each platform's class.
        device = _Device(self.name, write_timeout=_WRITE_TIMEOUT_S)  # type: ignore[abstract]
        try:
            device.open()
            self._device = device
            _configure(device.fileno(), self.settings)
        except OSError as error:
            number = error.errno or errno.EIO
            advice = _ADVICE.get(number, "Check the cable")
            raise BreakError(f"cannot open {self.name} ({os.strerror(number)}). {advice}") from None

    def change(self, settings: LineSettings) -> None:
        """What has already arrived stays readable. Raises BreakError."""
        self.settings = settings
        if self._device is not None:
            try:
                _configure(self._device.fileno(), settings)
            except OSError:
                raise self._unplugged() from None

    def read(self, timeout_s: float) -> bytes:
        assert self._device is not None
        if not is_readable(self._device.fileno(), timeout_s):
            return b""
        try:
            data = os.read(self._device.fileno(), CHUNK_BYTES)
        except BlockingIOError:
            raise BreakError(f"another program takes bytes from {self.name}. {_IN_USE}") from None
        except OSError:
            raise self._unplugged() from None
        if not data:
            raise self._unplugged()
        return data

    def write(self, data: bytes) -> None:
        assert self._device is not None
        sent_at = time.monotonic() + self.settings.seconds_for(len(data))
        try:
            self._device.write(data)
            self._device.flush()
        except OSError:
            raise self._unplugged() from None
        # A USB adapter reports the bytes as gone while it is still sending them.
        time.sleep(max(0, sent_at - time.monotonic()))

    def close(self) -> None:
        if self._device is not None:
            with suppress(OSError):
                self._device.close()
            self._device = None

    def _unplugged(self) -> BreakError:
        return BreakError(f"{self.name} is gone. Check the cable")


def _configure(descriptor: int, settings: LineSettings) -> None:
    """Raw mode, in which a character with wrong parity is read as a zero."""
    control = termios.CREAD | termios.CLOCAL | _PARITY_FLAGS[settings.parity]
    control |= termios.CS7 if settings.data_bits == 7 else termios.CS8
    if settings.stop_bits == 2:
        control |= termios.CSTOPB
    checks = 0 if settings.parity == "N" else termios.INPCK
    speed = getattr(termios, f"B{settings.baud}")
    try:
        characters = termios.tcgetattr(descriptor)[-1]
        characters[termios.VMIN] = 1
        characters[termios.VTIME] = 0
        attributes = [checks, 0, control, 0, speed, speed, characters]
        termios.tcsetattr(descriptor, termios.TCSANOW, attributes)
    except termios.error as error:
        # A pseudo-terminal has neither parity nor 7 bits. It has taken the other settings.
        if error.args[0] != errno.EINVAL:
            raise OSError(*error.args) from None
