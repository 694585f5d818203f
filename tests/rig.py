"""A site whose services run as real processes, driven through the command line."""

import copy
import json
import shutil
import signal
import subprocess
import time
import urllib.request

from loadtests.ports import free_ports
from tests.support import VSMGW, vsmgw
from vsmgw.site import Site
from vsmgw.site.setup import create_site, edited


def eventually(condition, timeout_s=30, poll_s=0.05):
    """Returns the first true result."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition did not come true"
        time.sleep(poll_s)
    return result


def get(url):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(url, timeout=5) as response:
            return response.read().decode()
    except OSError:
        return None


class Rig:
    """A new site on free ports, whose services a test starts and stops one by one."""

    def __init__(self, root, gateways=2, meters_per_gateway=1, bsi=False, **settings):
        settings["network"] = {"base_port": free_ports(10), **settings.get("network", {})}
        self.site = create_site(root, gateways, meters_per_gateway, bsi=bsi, settings=settings)
        self.root = root
        self.info = self.site.describe()
        self.processes = {}
        self._copies = []

    def copy(self, name, **network):
        """The same site on other ports, as on a second machine. On PostgreSQL it is a replica."""
        other = copy.copy(self)
        other.root = self.root.with_name(f"{self.root.name}-{name}")
        other.processes = {}
        shutil.copytree(self.root, other.root)
        network["base_port"] = free_ports(10)
        text, _ = edited(self.site.config_file.read_text(), {"network": network})
        (other.root / "vsmgw.toml").write_text(text)
        other.site = Site(other.root)
        other.info = other.site.describe()
        self._copies.append(other)
        return other

    def start(self, *services, **options):
        """A service is "gateway" or "concentrator"."""
        for service in services:
            with self._log_file(service).open("ab") as log:
                command = [*VSMGW, service, str(self.root)]
                self.processes[service] = subprocess.Popen(command, stderr=log, **options)
        for service in services:
            self._wait_started(service)
        return self

    def _wait_started(self, service):
        process = self.processes[service]
        eventually(lambda: process.poll() is not None or self.status(service))
        assert process.poll() is None, self.log(service)

    def stop(self, service, number=signal.SIGTERM):
        process = self.processes.pop(service)
        process.send_signal(number)
        return process.wait(30)

    def _log_file(self, service):
        return self.root.with_name(f"{self.root.name}-{service}.log")

    def log(self, service):
        return self._log_file(service).read_text()

    def status(self, service="gateway"):
        text = get(self.info[f"{service}_ops_url"] + "/status")
        return text and json.loads(text)

    def export(self, *flags):
        return [json.loads(line) for line in vsmgw("export", self.root, *flags).stdout.splitlines()]

    def delivered(self, *flags):
        """The export, once the gateway has nothing left to forward."""
        eventually(lambda: self.status()["figures"]["backlog"] == 0)
        return self.export(*flags)

    def close(self):
        while self._copies:
            self._copies.pop().close()
        for service in list(self.processes):
            self.stop(service, signal.SIGKILL)
