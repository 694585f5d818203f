"""Where a site keeps its files, and which ports its services use."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from vsmgw.errors import InputError
from vsmgw.pki.tls import ClientRole
from vsmgw.site import history_file
from vsmgw.site.config import LOOPBACK, PORTS_PER_HOST, Config, load_config
from vsmgw.site.new_folder import refuse_cut_off
from vsmgw.site.registry import Registry, load_registry
from vsmgw.storage.data_files import JOURNAL_FILE, METER_KEY_SUFFIX, READINGS_FILE

CONFIG_NAME = "vsmgw.toml"
# The concentrator's name among the services. Hosts are h1, h2 and so on.
CONCENTRATOR = "concentrator"
# The `kind` in the deployment file of a site that Helm runs.
KUBERNETES = "kubernetes"

Interface = Literal["lmn", "han", "wan", "ops", "password", "wake"]

_LOOPBACK_OF_WILDCARD = {"0.0.0.0": LOOPBACK, "::": "::1"}
# Within a host's ten ports. The concentrator's two lie among those of the first host.
_PORT_OFFSETS = {"lmn": 0, "han": 1, "ops": 2, "password": 5, "wake": 6}
_CONCENTRATOR_PORT_OFFSETS = {"wan": 3, "ops": 4}
_CONSOLE_PORT_OFFSET = 7


class Address(NamedTuple):
    """Where something listens."""

    host: str
    port: int

    def reachable(self) -> "Address":
        """Where a program on this machine finds what listens here."""
        return Address(_LOOPBACK_OF_WILDCARD.get(self.host, self.host), self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class TenantFiles(NamedTuple):
    """What a tenant is given."""

    cert: Path
    key: Path
    letter: Path


class Paths:
    """Names the files in a site's folder, which need not exist yet.

    Each service has a folder of its own, so that a container can be given that alone. A `service`
    is the concentrator, or a host as the registry names it.
    """

    def __init__(self, root: str | os.PathLike[str]) -> None:
        self.root = Path(root).resolve()
        self.config_file = self.root / CONFIG_NAME
        self.ca_key = self.root / "ca" / "ca.key"
        self.public = self.root / "public"
        self.ca_cert = self.public / "ca.crt"
        self.registry_file = self.public / "registry.json"
        self.history_file = self.public / history_file.NAME
        self.bundles = self.root / "clients" / "bundles"
        self.letters = self.root / "clients" / "letters"
        self.store = self.root / "store"
        self.store_key = self.store / "key"
        self.store_password = self.store / "password"
        self.run = self.root / "run"
        self.deployment_file = self.run / "deployment.json"
        # The supervisor holds a lock on it while it runs.
        self.supervisor_pid_file = self.run / "supervisor.pid"
        self.failure_log = self.root / "failures.jsonl"
        self.label_file = self.root / "label"

    def service(self, name: str) -> Path:
        return self.root / name if name == CONCENTRATOR else self.root / "hosts" / name

    def keys(self, service: str) -> Path:
        return self.service(service) / "keys"

    def data(self, service: str) -> Path:
        return self.service(service) / "data"

    def data_file(self, service: str) -> Path:
        """Where the service's SQLite file is, or would be. Its lock is named after it."""
        return self.data(service) / (READINGS_FILE if service == CONCENTRATOR else JOURNAL_FILE)

    def started_marker(self, host: str) -> Path:
        """Shows that the host has had a journal. It lies outside the data folder, to outlast it."""
        return self.service(host) / "started"

    def identity(self, service: str) -> Path:
        """Key and certificate in one file, so that a renewal replaces both at once."""
        return self.keys(service) / "tls.pem"

    def rsa_identity(self, host: str) -> Path:
        """For the password listener, whose devices may know only RSA."""
        return self.keys(host) / "rsa.pem"

    def public_identity(self, service: str) -> Path:
        """For browsers, if the site has a certificate from a public authority."""
        return self.keys(service) / "public.pem"

    def signing_key(self, host: str, gateway: str, number: int) -> Path:
        return self.keys(host) / f"{gateway}.{number}.pem"

    def meter_key(self, host: str, meter: str, number: int) -> Path:
        return self.keys(host) / f"{meter}.{number}{METER_KEY_SUFFIX}"

    def meter_keys(self, host: str) -> Iterator[Path]:
        """Those that are in the host's folder."""
        return self.keys(host).glob(f"*{METER_KEY_SUFFIX}")

    def client(self, role: ClientRole, name: str) -> tuple[Path, Path]:
        """Its certificate and its key."""
        folder = self.root / "clients" / f"{role}s"
        return folder / f"{name}.crt", folder / f"{name}.key"

    def bundle(self, meter: str) -> Path:
        return self.bundles / f"{meter}.zip"

    def former_tenant(self, gateway: str, number: int) -> TenantFiles:
        folder = self.root / "clients" / "former-tenants"
        stem = f"{gateway}.{number}"
        return TenantFiles(folder / f"{stem}.crt", folder / f"{stem}.key", folder / f"{stem}.html")

    def letter(self, gateway: str) -> Path:
        return self.letters / f"{gateway}.html"


