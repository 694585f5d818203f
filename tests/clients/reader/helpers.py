"""A reader as a real process, the cables that lead to it, and clocks that a test sets."""

import os
import signal
import subprocess
import tty
from decimal import Decimal

from tests.rig import eventually
from tests.support import VSMGW
from vsmgw.clients.reader.clock import Stamp
from vsmgw.clients.reader.queue import Queue
from vsmgw.clients.reader.records import Record
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import parse_time

NOON_US = parse_time("2025-03-04T12:00:00Z")


class FakeMachine:
    """Its wall clock is `error_s` ahead of the truth."""

    def __init__(self, boot=1, error_s=0, true_us=NOON_US):
        self.boot_id = bytes([boot]) * 16
        self.true_us = true_us
        self.error_s = error_s
        self.uptime_us = 50 * SECOND_US
        self.is_synced = False

    def wall_us(self):
        return self.true_us + round(self.error_s * SECOND_US)

    def boot_us(self):
        return self.uptime_us

    def has_ntp(self):
        return self.is_synced

    def advance(self, seconds):
        self.true_us += round(seconds * SECOND_US)
        self.uptime_us += round(seconds * SECOND_US)


def stamp_at(seconds):
    elapsed_us = round(seconds * SECOND_US)
    return Stamp(NOON_US + elapsed_us, b"boot", elapsed_us, True)


def record(number, frame=b"frame"):
    return Record(number.to_bytes(12), stamp_at(number), "sml", frame)


def entries_of(queue):
    entries = []
    while batch := list(queue.read(entries[-1].end if entries else queue.acked, 100)):
        entries += batch
    return entries


def records_of(queue):
    return [entry.record for entry in entries_of(queue) if entry.record]


def energies(readings):
    return [Decimal(each["values"]["1-0:1.8.0"]["value"]) for each in readings]


class Pty:
    """A serial port that appears at `path` when it is plugged in."""

    def __init__(self, path):
        self.path = path
        self.master = None

    def plug_in(self):
        self.master, self.slave = os.openpty()
        tty.setraw(self.slave)
        self.path.symlink_to(os.ttyname(self.slave))
        return self

    def write(self, data):
        while data:
            data = data[os.write(self.master, data) :]

    def unplug(self):
        if self.master is not None:
            self.path.unlink()
            os.close(self.master)
            os.close(self.slave)
            self.master = None


class Reader:
    """`vsmgw read` for a meter or a relay of a rig. Its spool and its log outlast a restart."""

    def __init__(self, rig, folder, name="m-00001", role="meter"):
        self.name = name
        self.spool = folder / f"spool-{name}"
        self.cert, self.key = rig.site.client(role, name)
        self.ca = rig.site.ca_cert
        self.address = f"127.0.0.1:{rig.site.config.network.base_port}"
        self.process = None
        self._log_file = folder / f"reader-{name}.log"

    def words(self, source, *options):
        words = ["read", source, "--connect", self.address, "--ca", self.ca, "--cert", self.cert]
        return [*map(str, [*words, "--key", self.key, "--spool", self.spool, *options])]

    def start(self, source, *options, **popen):
        with self._log_file.open("ab") as log:
            command = [*VSMGW, *self.words(source, *options)]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **popen)
        return self

    def log(self):
        return self._log_file.read_text()

    def await_log(self, text, count=1):
        eventually(lambda: self.log().count(text) >= count or self.process.poll() is not None)
        assert self.log().count(text) >= count, self.log()

    def spooled(self, meter=None):
        """The records that wait. Only for a reader that has ended, or cannot deliver."""
        return records_of(Queue(self.spool / "queues" / (meter or self.name), 1 << 30))

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.wait()

    def wait(self):
        code = self.process.wait(120)
        assert "Traceback" not in self.log(), self.log()
        return code
