"""A site that any version can serve, driven only by commands, HTTP and MQTT."""

import http.client
import json
import signal
import tomllib
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from urllib.parse import urlsplit

import tomlkit
from prometheus_client.parser import text_string_to_metric_families

from loadtests.ports import free_ports
from meter_emulator.encoders.sml import encode_sml
from tests.mqtt.client import Client, tls
from tests.rig import eventually, get
from vsmgw.metering.reading import Reading, Value

ENERGY = "1-0:1.8.0"
_FIRST_TIME = datetime(2024, 1, 1, tzinfo=UTC)


def reading(time, energy_wh):
    return json.dumps({"time": time.isoformat(), "values": {ENERGY: energy_wh}}).encode()


def numbered_readings(numbers):
    """Each has its number as its value, so that an export shows which ones arrived."""
    return [reading(_FIRST_TIME + timedelta(seconds=number), number) for number in numbers]


def sml_frames(numbers):
    """They have no time, so only the gateway's memory of them keeps a resent one from doubling."""
    frames = []
    for number in numbers:
        values = {ENERGY: Value(Decimal(number), "Wh")}
        frames.append(encode_sml(Reading(None, values), sequence=number))
    return frames


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def metric_families(ops_url):
    return list(text_string_to_metric_families(get(f"{ops_url}/metrics")))


class Site:
    """Has one gateway with three meters. Leaving it kills the services that `start` started."""

    def __init__(self, version, root, store="sqlite:"):
        self.root = root
        self.base_port = free_ports(10)
        options = ["--meters-per-gateway", 3, "--base-port", self.base_port, "--store", store]
        self.info = json.loads(version.run("init", root, *options, "--json"))
        self.gateway = self.info["gateways"][0]
        self.meters = self.gateway["meters"]
        self._processes = {}

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for service in list(self._processes):
            self.stop(service, signal.SIGKILL)

    @property
    def schema(self):
        """Its schema in PostgreSQL."""
        return tomllib.loads((self.root / "vsmgw.toml").read_text())["store"]["schema"]

    def set(self, table, **settings):
        """Changes vsmgw.toml."""
        file = self.root / "vsmgw.toml"
        document = tomlkit.parse(file.read_text())
        document.setdefault(table, {}).update(settings)
        file.write_text(tomlkit.dumps(document))

    def spawn(self, version, service, *arguments, **variables):
        log = self._log(service)
        self._processes[service] = version.spawn(*arguments, log=log, **variables)

    def wait_until_ready(self, service, ops_url=None):
        ops_url = ops_url or self.info[f"{service}_ops_url"]
        process = self._processes[service]
        eventually(lambda: process.poll() is not None or get(f"{ops_url}/readyz") is not None)
        assert process.poll() is None, self._log(service).read_text()

    def start(self, version, *services):
        """A service is "gateway" or "concentrator"."""
        for service in services:
            self.spawn(version, service, service, self.root)
        for service in services:
            self.wait_until_ready(service)

    def stop(self, service, signal_number=signal.SIGTERM):
        process = self._processes.pop(service)
        process.send_signal(signal_number)
        process.wait(30)

    def _log(self, service):
        return self.root.with_name(f"{self.root.name}-{service}.log")

    def send(self, meter, payloads, topic="readings"):
        with Client(self.info, meter) as client:
            client.deliver(payloads, topic)

    def request(self, url, identity, method="GET", body=None, headers=None):
        """Returns the status and the content."""
        parts = urlsplit(url)
        if parts.scheme == "https":
            context = tls(self.info["ca"], identity)
            connection = http.client.HTTPSConnection(parts.netloc, context=context, timeout=30)
        else:
            connection = http.client.HTTPConnection(parts.netloc, timeout=30)
        try:
            target = url.removeprefix(f"{parts.scheme}://{parts.netloc}")
            connection.request(method, target, body, headers or {})
            response = connection.getresponse()
            return response.status, response.read()
        finally:
            connection.close()

    def _json(self, url, identity):
        status, content = self.request(url, identity)
        assert status == 200, f"{url}: {status} {content}"
        return json.loads(content)

    def ask_han(self, path, role="consumer"):
        identity = self.gateway["consumer"] if role == "consumer" else self.info[role]
        return self._json(self.info["han_url"] + path, identity)

    def ask_wan(self, path, role="headend"):
        return self._json(self.info["concentrator_url"] + path, self.info[role])

    def results(self):
        return self.ask_wan("/api/results")["results"]

    def sample(self, service, name):
        for family in metric_families(self.info[f"{service}_ops_url"]):
            for sample in family.samples:
                if sample.name == name:
                    return sample
        raise AssertionError(f"the {service} has no metric {name}")

    def wait_until_forwarded(self):
        eventually(lambda: self.sample("gateway", "vsmgw_gateway_backlog_readings").value == 0)

    def stored_values(self, meter):
        """What the concentrator has of a meter, by time."""
        values = []
        path = f"/api/readings?meter={meter['id']}&limit=10000"
        while path:
            page = self.ask_wan(path)
            values += [int(each["values"][ENERGY]["value"]) for each in page["readings"]]
            path = page["next"]
        return values
