"""A site that is run with `vsmgw up`."""

import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from click.testing import CliRunner

from loadtests.ports import free_ports
from tests.gateway.helpers import readings, run, values
from tests.mqtt.client import Client
from tests.rig import eventually
from vsmgw import failurelog
from vsmgw.cli import cli
from vsmgw.fleet import deploying
from vsmgw.site.setup import create_site

# A loaded machine must not look like a failure.
PATIENT = {"probe_s": 0.1, "slow_s": 30, "timeout_s": 30, "hang_s": 30}


def attempt(*args):
    """A command in this process that may fail."""
    return CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False)


class Deployed:
    def __init__(self, root, gateways=2, **settings):
        settings = {"network": {"base_port": free_ports(30)}, "supervision": PATIENT, **settings}
        self.site, self.root = create_site(root, gateways, settings=settings), root

    def up(self, *flags, runtime="process"):
        run("up", self.root, "--runtime", runtime, *flags)
        return self

    def status(self):
        return deploying.status(self.site)

    def service(self, service_name):
        return next(
            s for s in self.status()["services"] if s["name"].partition("-")[0] == service_name
        )

    def pid(self, service_name):
        return int(self.service(service_name)["instance"].removeprefix("pid "))

    def signal(self, service_name, number):
        os.kill(self.pid(service_name), number)

    def client(self, number=0):
        info = self.site.describe()
        gateway = info["gateways"][number]
        return Client({**info, **gateway}, gateway["meters"][0])

    def send(self, *bounds, gateway=0):
        with self.client(gateway) as client:
            client.deliver(readings(*bounds))

    def exported(self, gateway=0):
        lines = run("export", self.root, "--meter", f"m-{gateway + 1:05d}").splitlines()
        return values(map(json.loads, lines))

    def holds(self, *bounds, gateway=0):
        """Waits until the concentrator has exactly these."""
        return eventually(lambda: self.exported(gateway) == list(range(*bounds)))

    def records(self, kind):
        log = self.site.failure_log
        return [r for r in (failurelog.read(log) if log.exists() else []) if isinstance(r, kind)]

    def actions(self):
        return [action.kind for action in self.records(failurelog.Action)]

    def failures(self):
        return self.records(failurelog.Failure)

    def watched(self):
        """Waits until the supervisor has seen every service at work."""
        service_names = len(self.site.registry().hosts) + 1
        eventually(
            lambda: len({r.host for r in self.records(failurelog.Exposure)}) == service_names
        )
        return self

    def recovered(self, count):
        return eventually(
            lambda: len(found := [f for f in self.failures() if f.recovered]) >= count and found, 90
        )


@contextmanager
def deployed(root, *args, **settings):
    site = Deployed(root, *args, **settings)
    try:
        yield site
    finally:
        deploying.down(site.site)


@contextmanager
def under_load(site):
    """A meter that resends until it has its acks. At the end, the concentrator must have all."""
    stop, acknowledged = threading.Event(), 0

    def meter():
        nonlocal acknowledged
        while not stop.wait(0.1):
            with suppress(OSError, AssertionError), site.client() as client:
                while True:
                    client.deliver(readings(acknowledged, acknowledged + 5))
                    acknowledged += 5
                    if stop.wait(0.03):
                        return

    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(meter)
        try:
            eventually(lambda: acknowledged)
            yield
            before = acknowledged
            eventually(lambda: acknowledged > before + 5)
        finally:
            stop.set()
        sending.result()
    assert site.holds(acknowledged)
