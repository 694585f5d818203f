"""vsmgw.toml: what it may say, and its defaults."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from msgspec import Meta

from vsmgw.errors import InputError
from vsmgw.metering.continuity import PowerLimits
from vsmgw.pki.tls import BSI_SESSION_S, CONCENTRATOR_NAME
from vsmgw.storage.postgres.access import split_password
from vsmgw.tomlfile import Table, read_toml

VERSION = 1
DEFAULT_PORT = 8883
LOOPBACK = "127.0.0.1"
PORTS_PER_HOST = 10

_HOSTNAME = re.compile(r"(?=.{1,253}$)[a-z0-9_][a-z0-9_-]{0,62}(\.[a-z0-9_-]{1,63})*", re.I | re.A)

TEMPLATE = """\
# A vsmgw site. Services read this file when they start; docs/reference.md lists every key.
version = 1

[network]
# Where meters connect, and the host names or addresses that they reach this machine by.
# `vsmgw configure` changes both, and puts the names into the servers' certificates.
listen = "127.0.0.1"
names = []
# The first host and the concentrator use this port and the next nine.
base_port = 8883

[gateway]
# The zone of local times in telegrams, unless a meter was added with its own.
timezone = "Europe/Berlin"
# A host's journal grows to this size. If it is all undelivered, the host then pushes back.
quota_mb = 10240
# Delivered readings stay this long, or until the quota needs their room.
retention_days = 60

[containers]
memory_mb = 1024
"""


def check_address(address: str) -> str:
    try:
        return str(ipaddress.ip_address(address))
    except ValueError:
        raise InputError(f"{address!r} is not an IP address to listen on, like 0.0.0.0") from None


def check_name(name: str) -> str:
    try:
        return str(ipaddress.ip_address(name))
    except ValueError:
        if not _HOSTNAME.fullmatch(name) or name.lower() == CONCENTRATOR_NAME:
            raise InputError(f"{name!r} is not a host name that a site can have") from None
    return name


def check_url(url: str, *, plain_on_loopback: bool = False) -> str:
    """Returns its host. The URL is not repeated, since it may hold a secret."""
    try:
        parts = urlsplit(url)
        may_be_plain = plain_on_loopback and parts.hostname in ("localhost", LOOPBACK, "::1")
        schemes = ("https", "http") if may_be_plain else ("https",)
        is_one_word = url.isprintable() and " " not in url
        is_clean = is_one_word and parts.username is None and parts.port != 0
        if is_clean and parts.hostname and parts.scheme in schemes:
            return check_name(parts.hostname)
    except ValueError:
        pass
    raise InputError("the URL must be like https://host.example.org:9443/path, without a password")


def load_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone, like Europe/Berlin") from None


class Network(Table, frozen=True):
    """[network]: where the services listen, and the names that clients know them by."""

    listen: str = LOOPBACK
    han_listen: str = LOOPBACK
    wan_listen: str = LOOPBACK
    ops_listen: str = LOOPBACK
    names: tuple[str, ...] = ()
    passwords: bool = False
    base_port: Annotated[int, Meta(ge=1, le=65536 - PORTS_PER_HOST)] = DEFAULT_PORT
    concentrator_url: Annotated[str, Meta(pattern="^https://[^/]")] | None = None
    session_s: Annotated[float, Meta(ge=1, le=BSI_SESSION_S)] | None = None

    def __post_init__(self) -> None:
        for address in (self.listen, self.han_listen, self.wan_listen, self.ops_listen):
            check_address(address)
        for name in self.names:
            check_name(name)


class GatewaySettings(Table, frozen=True):
    """[gateway]: how a host takes and keeps readings."""

    timezone: str = "Europe/Berlin"
    quota_mb: Annotated[float, Meta(ge=1, le=1e9)] = 10240
    retention_days: Annotated[float, Meta(ge=0, le=36500)] = 60
    max_power_kw: Annotated[float, Meta(gt=0, le=1e12)] = 500
    household_power_kw: Annotated[float, Meta(gt=0, le=1e12)] = 70
    silent_after_s: Annotated[float, Meta(gt=0, le=1e9)] = 7200
    messages_per_s: Annotated[float, Meta(ge=1, le=1e9)] = 2000
    latency_ms: Annotated[float, Meta(ge=0, le=60_000)] = 100
    series_days: Annotated[int, Meta(ge=42, le=1100)] = 50
    admin_poll_s: Annotated[float, Meta(ge=0.1, le=86_400)] = 60

    def __post_init__(self) -> None:
        load_zone(self.timezone)

    @property
    def power_limits(self) -> PowerLimits:
        return PowerLimits(1000 * self.max_power_kw, 1000 * self.household_power_kw)

    @property
    def quota_bytes(self) -> int:
        return int(self.quota_mb * 2**20)

    @property
    def retention_s(self) -> float:
        return self.retention_days * 86_400


class ConcentratorSettings(Table, frozen=True):
    """[concentrator]: how long it keeps readings. By default, it keeps them for good."""

    retention_days: Annotated[float, Meta(ge=1, le=36500)] | None = None


class Containers(Table, frozen=True):
    """[containers]: the limits of each service's container."""

    memory_mb: Annotated[int, Meta(ge=64)] = 1024


