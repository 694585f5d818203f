"""The serial port, the search for its settings, and IEC 62056-21's request."""

import os
import select
import termios
import threading

import pytest

from tests.clients.reader.helpers import FakeMachine
from tests.formats.samples import with_block_check
from tests.rig import eventually
from vsmgw.clients.reader.clock import ReaderClock
from vsmgw.clients.reader.console import Console
from vsmgw.clients.reader.framing import StreamFramer
from vsmgw.clients.reader.line import USUAL_SETTINGS, LineSearch
from vsmgw.clients.reader.request import FIRST_SETTINGS, SerialRequester
from vsmgw.clients.reader.serial_port import LineSettings, SerialPort
from vsmgw.clients.reader.sources import BreakError
from vsmgw.metering.periods import MINUTE_US


def speed_of(pty):
    return termios.tcgetattr(pty.slave)[4]


@pytest.fixture
def port(pty):
    port = SerialPort(str(pty.plug_in().path), FIRST_SETTINGS)
    yield port
    port.close()


def test_neither_opening_nor_any_change_of_settings_loses_input(pty, port):
    pty.write(b"\r\x11\x03\xff")
    port.open()
    for settings in (*USUAL_SETTINGS, USUAL_SETTINGS[-1]):
        port.change(settings)
        assert speed_of(pty) == getattr(termios, f"B{settings.baud}")
    assert port.read(5) == b"\r\x11\x03\xff"


def test_a_port_that_is_taken_unplugged_or_missing_says_what_to_check(pty, port):
    port.open()
    with pytest.raises(BreakError, match="ModemManager"):
        SerialPort(port.name, FIRST_SETTINGS).open()
    pty.unplug()
    with pytest.raises(BreakError, match="is gone"):
        port.read(5)
    port.close()
    with pytest.raises(BreakError, match="/dev/serial/by-id"):
        port.open()


@pytest.mark.parametrize("text", ["9600,7E1", "9600 7e1", "9600-7E1", "96007E1"])
def test_settings_as_people_write_them(text):
    assert LineSettings.parse(text) == (9600, 7, "E", 1)


class Wire:
    """A meter that sends a burst now and then. At wrong settings, that is garbage or nothing."""

    def __init__(self, memory):
        self.port = SerialPort("unopened", USUAL_SETTINGS[0])
        self.now = 0
        self.search = LineSearch(self.port, memory, Console(), lambda: self.now)

    def seconds_until_frame(self, right, every_s, garbage):
        for elapsed_s in range(1, 600):
            self.now += 1
            if self.now % every_s == 0:
                if self.port.settings == right:
                    self.search.note_frame()
                    return elapsed_s
                self.search.hear(garbage)
            self.search.hear(b"")
            self.search.act()
        return None


@pytest.mark.parametrize("place", range(len(USUAL_SETTINGS)))
def test_each_usual_setting_is_found_in_one_round_and_remembered(tmp_path, place):
    right = USUAL_SETTINGS[place]
    assert Wire(tmp_path / "a").seconds_until_frame(right, 10, b"") <= 12 * (place + 1)
    assert Wire(tmp_path / "b").seconds_until_frame(right, 1, b"\0\xfe") <= 3 * place + 1
    assert Wire(tmp_path / "b").seconds_until_frame(right, 300, b"\0\xfe") == 300


def test_settings_that_have_worked_are_left_for_garbage_and_not_for_silence(tmp_path):
    wire = Wire(tmp_path / "line")
    assert wire.seconds_until_frame(USUAL_SETTINGS[1], 1, b"\0")
    assert wire.seconds_until_frame(None, 1, b"") is None
    assert wire.port.settings == USUAL_SETTINGS[1]
    assert wire.seconds_until_frame(USUAL_SETTINGS[2], 1, b"\0")


def test_the_bursts_of_one_message_are_no_garbage(tmp_path):
    wire = Wire(tmp_path / "line")
    for _ in range(8):
        wire.search.hear(b"segment")
        wire.search.hear(b"")
        wire.search.note_part()
        wire.search.act()
    assert wire.port.settings == USUAL_SETTINGS[0]


def play_meter(pty, readout, acknowledgement, speed, heard):
    """Behind a head that hears what it sends."""

    def hear_line():
        line = b""
        while not line.endswith(b"\n") and select.select([pty.master], [], [], 30)[0]:
            line += os.read(pty.master, 1)
        heard.append((line, speed_of(pty)) if line.startswith(b"/") else line)
        pty.write(line)

    identification, data = readout.split(b"\r\n", 1)
    for _ in range(2):
        hear_line()
        pty.write(identification + b"\r\n")
        if acknowledgement:
            hear_line()
        eventually(lambda: speed_of(pty) == speed)
        pty.write(data)


@pytest.mark.parametrize(
    ("offer", "acknowledgement", "speed"),
    [("5", [b"\x06050\r\n"], termios.B9600), ("C", [], termios.B2400), (" ", [], termios.B300)],
    ids=["mode C", "mode B", "mode A"],
)
def test_a_meter_is_asked_and_followed_to_its_speed(
    pty, port, tmp_path, offer, acknowledgement, speed
):
    readout = with_block_check(f"/XMP{offer}SAMPLE", "1.8.0(004711.3*kWh)")
    heard = []
    meter = threading.Thread(target=play_meter, args=(pty, readout, acknowledgement, speed, heard))
    machine = FakeMachine()
    clock = ReaderClock(tmp_path / "clock.json", machine, Console())
    requester = SerialRequester(port, MINUTE_US, clock, Console())
    framer = StreamFramer("m")

    def poll():
        requester.act()
        return framer.feed(requester.hear(port.read(0.01))) or framer.pause()

    port.open()
    meter.start()
    for _ in range(2):
        (frame,) = eventually(poll)
        assert (frame.data, frame.is_broken) == (readout, False)
        requester.note_frame()
        machine.advance(60)
    meter.join()
    assert heard == 2 * [(b"/?!\r\n", termios.B300), *acknowledgement]
