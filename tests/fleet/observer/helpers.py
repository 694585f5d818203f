"""Observers as real processes, and what they have logged."""

import subprocess
import threading
import time
from contextlib import suppress

from tests.fleet.helpers import ACCEPTED
from tests.rig import eventually
from tests.support import VSMGW
from vsmgw import failurelog
from vsmgw.site.backend import open_backend

# An answer may be late on a loaded machine.
TIMING = {"probe_s": 0.1, "slow_s": 10, "timeout_s": 10}


def _chosen(records, kind, host):
    return [each for each in records if isinstance(each, kind) and host in (None, each.host)]


def stored(deployed, kind, host=None):
    """From the site's database."""
    lines = open_backend(deployed.site).stored_failure_log()
    return _chosen(failurelog.parse(lines, "the database", print), kind, host)


class Observing:
    """`vsmgw observe`, with the file that it says things to, and the one that it logs to."""

    def __init__(self, source, said, out, *flags, **options):
        self.out = out
        self._said = said
        command = [*VSMGW, "observe", source, *flags, *(("--out", out) if out else ())]
        with said.open("wb") as file:
            self.process = subprocess.Popen(list(map(str, command)), stderr=file, **options)

    def said(self):
        return self._said.read_text()

    def records(self, kind, host=None):
        return _chosen(failurelog.read(self.out) if self.out.exists() else [], kind, host)

    def sees(self, host="h1"):
        """Waits until it has logged more up-time."""
        count = len(self.records(failurelog.Exposure, host))
        eventually(lambda: len(self.records(failurelog.Exposure, host)) > count, 60)
        return self

    def stop(self):
        self.process.terminate()
        assert self.process.wait(30) == 0, self.said()


class Stopwatch:
    """A meter that connects again and again, and so times an outage by itself."""

    def __init__(self, deployed):
        self._deployed = deployed
        self._served_at = time.monotonic()
        self._longest_s = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run)

    @property
    def down_s(self):
        """The longest time in which it was not let in."""
        if self._stop.is_set():
            return self._longest_s
        return max(self._longest_s, time.monotonic() - self._served_at)

    def _run(self):
        while not self._stop.wait(0.1):
            with suppress(OSError), self._deployed.client(1) as client:
                if client.connack == ACCEPTED:
                    self._longest_s = self.down_s
                    self._served_at = time.monotonic()

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, failed, *_):
        left_at = time.monotonic()
        try:
            eventually(lambda: failed or self._served_at > left_at)
        finally:
            self._stop.set()
            self._thread.join()
