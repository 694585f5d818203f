"""What Helm renders from deploy/helm/vsmgw. tests/kubernetes runs the chart on a node."""

import subprocess

import pytest
import yaml

from tests.kubernetes.programs import need_kubernetes_program
from tests.support import ROOT, need_program
from vsmgw import __version__
from vsmgw.fleet import STOP_TIMEOUT_S
from vsmgw.fleet.kubernetes import values
from vsmgw.site.setup import create_site

pytestmark = pytest.mark.kubernetes

CHART = ROOT / "deploy" / "helm" / "vsmgw"
MONITORING = ROOT / "deploy" / "monitoring"
REPLICATED = ("vsmgw-concentrator", "vsmgw-h1", "vsmgw-h2")
EVERYTHING = {
    "database": {"ca": {"secretName": "db-ca"}},
    "service": {"type": "LoadBalancer"},
    "serviceMonitor": {"enabled": True},
    "prometheusRule": {"enabled": True},
}


class Chart:
    """Runs Helm with a site's values, and with further ones laid over them."""

    def __init__(self, folder):
        self._helm = need_kubernetes_program("helm")
        self._site_file = folder / "site.yaml"
        self._own_file = folder / "own.yaml"
        network = {"base_port": 30000, "passwords": True}
        site = create_site(folder / "site", 2, hosts=2, settings={"network": network})
        image = {"repository": "example.org/vsmgw", "tag": "1"}
        self._site_file.write_text(values.as_yaml({"image": image, **values.values_for(site)}))

    def helm(self, *args):
        return subprocess.run([self._helm, *args], capture_output=True, text=True)

    def with_values(self, *args, **own):
        self._own_file.write_text(values.as_yaml(own))
        return self.helm(*args, CHART, "-f", self._site_file, "-f", self._own_file)

    def render(self, release="vsmgw", **own):
        """The objects, by kind and name."""
        done = self.with_values("template", release, **own)
        assert done.returncode == 0, done.stderr
        objects = {}
        for each in filter(None, yaml.safe_load_all(done.stdout)):
            of_kind = objects.setdefault(each["kind"], {})
            assert each["metadata"]["name"] not in of_kind
            of_kind[each["metadata"]["name"]] = each
        return objects


@pytest.fixture(scope="module")
def chart(tmp_path_factory):
    return Chart(tmp_path_factory.mktemp("chart"))


@pytest.fixture(scope="module")
def plain(chart):
    return chart.render()


def template(objects, name):
    return objects["Deployment"][name]["spec"]["template"]


def container(objects, name):
    (only,) = template(objects, name)["spec"]["containers"]
    return only


def environment(objects, name):
    return {each["name"]: each.get("value") for each in container(objects, name)["env"]}


def selected(objects, labels):
    """The Deployments whose pods have these labels."""
    return {
        name
        for name in objects["Deployment"]
        if labels.items() <= template(objects, name)["metadata"]["labels"].items()
    }


def admitted(objects):
    """For each port that a policy opens: its peers, as addresses, namespaces or Deployments."""
    peers_by_port = {}
    for policy in objects["NetworkPolicy"].values():
        for rule in policy["spec"].get("ingress", ()):
            assert rule["from"] and rule["ports"], "an empty list admits everything"
            peers = set()
            for peer in rule["from"]:
                if "ipBlock" in peer:
                    peers.add(peer["ipBlock"]["cidr"])
                elif "namespaceSelector" in peer:
                    peers.update(peer["namespaceSelector"]["matchLabels"].values())
                else:
                    peers.update(selected(objects, peer["podSelector"]["matchLabels"]))
            for port in rule["ports"]:
                peers_by_port.setdefault((port["port"], port["protocol"]), set()).update(peers)
    return peers_by_port


@pytest.mark.parametrize("own", [{}, EVERYTHING], ids=["plain", "everything"])
def test_lint_passes(chart, own):
    done = chart.with_values("lint", "--strict", **own)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_chart_has_the_programs_version():
    described = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert described["version"] == described["appVersion"] == __version__


