"""What the tests of running services share."""

import http.client
import json
from urllib.parse import urlsplit

from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from tests.mqtt.client import Client, tls
from tests.rig import eventually, get
from vsmgw.cli import cli
from vsmgw.metering.times import format_time
from vsmgw.site.provisioning import provision

START_US = 1_700_000_000_000_000
ENERGY = "1-0:1.8.0"


def moment(second):
    return format_time(START_US + second * 10**6)


def reading(second, value=None):
    """Unless given, its value is its second, so that an export shows which ones arrived."""
    values = {ENERGY: second if value is None else value}
    return json.dumps({"time": moment(second), "values": values}).encode()


def readings(*bounds):
    return [reading(second) for second in range(*bounds)]


def values(lines):
    return [int(line["values"][ENERGY]["value"]) for line in lines]


def new_meter(rig, gateway=None, *, days=365, timezone=None):
    """With a new gateway, unless one is named."""
    with provision(rig.site) as provisioner:
        gateway = gateway or provisioner.add_gateway(host="h1")
        provisioner.days = days
        name = provisioner.add_meter(gateway, timezone=timezone)
    consumer = rig.site.credentials("consumer", gateway)
    credentials = rig.site.credentials("meter", name)
    return {"id": name, "gateway": gateway, "consumer": consumer, **credentials}


def first_meter(rig, gateway=0):
    return rig.info["gateways"][gateway]["meters"][0]


def send(rig, meter, payloads, kind="readings", **options):
    with Client(rig.info, meter) as client:
        client.deliver(payloads, kind, **options)


def run(*args):
    """A command in this process, which is much quicker than a new one."""
    result = CliRunner().invoke(cli, list(map(str, args)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def delivered(rig, *flags):
    eventually(lambda: figures(rig)["backlog"] == 0)
    return [json.loads(line) for line in run("export", rig.root, *flags).splitlines()]


def stored(rig, meter):
    return delivered(rig, "--meter", meter["id"])


def quarantine(rig, meter):
    lines = run("quarantine", rig.root, "--json", "--meter", meter["id"])
    return [json.loads(line) for line in lines.splitlines()]


def figures(rig, service="gateway"):
    return rig.status(service)["figures"]


def events(rig, service="gateway"):
    return [json.loads(line) for line in rig.log(service).split("\n")[:-1]]


def metrics(rig, service="gateway"):
    """Samples by their name without the service's prefix, with the cause if they have one."""
    page = get(rig.info[f"{service}_ops_url"] + "/metrics")
    found = {}
    for family in text_string_to_metric_families(page):
        for sample in family.samples:
            assert set(sample.labels) <= {"cause", "le", "shard", "version"}
            name = sample.name.removeprefix(f"vsmgw_{service}_")
            found[(name, cause) if (cause := sample.labels.get("cause")) else name] = sample.value
    return found


def request(rig, url, identity, target, body=None):
    """Returns the status and the content. `url` is a key of the site's description."""
    context = tls(rig.info["ca"], identity)
    address = urlsplit(rig.info[url]).netloc
    connection = http.client.HTTPSConnection(address, context=context, timeout=30)
    try:
        connection.request("GET" if body is None else "POST", target, body)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def pages(rig, url, identity, query=""):
    found = []
    target = f"/api/readings?{query}"
    while target:
        status, content = request(rig, url, identity, target)
        assert status == 200, content
        page = json.loads(content)
        found.append(page["readings"])
        target = page["next"]
    return found
