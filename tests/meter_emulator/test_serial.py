"""A meter on a pseudo-terminal."""

import fcntl
import json
import os
import select
import signal
import subprocess
import termios
import threading
from contextlib import closing, contextmanager, suppress
from datetime import UTC

import pytest

from meter_emulator import serial_line
from meter_emulator.serial_line import SerialLine
from tests.rig import eventually
from tests.support import VSMGW, vsmgw
from vsmgw.errors import InputError
from vsmgw.formats import capture
from vsmgw.formats.format import MeterContext
from vsmgw.metering.reading import to_json
from vsmgw.site.setup import create_site

EVERY_BYTE = bytes(range(256))


@pytest.fixture
def port(tmp_path):
    return tmp_path / "tty"


@pytest.fixture
def line(port):
    with closing(SerialLine(port)) as line:
        yield line


@contextmanager
def listening(port):
    descriptor = os.open(port, os.O_RDWR | os.O_NOCTTY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def read(descriptor, size):
    """Less than `size` only if the line hangs up."""
    data = b""
    with suppress(OSError):
        while len(data) < size:
            assert select.select([descriptor], [], [], 30)[0]
            if not (more := os.read(descriptor, size - len(data))):
                break
            data += more
    return data


def test_a_listener_gets_every_byte_and_nothing_from_before_it_came(line, port):
    for _ in range(3):
        assert not any(line.send(b"unheard" * 100) for _ in range(1000))
        with listening(port) as listener:
            os.write(listener, b"/?!\r\n")
            assert line.send(EVERY_BYTE)
            assert read(listener, 256) == EVERY_BYTE
            assert line.send(b"left unread")


def test_a_listener_that_locked_the_port_does_not_keep_out_the_next(line, port):
    with listening(port) as listener:
        fcntl.ioctl(listener, termios.TIOCEXCL)
        assert line.send(b"first")
    assert not line.has_listener()
    with listening(port) as listener:
        assert line.send(b"second")
        assert read(listener, 6) == b"second"


def test_a_listener_that_reads_nothing_holds_nothing_up(line, port, monkeypatch):
    monkeypatch.setattr(serial_line, "PATIENCE_S", 0.05)
    with listening(port) as listener:
        heard = [line.send(EVERY_BYTE) for _ in range(5000)]
        assert heard[0]
        assert not heard[-1]
        termios.tcflush(listener, termios.TCIFLUSH)
        assert line.send(b"again")


def test_the_last_bytes_wait_for_a_slow_listener(port):
    line = SerialLine(port)
    with listening(port) as listener:
        received = []
        reader = threading.Timer(0.7, lambda: received.append(read(listener, 10**6)))
        reader.start()
        assert line.send(EVERY_BYTE * 8)
        line.drain(30)
        line.close()
        reader.join()
    assert received == [EVERY_BYTE * 8]
    assert not port.is_symlink()


@pytest.mark.parametrize("kind", ["file", "folder", "link", "broken link", "running meter"])
def test_what_is_at_the_path_stays(port, kind, request):
    makers = {
        "file": port.touch,
        "folder": port.mkdir,
        "link": lambda: port.symlink_to(port.parent),
        "broken link": lambda: port.symlink_to("nowhere"),
        "running meter": lambda: request.getfixturevalue("line"),
    }
    makers[kind]()
    before = port.lstat().st_ino
    with pytest.raises(InputError, match="would overwrite"):
        SerialLine(port)
    assert port.lstat().st_ino == before


def test_a_killed_run_s_link_is_replaced_and_a_stranger_s_file_is_not_removed(port):
    port.symlink_to("/dev/pts/999999")
    with closing(SerialLine(port)):
        assert port.is_char_device()
        port.unlink()
        port.write_text("mine")
    assert port.read_text() == "mine"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    path = tmp_path_factory.mktemp("serial") / "site"
    create_site(path, 2, 1)
    return path


def test_the_command_records_what_its_listener_got(site, port, tmp_path):
    record = tmp_path / "record"
    options = ["--meter", "m-00002", "--format", "sml", "--speed", "50", "--record", record]
    command = [*VSMGW, "emulate", site, "--pty", port, "--json", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            eventually(port.exists)
            with listening(port) as listener:
                data = read(listener, 2000)
                process.send_signal(signal.SIGTERM)
                data += read(listener, 10**6)
            summary = json.loads(process.communicate(timeout=30)[0])
        finally:
            process.kill()
    assert process.returncode == 0
    assert not port.is_symlink()
    found, parts = capture.read([data], MeterContext(zone=UTC))
    heard = [to_json(telegram.reading) for part in parts for telegram in part.telegrams]
    assert found.name == "SML"
    assert len(heard) == summary["sent"] - summary["unheard"]
    recorded = [json.loads(line) for line in record.read_text().splitlines()]
    assert recorded == [{"gateway": "gw-00002", "meter": "m-00002", **each} for each in heard]


def test_the_command_ends_without_a_listener(site, port):
    options = ["--meter", "m-00001", "--count", "500", "--speed", "max"]
    assert "500 to nobody" in vsmgw("emulate", site, "--pty", port, *options).stdout


def test_a_line_has_one_meter(site, port):
    assert "choose it with --meter" in vsmgw("emulate", site, "--pty", port, code=2).stderr