def test_without_a_site_it_says_what_to_run(chart):
    done = chart.helm("template", "vsmgw", CHART)
    assert done.returncode != 0 and "vsmgw helm-values SITE" in done.stderr


@pytest.mark.parametrize(
    ("own", "said"),
    [
        ({"replicaCount": 3}, "replicaCount"),
        ({"gateway": {"resources": {"limit": {"cpu": 1}}}}, "limit"),
        ({"service": {"lmn": {"type": "Nodeport"}}}, "NodePort"),
        ({"networkPolicy": {"ops": {"from": [{"cidr": "10.0.0.0/8"}]}}}, "cidr"),
        ({"observer": {"label": "a: b"}}, "label"),
        ({"site": {"shards": None}}, "shards"),
        ({"image": {"repository": ""}}, "--image"),
        ({"database": {"ca": {"secretName": "a", "configMapName": "b"}}}, "not both"),
    ],
)
def test_a_mistake_is_named(chart, own, said):
    done = chart.with_values("template", "vsmgw", **own)
    assert done.returncode != 0 and said in done.stderr


def test_a_parent_chart_may_pass_its_globals(chart, plain):
    assert chart.render(**{"global": {"anything": 1}}) == plain


@pytest.mark.parametrize("text", ["12345678", "1e234567", "123456e1", "00001234"])
def test_what_looks_like_a_number_stays_text(chart, text):
    objects = chart.render(site={"id": text, "settings": text}, image={"tag": text})
    assert objects["Deployment"]["vsmgw-h1"]["metadata"]["labels"]["vsmgw/site"] == text
    assert template(objects, "vsmgw-h1")["metadata"]["annotations"] == {"vsmgw/settings": text}
    assert container(objects, "vsmgw-h1")["image"] == f"example.org/vsmgw:{text}"


def test_large_numbers_and_a_label_arrive_as_given(chart):
    site = {"startSeconds": 10**6, "memoryMiB": 2 * 10**6}
    objects = chart.render(site=site, observer={"label": "1.10"})
    replica = container(objects, "vsmgw-h1")
    assert replica["startupProbe"]["failureThreshold"] == 10**6
    assert replica["livenessProbe"]["initialDelaySeconds"] == 10**6
    assert replica["resources"]["limits"] == {"memory": "2000000Mi"}
    assert container(objects, "vsmgw-observer")["args"][-1] == "--label=1.10"


def test_the_longest_release_gives_names_that_a_service_can_have(chart):
    assert max(map(len, chart.render("r" * 53)["Service"])) == 63


def test_new_settings_replace_only_the_replicas(chart, plain):
    changed = chart.render(site={"settings": "other"})
    replaced = {
        name for name in plain["Deployment"] if template(plain, name) != template(changed, name)
    }
    assert replaced == set(REPLICATED)


@pytest.mark.parametrize("name", REPLICATED)
def test_a_replica_is_probed_and_drained(plain, name):
    replica = container(plain, name)
    (ops_port,) = (each["containerPort"] for each in replica["ports"] if each["name"] == "ops")
    assert environment(plain, name)["VSMGW_PORT_OPS"] == str(ops_port)
    for probe in (replica["startupProbe"], replica["livenessProbe"]):
        assert probe["httpGet"]["path"] == "/livez" and probe["timeoutSeconds"] > 8
    readiness = replica["readinessProbe"]
    assert readiness["httpGet"]["path"] == "/readyz"
    assert readiness["periodSeconds"] * readiness["failureThreshold"] <= 2
    sleep_s = replica["lifecycle"]["preStop"]["sleep"]["seconds"]
    grace_s = template(plain, name)["spec"]["terminationGracePeriodSeconds"]
    assert grace_s == sleep_s + STOP_TIMEOUT_S


