"""What Swarm is asked for, in the words of the engine's API. deploy/stack.yaml says the same."""

from hashlib import sha256
from typing import Any

import msgspec

from vsmgw.balancer.routes import Route
from vsmgw.errors import InputError
from vsmgw.fleet.local.container_plan import IMAGE_USER, check_database, protocol
from vsmgw.fleet.runtime import STOP_TIMEOUT_S, service_names
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.registry import Registry

Spec = dict[str, Any]

DOOR = "door"
# With this label, `docker stack ps` and its like work on what `up` makes.
STACK_LABEL = "com.docker.stack.namespace"
_NS = 10**9
# Without `site` and the `socket` module, Python starts in about 10 ms. Not /readyz: a restart
# does not bring the database back.
_HEALTH = (
    "import _socket, sys; s = _socket.socket(); s.connect(('127.0.0.1', int(sys.argv[1]))); "
    r"s.send(b'GET /healthz HTTP/1.0\r\n\r\n'); sys.exit(s.recv(12)[9:] != b'200')"
)


def check_site(site: Site) -> None:
    if not site.on_postgres:
        raise InputError("Swarm needs PostgreSQL, and this site has SQLite: see `vsmgw store move`")
    check_database(site)


def stack_name(registry: Registry) -> str:
    """Every copy of the folder has the same database, and so the same stack."""
    return f"vsmgw-{registry.site}"


def network_name(stack: str) -> str:
    return f"{stack}_net"


def secret_name(stack: str, secret: bytes) -> str:
    """A secret cannot change. It holds a random key, so its digest gives no password away."""
    return f"{stack}_{sha256(secret).hexdigest()[:12]}"


def settings_digest(site: Site) -> str:
    """Of what replicas read only when they start. A new one makes Swarm replace them."""
    settings = msgspec.to_builtins(site.config)
    for table in ("swarm", "containers", "supervision", "rejuvenation", "pki"):
        del settings[table]
    del settings["network"]["names"]
    return sha256(msgspec.json.encode(settings)).hexdigest()[:12]


def ops_port(site: Site, service_name: str) -> int:
    """The same for every shard, so that Prometheus finds them all under one name."""
    return site.config.network.base_port + (4 if service_name == CONCENTRATOR else 2)


def start_s(site: Site) -> int:
    return max(1, round(site.config.supervision.start_s))


def route(site: Site, registry: Registry, service_name: str) -> Route:
    listeners = site.listeners(registry, service_names(registry)[service_name])
    ports = [(protocol(name), at.port) for name, at in listeners.items() if name != "ops"]
    tcp, udp = (tuple(port for kind, port in ports if kind == each) for each in ("tcp", "udp"))
    # The dot keeps a node's search domains from answering for a shard that has no replica.
    return Route(f"{service_name}.", ops_port(site, service_name), tcp, udp)


def _published(routes: list[Route], mode: str) -> list[Spec]:
    ports = [(port, "tcp") for each in routes for port in each.tcp]
    ports += [(port, "udp") for each in routes for port in each.udp]
    return [
        {"Protocol": kind, "TargetPort": port, "PublishedPort": port, "PublishMode": mode}
        for port, kind in sorted(ports)
    ]


def _service(
    site: Site, stack: str, service_name: str, image: str, network_id: str, container: Spec
) -> Spec:
    config, labels = site.config, {STACK_LABEL: stack}
    aliases = {DOOR: [], CONCENTRATOR: ["concentrators"]}.get(service_name, ["gateways"])
    # Two doors cannot hold one node's ports.
    turns = {"Parallelism": 1, "Order": "stop-first" if service_name == DOOR else "start-first"}
    return {
        "Name": f"{stack}_{service_name}",
        "Labels": labels,
        "TaskTemplate": {
            "ContainerSpec": {
                "Image": image,
                "Labels": labels,
                "User": f"{IMAGE_USER}:{IMAGE_USER}",
                "ReadOnly": True,
                "CapabilityDrop": ["ALL"],
                "StopGracePeriod": STOP_TIMEOUT_S * _NS,
                "Healthcheck": {
                    "Test": ["CMD", "python3", "-ISc", _HEALTH, str(ops_port(site, service_name))],
                    # A replica enters DNS only after its first check, so this is short.
                    "Interval": (5 if service_name == DOOR else 2) * _NS,
                    "Timeout": 5 * _NS,
                    "Retries": 3,
                    "StartPeriod": start_s(site) * _NS,
                },
                **container,
            },
            "Resources": {
                "Limits": {
                    "NanoCPUs": round(config.swarm.cpus * 1000) * 10**6,
                    "MemoryBytes": config.containers.memory_mb << 20,
                }
            },
            "RestartPolicy": {"Condition": "any", "Delay": _NS // 2},
            "Networks": [{"Target": network_id, "Aliases": [*aliases, service_name]}],
            "LogDriver": {"Name": "json-file", "Options": {"max-size": "10m", "max-file": "2"}},
        },
        "UpdateConfig": {**turns, "Monitor": 5 * _NS, "FailureAction": "rollback"},
        "RollbackConfig": {**turns, "Monitor": _NS, "FailureAction": "continue"},
    }


def replica_service(
    site: Site, registry: Registry, service_name: str, image: str, network_id: str, secret: Spec
) -> Spec:
    """`secret` has the engine's SecretID and SecretName."""
    swarm, user = site.config.swarm, str(IMAGE_USER)
    environment = {
        "TMPDIR": "/tmp",
        "VSMGW_BIND": "0.0.0.0",
        # Its name is its address on the overlay. Loopback is for the health check.
        "VSMGW_BIND_OPS": "$HOSTNAME,127.0.0.1",
        "VSMGW_SETTINGS": settings_digest(site),
    }
    if service_name != CONCENTRATOR:
        wan = site.address(registry, CONCENTRATOR, "wan").port
        environment["VSMGW_CONCENTRATOR_URL"] = f"https://{CONCENTRATOR}:{wan}"
        environment["VSMGW_PORT_OPS"] = str(ops_port(site, service_name))
    container = {
        "Args": ["replica", service_name],
        "Env": sorted(f"{key}={value}" for key, value in environment.items()),
        # What is written there counts against the memory limit.
        "Mounts": [{"Type": "tmpfs", "Target": "/tmp"}],
        "Secrets": [{"File": {"Name": "vsmgw", "UID": user, "GID": user, "Mode": 0o400}, **secret}],
    }
    count = swarm.concentrators if service_name == CONCENTRATOR else swarm.replicas
    mesh = {"Mode": "vip", "Ports": _published([route(site, registry, service_name)], "ingress")}
    return {
        **_service(site, stack_name(registry), service_name, image, network_id, container),
        "Mode": {"Replicated": {"Replicas": count}},
        "EndpointSpec": mesh if swarm.routing_mesh else {"Mode": "dnsrr"},
    }


def door_service(site: Site, registry: Registry, image: str, network_id: str) -> Spec:
    routes = [route(site, registry, service_name) for service_name in service_names(registry)]
    options = ["--listen", "0.0.0.0", "--ops-port", str(ops_port(site, DOOR))]
    container = {
        "Args": [DOOR, *options, *map(str, routes)],
        # The engine passes a name without replicas on to the node's resolver, which may be slow.
        "Env": ["RES_OPTIONS=timeout:1 attempts:1"],
    }
    return {
        **_service(site, stack_name(registry), DOOR, image, network_id, container),
        "Mode": {"Global": {}},
        "EndpointSpec": {"Mode": "dnsrr", "Ports": _published(routes, "host")},
    }