class Site(Paths):
    """A site's folder with its settings, which also say where its services listen."""

    # For a benchmark's baseline: reading its store must not give it this release's schema steps.
    keeps_schema = False

    def __init__(self, root: str | os.PathLike[str], config: Config | None = None) -> None:
        super().__init__(root)
        refuse_cut_off(self.root)
        if not self.config_file.is_file():
            raise InputError(f"{root} is not a site: it has no {CONFIG_NAME} (see `vsmgw init`)")
        self.config: Config = config or load_config(self.config_file)

    def registry(self) -> Registry:
        return load_registry(self.registry_file)

    def empty_data_folders(self) -> None:
        # A host that starts need not wait for this to load.
        import shutil

        for service in (CONCENTRATOR, *self.registry().hosts):
            shutil.rmtree(self.data(service))
            self.data(service).mkdir(mode=0o700)
            self.started_marker(service).unlink(missing_ok=True)

    def check_ports(self, hosts: int) -> None:
        """Raises InputError if there are not enough ports for so many hosts."""
        if self.config.network.base_port + PORTS_PER_HOST * hosts > 65536:
            raise InputError(f"{hosts} hosts would need ports above 65535: lower base_port")

    def listeners(self, registry: Registry, service: str) -> dict[Interface, Address]:
        if service == CONCENTRATOR:
            return self.concentrator_listeners()
        return self.listeners_of_slot(registry.hosts[service].slot)

    def concentrator_listeners(self) -> dict[Interface, Address]:
        network = self.config.network
        offsets = _CONCENTRATOR_PORT_OFFSETS
        return {
            "wan": Address(network.wan_listen, network.base_port + offsets["wan"]),
            "ops": Address(network.ops_listen, network.base_port + offsets["ops"]),
        }

    @property
    def console_port(self) -> int:
        return self.config.network.base_port + _CONSOLE_PORT_OFFSET

    def listeners_of_slot(self, slot: int) -> dict[Interface, Address]:
        network = self.config.network
        first_port = network.base_port + PORTS_PER_HOST * slot
        self.check_ports(hosts=slot + 1)
        listeners: dict[Interface, Address] = {
            "lmn": Address(network.listen, first_port + _PORT_OFFSETS["lmn"]),
            "han": Address(network.han_listen, first_port + _PORT_OFFSETS["han"]),
            "ops": Address(network.ops_listen, first_port + _PORT_OFFSETS["ops"]),
            "wake": Address(network.wan_listen, first_port + _PORT_OFFSETS["wake"]),
        }
        if network.passwords:
            listeners["password"] = Address(network.listen, first_port + _PORT_OFFSETS["password"])
        return listeners

    def is_on_kubernetes(self) -> bool:
        """A damaged note counts as none here. `vsmgw status` names it."""
        try:
            return bool(json.loads(self.deployment_file.read_bytes())["kind"] == KUBERNETES)
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def address(self, registry: Registry, service: str, interface: Interface) -> Address:
        """Where a program on this machine connects."""
        address = self.listeners(registry, service)[interface].reachable()
        if address.host in _LOOPBACK_OF_WILDCARD.values() and self.is_on_kubernetes():
            # The settings give this listener no address of its own, and it is not on this machine.
            network = self.config.network
            host = next(iter(network.names), network.listen)
            return Address(host, address.port).reachable()
        return address

    def named_address(self, registry: Registry, host: str, interface: Interface) -> Address:
        """Where a device is told to connect."""
        address = self.address(registry, host, interface)
        return Address(next(iter(self.config.network.names), address.host), address.port)

    def concentrator_url(self, registry: Registry) -> str:
        own = f"https://{self.address(registry, CONCENTRATOR, 'wan')}"
        given = self.config.network.concentrator_url or os.environ.get("VSMGW_CONCENTRATOR_URL")
        return (given or own).rstrip("/")

    def host_addresses(self, registry: Registry, host: str) -> dict[str, Any]:
        return {
            "lmn": self.address(registry, host, "lmn")._asdict(),
            "han_url": f"https://{self.address(registry, host, 'han')}",
            "gateway_ops_url": f"http://{self.address(registry, host, 'ops')}",
        }

    def credentials(self, role: ClientRole, name: str) -> dict[str, str]:
        cert, key = self.client(role, name)
        return {"cert": str(cert), "key": str(key)}

    def describe(self) -> dict[str, Any]:
        """What `init --json` prints: all that a client needs, without revoked identities."""
        registry = self.registry()
        addresses = {host: self.host_addresses(registry, host) for host in registry.hosts}
        gateways: dict[str, dict[str, Any]] = {
            name: {
                "id": name,
                "host": gateway.host,
                **addresses[gateway.host],
                "consumer": self.credentials("consumer", name),
                "meters": [],
                "devices": [
                    {"id": each, **self.credentials("device", each)}
                    for each in registry.devices_of(name)
                ],
            }
            for name, gateway in registry.real_gateways().items()
            if not gateway.cert.revoked
        }
        for name, meter in registry.real_meters().items():
            if not meter.cert.revoked:
                zone = meter.timezone or self.config.gateway.timezone
                entry = {"id": name, **self.credentials("meter", name), "timezone": zone}
                gateways[meter.gateway]["meters"].append(entry)
        return {
            "ca": str(self.ca_cert),
            **next(iter(addresses.values())),
            "concentrator_url": f"https://{self.address(registry, CONCENTRATOR, 'wan')}",
            "concentrator_ops_url": f"http://{self.address(registry, CONCENTRATOR, 'ops')}",
            "headend": self.credentials("headend", "headend"),
            "admin": self.credentials("admin", "admin"),
            "technician": self.credentials("technician", "technician"),
            "gateways": list(gateways.values()),
        }