def test_each_pod_has_only_its_own_key_and_no_token(plain):
    keys = {}
    for name in plain["Deployment"]:
        pod = template(plain, name)["spec"]
        assert pod["automountServiceAccountToken"] is False
        assert pod["enableServiceLinks"] is False
        (secret,) = (each["secret"] for each in pod["volumes"] if "secret" in each)
        keys[name] = [item["key"] for item in secret["items"]]
    assert keys == {**{name: ["store"] for name in REPLICATED}, "vsmgw-observer": ["probe"]}


def test_a_budget_and_a_spread_cover_each_deployment(plain):
    for name in plain["Deployment"]:
        budget = plain["PodDisruptionBudget"][name]["spec"]
        (spread,) = template(plain, name)["spec"]["topologySpreadConstraints"]
        assert selected(plain, budget["selector"]["matchLabels"]) == {name}
        assert selected(plain, spread["labelSelector"]["matchLabels"]) == {name}


def test_resources_follow_the_gateways_and_can_be_overridden(chart):
    ports = {"lmn": 1, "han": 2, "ops": 3, "wake": 4}
    town = {"memoryMiB": 256, "shards": [{"name": "h1", "gateways": 13_835, "ports": ports}]}
    objects = chart.render(site=town, concentrator={"resources": {"limits": {"cpu": 2}}})
    # The town's host was measured at 582 MiB.
    assert container(objects, "vsmgw-h1")["resources"] == {
        "requests": {"cpu": "120m", "memory": "656Mi"},
        "limits": {"memory": "984Mi"},
    }
    limits = container(objects, "vsmgw-concentrator")["resources"]["limits"]
    assert limits == {"cpu": 2, "memory": "256Mi"}


def test_each_service_leads_to_a_port_of_one_deployment(plain):
    for service in plain["Service"].values():
        (name,) = selected(plain, service["spec"]["selector"])
        listening = {
            (each["name"], each["containerPort"], each["protocol"])
            for each in container(plain, name)["ports"]
        }
        for port in service["spec"]["ports"]:
            assert (port["targetPort"], port["port"], port.get("protocol", "TCP")) in listening


def test_hosts_and_observers_use_the_internal_services(plain):
    url = environment(plain, "vsmgw-h2")["VSMGW_CONCENTRATOR_URL"]
    assert url == "https://vsmgw-concentrator:30003"
    assert container(plain, "vsmgw-observer")["args"][2:] == [
        "--at=concentrator=vsmgw-concentrator:30003",
        "--at=h1=vsmgw-h1:30000",
        "--at=h2=vsmgw-h2:30010",
    ]
    assert set(REPLICATED) <= set(plain["Service"])


def test_interfaces_are_exposed_apart(chart):
    lmn = {"type": "LoadBalancer", "loadBalancerSourceRanges": ["192.0.2.0/24"]}
    in_vain = chart.with_values("template", "vsmgw", service={"lmn": {**lmn, "type": "NodePort"}})
    assert "restricts only a LoadBalancer" in in_vain.stderr
    services = chart.render(service={"lmn": lmn, "wan": {"type": "NodePort"}})["Service"]
    exposed = {
        name: [port.get("nodePort") for port in each["spec"]["ports"]]
        for name, each in services.items()
        if each["spec"].get("externalTrafficPolicy") == "Local"
    }
    assert exposed == {
        "vsmgw-concentrator-wan": [30003],
        "vsmgw-h1-lmn": [None, None],
        "vsmgw-h1-wan": [30006],
        "vsmgw-h2-lmn": [None, None],
        "vsmgw-h2-wan": [30016],
    }
    assert lmn.items() <= services["vsmgw-h2-lmn"]["spec"].items()
    assert services["vsmgw-h1-han"]["spec"]["type"] == "ClusterIP"


def test_kubernetes_may_choose_the_node_ports(chart):
    services = chart.render(service={"type": "NodePort", "siteNodePorts": False})["Service"]
    assert "nodePort" not in services["vsmgw-h1-lmn"]["spec"]["ports"][0]


