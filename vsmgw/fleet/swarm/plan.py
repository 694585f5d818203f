"""What Swarm is asked for, in the words of the engine's API. deploy/stack.yaml says the same."""

from hashlib import sha256
from typing import Any

import msgspec

from vsmgw.balancer.routes import Route
from vsmgw.errors import InputError
from vsmgw.fleet import STOP_TIMEOUT_S
from vsmgw.fleet.containers import IMAGE_USER, LOG_OPTIONS, protocol
from vsmgw.fleet.services import client_interface, identities
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import Rejuvenation
from vsmgw.site.layout import Interface
from vsmgw.site.registry import Registry

Spec = dict[str, Any]

# The key in ORCHESTRATORS.
KIND = "swarm"
# The balancer's command and service name.
DOOR = "door"
OBSERVER = "observer"
# One goes on while the other's node is lost, or while it is replaced.
_OBSERVERS = 2
# With this label, `docker stack ps` and its like work on what `up` makes.
STACK_LABEL = "com.docker.stack.namespace"
_SECOND_NS = 10**9
# Without `site` and the `socket` module, Python starts in about 10 ms. It does not ask /readyz,
# since a restart does not bring the database back.
_HEALTH_CHECK = (
    "import _socket, sys; s = _socket.socket(); s.connect(('127.0.0.1', int(sys.argv[1]))); "
    r"s.send(b'GET /healthz HTTP/1.0\r\n\r\n'); sys.exit(s.recv(12)[9:] != b'200')"
)


def check_site(site: Site) -> None:
    backend = open_backend(site)
    if not backend.supports_replicas:
        raise InputError("Swarm needs PostgreSQL, and this site has SQLite: see `vsmgw store move`")
    if problem := backend.container_problem():
        raise InputError(problem)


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
    for table in ("swarm", "containers", "supervision", "pki"):
        del settings[table]
    # So that the digest of a site without rejuvenation stays what it was.
    if site.config.rejuvenation == Rejuvenation():
        del settings["rejuvenation"]
    del settings["network"]["names"]
    return sha256(msgspec.json.encode(settings)).hexdigest()[:12]


def ops_port(site: Site, service_name: str) -> int:
    """Every shard has the first one's, so that Prometheus finds them all under one name."""
    if service_name == CONCENTRATOR:
        return site.concentrator_listeners()["ops"].port
    return site.listeners_of_slot(0)["ops"].port


def start_s(site: Site) -> int:
    return max(1, round(site.config.supervision.start_s))


def published_ports(site: Site, registry: Registry, service_name: str) -> dict[Interface, int]:
    """All of a service's ports but ops, which is reached only from the site's overlay network."""
    listeners = site.listeners(registry, identities(registry)[service_name])
    return {interface: at.port for interface, at in listeners.items() if interface != "ops"}


def route(site: Site, registry: Registry, service_name: str) -> Route:
    ports = published_ports(site, registry, service_name).items()
    tcp = tuple(port for interface, port in ports if protocol(interface) == "tcp")
    udp = tuple(port for interface, port in ports if protocol(interface) == "udp")
    # The dot keeps a node's search domains from answering for a shard that has no replica.
    return Route(f"{service_name}.", ops_port(site, service_name), tcp, udp)


def _port_specs(routes: list[Route], mode: str) -> list[Spec]:
    ports = [(port, "tcp") for each in routes for port in each.tcp]
    ports += [(port, "udp") for each in routes for port in each.udp]
    return [
        {"Protocol": kind, "TargetPort": port, "PublishedPort": port, "PublishMode": mode}
        for port, kind in sorted(ports)
    ]


def _aliases(service_name: str) -> list[str]:
    """Prometheus finds all replicas of a role under one of these names."""
    if service_name in (DOOR, OBSERVER):
        return [service_name]
    role = "concentrators" if service_name == CONCENTRATOR else "gateways"
    return [role, service_name]


def _health_check(site: Site, service_name: str) -> Spec:
    # A replica enters DNS only after its first check, so its interval is short.
    interval_s = 5 if service_name == DOOR else 2
    return {
        "Test": ["CMD", "python3", "-ISc", _HEALTH_CHECK, str(ops_port(site, service_name))],
        "Interval": interval_s * _SECOND_NS,
        "Timeout": 5 * _SECOND_NS,
        "Retries": 3,
        "StartPeriod": start_s(site) * _SECOND_NS,
    }


