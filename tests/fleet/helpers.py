"""A site that is run with `vsmgw up`."""

import io
import json
import os
import shutil
import subprocess
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from click.testing import CliRunner

from loadtests.ports import free_ports
from tests.gateway.helpers import readings, run, values
from tests.mqtt.client import Client, puback
from tests.rig import eventually
from tests.support import ROOT, need
from vsmgw import failurelog
from vsmgw.cli import cli
from vsmgw.fleet import deploying
from vsmgw.site.registry import service_name_of
from vsmgw.site.setup import create_site

# A loaded machine must not look like a failure.
PATIENT = {"probe_s": 0.1, "slow_s": 30, "timeout_s": 30, "hang_s": 30}
# A CONNACK of MQTT 3.1.1 that lets the meter in.
ACCEPTED = b"\x20\x02\x00\x00"


def attempt(*args):
    """A command in this process that may fail."""
    return CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False)


class Deployed:
    """A new site on free ports, with what tests ask of it while it runs."""

    def __init__(self, root, gateways=2, **settings):
        settings = {"network": {"base_port": free_ports(30)}, "supervision": PATIENT, **settings}
        self.root = root
        self.site = create_site(root, gateways, settings=settings)

    def up(self, *flags, runtime="process"):
        run("up", self.root, "--runtime", runtime, *flags)
        return self

    def status(self):
        return deploying.status(self.site)

    def service(self, service_name):
        by_name = {service_name_of(each["name"]): each for each in self.status()["services"]}
        return by_name[service_name]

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
        records = failurelog.read(log) if log.exists() else []
        return [record for record in records if isinstance(record, kind)]

    def actions(self):
        return [action.kind for action in self.records(failurelog.Action)]

    def failures(self):
        return self.records(failurelog.Failure)

    def monitored(self):
        """Waits until the supervisor has seen every service at work."""
        services = len(self.site.registry().hosts) + 1
        eventually(
            lambda: len({each.host for each in self.records(failurelog.Exposure)}) == services
        )
        return self

    def recovered(self, count):
        """Waits until at least so many failures have ended, and returns those."""

        def ended():
            return [failure for failure in self.failures() if failure.recovered]

        eventually(lambda: len(ended()) >= count, 90)
        return ended()

    def start_with_compose(self, image):
        has_plugin = (
            subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0
        )
        need(has_plugin or shutil.which("docker-compose"), "Compose is not installed")
        variables = self.root.with_name("site.env")
        variables.write_text(run("compose-env", self.root, "--image", image))
        compose = ["docker", "compose"] if has_plugin else ["docker-compose"]
        options = ["--env-file", variables, "-f", ROOT / "deploy" / "compose.yaml"]
        subprocess.run([*compose, *options, "up", "-d"], check=True)


def derive_image(client, image, instruction):
    """The tag of a new image that differs by one line of a Dockerfile. The caller removes it."""
    tag = f"vsmgw-test:{uuid.uuid4().hex}"
    dockerfile = f"FROM {image}\nLABEL test={tag}\n{instruction}\n"
    client.images.build(fileobj=io.BytesIO(dockerfile.encode()), tag=tag, forcerm=True)
    return tag


@contextmanager
def deployed(root, *args, **settings):
    site = Deployed(root, *args, **settings)
    try:
        yield site
    finally:
        deploying.down(site.site)


class _Meter:
    """Sends batches of readings, each again and again until it has all its acks."""

    BATCH = 5

    def __init__(self, site, gateway):
        self.acknowledged = 0
        self.stop = threading.Event()
        self._site = site
        self._gateway = gateway

    def run(self):
        while not self.stop.wait(0.1):
            # A service that is being replaced may hang up. It may never give a wrong answer.
            with suppress(OSError), self._site.client(self._gateway) as client:
                _expect(client.connack, ACCEPTED)
                self._send_batch(client)
                while not self.stop.wait(0.03):
                    self._send_batch(client)

    def _send_batch(self, client):
        client.send(client.packets(readings(self.acknowledged, self.acknowledged + self.BATCH)))
        for number in range(1, self.BATCH + 1):
            _expect(client.read(), puback(number))
        self.acknowledged += self.BATCH


def _expect(reply, wanted):
    assert wanted.startswith(reply), f"the meter got {reply.hex()} in place of {wanted.hex()}"
    if reply != wanted:
        raise ConnectionError("the service has hung up")


@contextmanager
def under_load(site, gateway=0):
    """A meter sends meanwhile. At the end, the concentrator must have all that was acknowledged."""
    meter = _Meter(site, gateway)
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(meter.run)

        def wait_for_more_than(count):
            eventually(lambda: sending.done() or meter.acknowledged > count)
            if sending.done():
                sending.result()

        try:
            wait_for_more_than(0)
            yield
            wait_for_more_than(meter.acknowledged + meter.BATCH)
        finally:
            meter.stop.set()
        sending.result()
    assert site.holds(meter.acknowledged, gateway=gateway)
