"""The shipped Prometheus configuration, rules and dashboard, tried with the real programs."""

import itertools
import json
import math
import re
import shutil
import subprocess
import time
from urllib.parse import urlencode

import pytest
import yaml

from loadtests.ports import free_ports
from tests.gateway.helpers import first_meter, reading
from tests.mqtt.client import Client
from tests.rig import eventually, get
from tests.support import ROOT, need_program

# On one worker, Prometheus starts only once.
pytestmark = pytest.mark.xdist_group("monitoring")

FOLDER = ROOT / "deploy" / "monitoring"
CONFIGS = ("prometheus.yml", "prometheus-local.yml")


def load(name):
    return yaml.safe_load((FOLDER / name).read_text())


def alerts():
    rules = [rule for group in load("rules.yml")["groups"] for rule in group["rules"]]
    return {rule["alert"]: rule["expr"] for rule in rules if "alert" in rule}


def dashboard_queries():
    panels = json.loads((FOLDER / "dashboard.json").read_text())["panels"]
    panels += [inner for panel in panels for inner in panel.get("panels", ())]
    return [each["expr"] for panel in panels if panel["type"] != "row" for each in panel["targets"]]


def promtool(*args):
    command = [need_program("promtool"), *args]
    done = subprocess.run(command, cwd=FOLDER, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


class Prometheus:
    """Asks a running Prometheus through its HTTP API."""

    def __init__(self, address):
        self._address = address

    def api(self, path, **parameters):
        """None if the request is refused."""
        text = get(f"http://{self._address}/api/v1/{path}?{urlencode(parameters)}")
        return text and json.loads(text)["data"]

    def values(self, query):
        """Without the NaN of a quantile over nothing, which Grafana draws as a gap."""
        data = self.api("query", query=query.replace("$__rate_interval", "1m"))
        values = [float(each["value"][1]) for each in data["result"]] if data else []
        return [value for value in values if math.isfinite(value)]

    def without_data(self, queries):
        return [query for query in queries if not self.values(query)]


@pytest.fixture(scope="module")
def server(tmp_path_factory, request):
    """Runs the one-machine configuration, with the shared site's ports and short intervals."""
    program = need_program("prometheus")
    folder = tmp_path_factory.mktemp("prometheus")
    config = (FOLDER / "prometheus-local.yml").read_text().replace("15s", "500ms")
    base_port = request.getfixturevalue("shared").site.config.network.base_port
    config = config.replace(":8885", f":{base_port + 2}").replace(":8887", f":{base_port + 4}")
    (folder / "prometheus.yml").write_text(config)
    shutil.copy(FOLDER / "rules.yml", folder)
    address = f"127.0.0.1:{free_ports(1)}"
    command = [program, "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=folder) as process:
        try:
            yield Prometheus(address)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def prometheus(server, shared):
    """Has seen readings arrive and be stored, and has evaluated its rules since."""
    seconds = itertools.count()
    growing = [
        f"increase(vsmgw_{service}_end_to_end_seconds_count[1m]) > 0"
        for service in ("gateway", "concentrator")
    ]

    def traffic_is_seen():
        client.deliver([reading(next(seconds))])
        return not server.without_data(growing)

    with Client(shared.info, first_meter(shared)) as client:
        eventually(traffic_is_seen)
        evaluated = f"timestamp(job:vsmgw_short_lived_processes:count30m) > {time.time()}"
        eventually(lambda: server.values(evaluated))
        yield server


def test_the_configurations_and_rules_are_valid():
    promtool("check", "config", "--lint-fatal", *CONFIGS)


def test_the_configurations_differ_only_in_how_they_find_targets():
    swarm, local = map(load, CONFIGS)
    for found, listed in zip(swarm["scrape_configs"], local["scrape_configs"], strict=True):
        (dns,) = found.pop("dns_sd_configs")
        (static,) = listed.pop("static_configs")
        assert static["targets"] == [f"127.0.0.1:{dns['port']}"]
    assert swarm == local


def test_the_alerts_pass_their_cases():
    promtool("test", "rules", "rules_test.yml")


def test_every_alert_has_a_case_that_fires_and_one_that_is_quiet():
    cases = [case for test in load("rules_test.yml")["tests"] for case in test["alert_rule_test"]]
    covered = {(case["alertname"], bool(case["exp_alerts"])) for case in cases}
    assert covered == set(itertools.product(alerts(), (True, False)))


def test_the_manual_lists_every_alert():
    manual = (ROOT / "docs/guides/deploy/monitoring.md").read_text()
    assert set(re.findall(r"`(Vsmgw\w+)`", manual)) == set(alerts())


def test_every_query_of_the_dashboard_gives_data(prometheus):
    queries = dashboard_queries()
    assert queries
    assert prometheus.without_data(queries) == []


@pytest.mark.parametrize(
    "planted",
    [
        "sum(rate(vsmgw_gateway_readings_acepted_total[$__rate_interval]))",
        'vsmgw_gateway_ready{shard="h1"}',
        "sum(vsmgw_gateway_ready",
        "histogram_quantile(0.99, 0 * vsmgw_gateway_ack_seconds_bucket)",
    ],
    ids=["name", "label", "syntax", "nan"],
)
def test_a_bad_query_is_caught(prometheus, planted):
    assert prometheus.without_data(["vsmgw_gateway_ready", planted]) == [planted]


def test_the_alerts_read_metrics_that_exist(prometheus):
    """promtool's cases make up their series, so they would outlive a renamed metric."""
    names = set(re.findall(r"[\w:]*vsmgw_[\w:]+", " ".join(alerts().values())))
    assert names
    assert prometheus.without_data(names) == []


def test_a_healthy_site_raises_no_alarm(prometheus):
    (group,) = prometheus.api("rules")["groups"]
    assert [rule["name"] for rule in group["rules"] if rule["health"] != "ok"] == []
    # On a busy machine, the site may really be slow.
    eventually(lambda: not prometheus.values('ALERTS{alertname!~".*Slow"}'), 5)
    assert prometheus.values('shard:vsmgw_gateway_gateways:max{shard="h1"}') == [2]
    assert prometheus.values("job:vsmgw_short_lived_processes:count30m") == [0, 0]
