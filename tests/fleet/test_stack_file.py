"""deploy/stack.yaml says what `vsmgw up` asks Swarm for. No swarm is needed to compare them."""

import re
from string import Template

import pytest
import yaml

from tests.support import ROOT
from vsmgw.fleet.swarm import plan, stack_file
from vsmgw.site.setup import create_site

TEXT = (ROOT / "deploy" / "stack.yaml").read_text()
NAME = "vsmgw-stack"
IMAGE = "registry.example.org/vsmgw:1"
SECRET = "vsmgw-stack_secret"
PROBE_SECRET = "vsmgw-stack_probe"
# No setting has its default, so that a value which the file spells out shows as a difference.
SETTINGS = {
    "network": {"base_port": 9000},
    "swarm": {"replicas": 3, "concentrators": 4, "cpus": 1.5},
    "containers": {"memory_mb": 300},
    "supervision": {"start_s": 45},
}


def ns(duration):
    number, unit = re.fullmatch(r"(\d+)(m?s)", duration).groups()
    return int(number) * {"ms": 10**6, "s": 10**9}[unit]


def in_api_words(table):
    """A table of the file whose keys the API has too."""
    return {
        key.title().replace("_", ""): ns(value) if re.fullmatch(r"\d+m?s", str(value)) else value
        for key, value in table.items()
    }


def container(service, secrets):
    found = {
        "Image": service.pop("image"),
        "Labels": {plan.STACK_LABEL: NAME},
        "User": service.pop("user"),
        "ReadOnly": service.pop("read_only"),
        "CapabilityDrop": service.pop("cap_drop"),
        "StopGracePeriod": ns(service.pop("stop_grace_period")),
        "Args": list(map(str, service.pop("command"))),
        "Env": sorted(f"{key}={value}" for key, value in service.pop("environment").items()),
    }
    if "healthcheck" in service:
        found["Healthcheck"] = in_api_words(service.pop("healthcheck"))
    for mount in service.pop("volumes", ()):
        found.setdefault("Mounts", []).append(in_api_words(mount))
    for each in service.pop("secrets", ()):
        file = {"Name": each["source"], "UID": each["uid"], "GID": each["gid"]}
        name = secrets[each["source"]]["name"]
        secret = {"File": {**file, "Mode": each["mode"]}, "SecretName": name}
        found.setdefault("Secrets", []).append(secret)
    return found


def spec(service_name, service, secrets):
    """What `docker stack deploy` makes of a service. A key that this does not know is left over."""
    deploy, logging, networks = (service.pop(key) for key in ("deploy", "logging", "networks"))
    limits = deploy.pop("resources")["limits"]
    aliases = networks["net"]["aliases"] if isinstance(networks, dict) else []
    endpoint = {"Mode": deploy.pop("endpoint_mode")}
    for port in service.pop("ports", ()):
        numbers = {"TargetPort": int(port["target"]), "PublishedPort": int(port["published"])}
        published = {"Protocol": port["protocol"], "PublishMode": port["mode"], **numbers}
        endpoint.setdefault("Ports", []).append(published)
    everywhere = deploy.pop("mode", None) == "global"
    return {
        "Name": f"{NAME}_{service_name}",
        "Labels": {plan.STACK_LABEL: NAME},
        "TaskTemplate": {
            "ContainerSpec": container(service, secrets),
            "Resources": {
                "Limits": {
                    "NanoCPUs": round(float(limits["cpus"]) * 10**9),
                    "MemoryBytes": int(limits["memory"].removesuffix("m")) << 20,
                }
            },
            "RestartPolicy": in_api_words(deploy.pop("restart_policy")),
            "Networks": [
                {"Target": name, "Aliases": [*aliases, service_name]} for name in networks
            ],
            "LogDriver": {"Name": logging["driver"], "Options": logging["options"]},
        },
        "UpdateConfig": in_api_words(deploy.pop("update_config")),
        "RollbackConfig": in_api_words(deploy.pop("rollback_config")),
        "Mode": {"Global": {}}
        if everywhere
        else {"Replicated": {"Replicas": deploy.pop("replicas")}},
        "EndpointSpec": endpoint,
        **service,
        **deploy,
    }


def flat(tree, path=""):
    if not isinstance(tree, dict) or not tree:
        return {path: tree}
    return {k: v for key, part in tree.items() for k, v in flat(part, f"{path}/{key}").items()}


def differences(text, site):
    values = stack_file.values_for(site, IMAGE, SECRET, PROBE_SECRET)
    # Template knows no ${NAME:?complaint}. One with a hyphen stays and fails, as it does in Docker.
    text = re.sub(r"(?m)^ *#.*|:\?[^}-]*", "", text)
    file = yaml.safe_load(Template(text).substitute(values))
    said = {
        # Anchors share their tables, and `spec` takes them apart.
        service_name: spec(service_name, yaml.safe_load(yaml.safe_dump(service)), file["secrets"])
        for service_name, service in file["services"].items()
    }
    registry = site.registry()
    planned = {
        service_name: plan.replica_service(
            site, registry, service_name, IMAGE, "net", {"SecretName": SECRET}
        )
        for service_name in ("h1", "concentrator")
    }
    planned[plan.DOOR] = plan.balancer_service(site, registry, IMAGE, "net")
    planned[plan.OBSERVER] = plan.observer_service(
        site, registry, IMAGE, "net", {"SecretName": PROBE_SECRET}
    )
    in_file = flat(said)
    in_plan = flat(planned)
    return {key for key in in_file.keys() | in_plan.keys() if in_file.get(key) != in_plan.get(key)}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plan, "stack_name", lambda _: NAME)
        yield create_site(tmp_path_factory.mktemp("stack") / "site", settings=SETTINGS)


def test_the_file_says_the_same_as_the_plan(site):
    assert differences(TEXT, site) == set()
    assert yaml.safe_load(TEXT)["networks"] == {"net": {"driver": "overlay", "attachable": True}}


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        ("start-first, monitor: 5s", "stop-first, monitor: 5s", "/h1/UpdateConfig/Order"),
        ("${VSMGW_CONCENTRATORS}", "2", "/concentrator/Mode/Replicated/Replicas"),
        ("protocol: udp", "protocol: tcp", "/door/EndpointSpec/Ports"),
        ("  TMPDIR: /tmp\n", "", "/h1/TaskTemplate/ContainerSpec/Env"),
        ("h1=door.", "h1=h1.", "/observer/TaskTemplate/ContainerSpec/Args"),
        ("  read_only: true\n", "  read_only: true\n  init: true\n", "/door/init"),
    ],
)
def test_a_planted_difference_is_found(site, old, new, found):
    assert found in differences(TEXT.replace(old, new), site)