class Pki(Table, frozen=True):
    """[pki]: the certificates that the site issues."""

    validity_days: Annotated[int, Meta(ge=1, le=3650)] = 730


Seconds = Annotated[float, Meta(gt=0, le=1e9)]
Strategy = Literal["cold", "warm", "migrate"]


class HeadEnd(Table, frozen=True):
    """[headend]: where the concentrator sends readings on to, and how often."""

    url: str | None = None
    every_s: Seconds = 900

    def __post_init__(self) -> None:
        if self.url is not None:
            check_url(self.url, plain_on_loopback=True)


class Supervision(Table, frozen=True):
    """[supervision]: how the supervisor probes a service, and when it gives up on it."""

    probe_s: Annotated[float, Meta(ge=0.01, le=3600)] = 0.5
    slow_s: Seconds = 1
    timeout_s: Seconds = 3
    hang_s: Seconds = 5
    start_s: Seconds = 60


class Rejuvenation(Table, frozen=True):
    """[rejuvenation]: when and how a service that still works is replaced."""

    strategy: Strategy = "cold"
    every_s: Seconds | None = None
    memory_mb: Annotated[float, Meta(gt=0)] | None = None
    latency_ms: Annotated[float, Meta(gt=0)] | None = None
    min_age_s: Seconds = 60


class Store(Table, frozen=True):
    """[store]: the site's database. Without a URL, the data is in SQLite files in the site."""

    url: str | None = None
    schema: Annotated[str, Meta(pattern="^vsmgw_[a-z0-9_]{1,50}$")] | None = None

    def __post_init__(self) -> None:
        if (self.url is None) != (self.schema is None):
            raise InputError("[store] is written by `vsmgw init --store` or `vsmgw store move`")
        if self.url is None:
            return
        _, password = split_password(self.url)
        if password is not None:
            raise InputError("[store] url: the password belongs in the site's store/password")


class Swarm(Table, frozen=True):
    """[swarm]: how many replicas run on Docker Swarm, and how they are reached."""

    replicas: Annotated[int, Meta(ge=1, le=16)] = 2
    concentrators: Annotated[int, Meta(ge=1, le=64)] = 2
    cpus: Annotated[float, Meta(ge=0.1, le=64)] = 1
    routing_mesh: bool = False


class Config(Table, frozen=True):
    """All of vsmgw.toml."""

    version: int = VERSION
    network: Network = Network()
    gateway: GatewaySettings = GatewaySettings()
    concentrator: ConcentratorSettings = ConcentratorSettings()
    containers: Containers = Containers()
    pki: Pki = Pki()
    headend: HeadEnd = HeadEnd()
    supervision: Supervision = Supervision()
    rejuvenation: Rejuvenation = Rejuvenation()
    store: Store = Store()
    swarm: Swarm = Swarm()

    def __post_init__(self) -> None:
        kept_days = self.concentrator.retention_days
        if kept_days is not None and kept_days <= self.gateway.retention_days:
            raise InputError(
                "[concentrator] retention_days must be more than [gateway] retention_days, which "
                f"is {self.gateway.retention_days:g}: a journal would send deleted readings again"
            )


def load_config(path: Path) -> Config:
    return read_toml(path, Config, VERSION)