def test_each_interface_admits_its_own_peers(chart):
    blocks = {"lmn": "10.1.0.0/16", "han": "10.2.0.0/16", "wan": "10.3.0.0/16"}
    own = {name: {"from": [{"ipBlock": {"cidr": cidr}}]} for name, cidr in blocks.items()}
    objects = chart.render(networkPolicy=own)
    deny = objects["NetworkPolicy"]["vsmgw-default-deny"]["spec"]
    assert selected(objects, deny["podSelector"]["matchLabels"]) == set(objects["Deployment"])
    peers = admitted(objects)
    assert peers[30010, "TCP"] == peers[30015, "TCP"] == {blocks["lmn"], "vsmgw-observer"}
    assert peers[30011, "TCP"] == {blocks["han"]}
    assert peers[30012, "TCP"] == peers[30004, "TCP"] == {"monitoring"}
    own_clients = {"vsmgw-h1", "vsmgw-h2", "vsmgw-observer"}
    assert peers[30003, "TCP"] == peers[30016, "UDP"] == {blocks["wan"], *own_clients}


def test_no_peers_means_nobody(chart):
    nobody = {name: {"from": []} for name in ("lmn", "han", "wan", "ops")}
    peers = admitted(chart.render(networkPolicy=nobody))
    assert peers[30000, "TCP"] == {"vsmgw-observer"}
    assert (30001, "TCP") not in peers and (30002, "TCP") not in peers


@pytest.mark.parametrize(
    ("key", "kind"), [("secretName", "secret"), ("configMapName", "configMap")]
)
def test_replicas_are_told_where_the_databases_ca_is(chart, key, kind):
    objects = chart.render(database={"ca": {key: "db-ca", "key": "root.pem"}})
    volume = template(objects, "vsmgw-h1")["spec"]["volumes"][-1]
    mount = container(objects, "vsmgw-h1")["volumeMounts"][-1]
    (item,) = volume[kind]["items"]
    assert mount["name"] == volume["name"] and item["key"] == "root.pem"
    path = environment(objects, "vsmgw-h1")["VSMGW_STORE_CA_FILE"]
    assert path == f"{mount['mountPath']}/{item['path']}"


def test_all_pods_take_the_usual_options(chart):
    options = {
        "imagePullSecrets": [{"name": "pull"}],
        "nodeSelector": {"pool": "007"},
        "tolerations": [{"key": "meters", "operator": "Exists"}],
        "priorityClassName": "high",
    }
    objects = chart.render(podAnnotations={"a": "true"}, podLabels={"team": "grid"}, **options)
    assert selected(objects, {"team": "grid"}) == set(objects["Deployment"])
    for name in objects["Deployment"]:
        assert options.items() <= template(objects, name)["spec"].items()
        assert template(objects, name)["metadata"]["annotations"]["a"] == "true"


def test_prometheus_finds_the_jobs_that_the_rules_expect(chart):
    objects = chart.render(**EVERYTHING)
    monitor = objects["ServiceMonitor"]["vsmgw"]["spec"]
    jobs = {
        name: each["metadata"]["labels"][monitor["jobLabel"]]
        for name, each in objects["Service"].items()
        if monitor["selector"]["matchLabels"].items() <= each["metadata"]["labels"].items()
    }
    assert set(jobs) == {f"{name}-ops" for name in REPLICATED}
    scraped = yaml.safe_load((MONITORING / "prometheus.yml").read_text())["scrape_configs"]
    assert set(jobs.values()) == {each["job_name"] for each in scraped}


def test_the_rules_are_those_of_the_monitoring_folder(chart, tmp_path):
    rules = chart.render(**EVERYTHING)["PrometheusRule"]["vsmgw"]["spec"]
    original = yaml.safe_load((MONITORING / "rules.yml").read_text())
    assert rules == original, "copy deploy/monitoring/rules.yml into the chart's files/"
    (tmp_path / "rules.yml").write_text(yaml.safe_dump(rules))
    command = [need_program("promtool"), "check", "rules", "--lint-fatal", tmp_path / "rules.yml"]
    subprocess.run(command, check=True)