def _service(
    site: Site, stack: str, service_name: str, image: str, network_id: str, container: Spec
) -> Spec:
    """What the specs of all services share."""
    labels = {STACK_LABEL: stack}
    # Two balancers cannot hold one node's ports.
    order = "stop-first" if service_name == DOOR else "start-first"
    one_by_one = {"Parallelism": 1, "Order": order}
    milli_cpus = round(site.config.swarm.cpus * 1000)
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
                "StopGracePeriod": STOP_TIMEOUT_S * _SECOND_NS,
                **container,
            },
            "Resources": {
                "Limits": {
                    "NanoCPUs": milli_cpus * 10**6,
                    "MemoryBytes": site.config.containers.memory_mb * 2**20,
                }
            },
            "RestartPolicy": {"Condition": "any", "Delay": _SECOND_NS // 2},
            "Networks": [{"Target": network_id, "Aliases": _aliases(service_name)}],
            "LogDriver": {"Name": "json-file", "Options": LOG_OPTIONS},
        },
        "UpdateConfig": {**one_by_one, "Monitor": 5 * _SECOND_NS, "FailureAction": "rollback"},
        "RollbackConfig": {**one_by_one, "Monitor": _SECOND_NS, "FailureAction": "continue"},
    }


def _replica_environment(site: Site, registry: Registry, service_name: str) -> list[str]:
    environment = {
        "TMPDIR": "/tmp",
        "VSMGW_BIND": "0.0.0.0",
        # Its name is its address on the overlay. Loopback is for the health check.
        "VSMGW_BIND_OPS": "$HOSTNAME,127.0.0.1",
        "VSMGW_SETTINGS": settings_digest(site),
    }
    if service_name != CONCENTRATOR:
        wan_port = site.address(registry, CONCENTRATOR, "wan").port
        environment["VSMGW_CONCENTRATOR_URL"] = f"https://{CONCENTRATOR}:{wan_port}"
        environment["VSMGW_PORT_OPS"] = str(ops_port(site, service_name))
    return sorted(f"{key}={value}" for key, value in environment.items())


def _with_secret(file_name: str, secret: Spec) -> Spec:
    """Also gives the container a /tmp in memory, where the keys in the secret are unpacked."""
    file = {"Name": file_name, "UID": str(IMAGE_USER), "GID": str(IMAGE_USER), "Mode": 0o400}
    return {"Mounts": [{"Type": "tmpfs", "Target": "/tmp"}], "Secrets": [{"File": file, **secret}]}


def replica_service(
    site: Site, registry: Registry, service_name: str, image: str, network_id: str, secret: Spec
) -> Spec:
    """The spec of a shard or the concentrator. `secret` has a SecretID and a SecretName."""
    settings = site.config.swarm
    container = {
        "Args": ["replica", service_name],
        "Env": _replica_environment(site, registry, service_name),
        "Healthcheck": _health_check(site, service_name),
        **_with_secret("vsmgw", secret),
    }
    replicas = settings.concentrators if service_name == CONCENTRATOR else settings.replicas
    endpoint: Spec = {"Mode": "dnsrr"}
    if settings.routing_mesh:
        ports = _port_specs([route(site, registry, service_name)], "ingress")
        endpoint = {"Mode": "vip", "Ports": ports}
    return {
        **_service(site, stack_name(registry), service_name, image, network_id, container),
        "Mode": {"Replicated": {"Replicas": replicas}},
        "EndpointSpec": endpoint,
    }


def balancer_service(site: Site, registry: Registry, image: str, network_id: str) -> Spec:
    routes = [route(site, registry, service_name) for service_name in identities(registry)]
    options = ["--listen", "0.0.0.0", "--ops-port", str(ops_port(site, DOOR))]
    container = {
        "Args": [DOOR, *options, *map(str, routes)],
        # The engine passes a name without replicas on to the node's resolver, which may be slow.
        "Env": ["RES_OPTIONS=timeout:1 attempts:1"],
        "Healthcheck": _health_check(site, DOOR),
    }
    return {
        **_service(site, stack_name(registry), DOOR, image, network_id, container),
        "Mode": {"Global": {}},
        "EndpointSpec": {"Mode": "dnsrr", "Ports": _port_specs(routes, "host")},
    }


def observer_service(
    site: Site, registry: Registry, image: str, network_id: str, secret: Spec
) -> Spec:
    """Observers go through the balancers, as meters do. `secret` is the probe's."""
    arguments = ["observe", "/run/secrets/probe"]
    for service_name in identities(registry):
        entrance = service_name if site.config.swarm.routing_mesh else DOOR
        port = published_ports(site, registry, service_name)[client_interface(service_name)]
        arguments += ["--at", f"{service_name}={entrance}.:{port}"]
    container = {"Args": arguments, "Env": ["TMPDIR=/tmp"], **_with_secret("probe", secret)}
    return {
        **_service(site, stack_name(registry), OBSERVER, image, network_id, container),
        "Mode": {"Replicated": {"Replicas": _OBSERVERS}},
        "EndpointSpec": {"Mode": "dnsrr"},
    }
