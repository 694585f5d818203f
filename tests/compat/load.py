"""Meters that send all the time, reconnect, and send again what has no ack."""

import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from tests.compat.sites import numbered_readings, sml_frames
from tests.mqtt.client import Client, puback
from tests.rig import eventually

_IN_FLIGHT = 10
_PAUSE_S = 0.02
_LONGEST_S = 600
_CONNECTED = b"\x20\x02\0\0"


class Meter:
    """Sends the values 1, 2, 3 and so on."""

    def __init__(self, site, identity, topic, encode):
        self.identity = identity
        self.acknowledged = 0
        self.connections = 0
        self._site = site
        self._topic = topic
        self._encode = encode

    def run(self, stop):
        """Ends only when all that it has sent has its ack."""
        deadline = time.monotonic() + _LONGEST_S
        while time.monotonic() < deadline:
            with suppress(OSError), Client(self._site.info, self.identity) as client:
                if client.connack:
                    assert client.connack == _CONNECTED
                    self.connections += 1
                    while self._send_more(client) and time.monotonic() < deadline:
                        if stop.wait(_PAUSE_S):
                            return
            if stop.is_set():
                deadline = min(deadline, time.monotonic() + 30)
            time.sleep(_PAUSE_S)
        raise TimeoutError(f"{self.identity['id']} got no acks in time")

    def _send_more(self, client):
        """Returns False if the connection has ended."""
        first = self.acknowledged + 1
        payloads = self._encode(range(first, first + _IN_FLIGHT))
        client.send(client.packets(payloads, self._topic))
        for packet_id in range(1, _IN_FLIGHT + 1):
            answer = client.read()
            if not answer:
                return False
            assert answer == puback(packet_id)
            self.acknowledged += 1
        return True


class Load:
    """One meter sends timed readings, and one SML frames, which a careless upgrade doubles."""

    def __init__(self, site):
        self.meters = [
            Meter(site, site.meters[0], "readings", numbered_readings),
            Meter(site, site.meters[1], "sml", sml_frames),
        ]

    @contextmanager
    def running(self):
        stop = threading.Event()
        with ThreadPoolExecutor(len(self.meters)) as pool:
            jobs = [pool.submit(meter.run, stop) for meter in self.meters]
            try:
                self._wait_for_acks()
                yield
            finally:
                stop.set()
                for job in jobs:
                    job.result()

    @contextmanager
    def across_a_restart(self):
        """Insists that each meter has acks during the block, is cut off, and is served again."""
        before = [(meter, meter.acknowledged, meter.connections) for meter in self.meters]
        yield
        for meter, acknowledged, _ in before:
            assert meter.acknowledged > acknowledged, "no load flowed during the step"
        self._wait_for_acks()
        for meter, _, connections in before:
            assert meter.connections > connections, "the step restarted no host"

    def _wait_for_acks(self):
        wanted = {meter: meter.acknowledged + 2 * _IN_FLIGHT for meter in self.meters}
        eventually(lambda: all(meter.acknowledged > count for meter, count in wanted.items()), 60)


def assert_stored_once(acknowledged, stored_values):
    sent = Counter(range(1, acknowledged + 1))
    stored = Counter(stored_values)
    assert not sent - stored, f"lost: {sorted(sent - stored)}"
    assert not stored - sent, f"doubled: {sorted(stored - sent)}"
