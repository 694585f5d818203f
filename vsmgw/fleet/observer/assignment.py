"""All that an observer knows. It comes from the site's folder, or from a probe secret."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.fleet import labels, orchestrators
from vsmgw.fleet.services import client_interface, identities
from vsmgw.protocol.probing import PROBE
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.config import Supervision
from vsmgw.site.layout import Address
from vsmgw.site.live_registry import LiveRegistry
from vsmgw.site.provisioning import provision
from vsmgw.site.registry import PROBE_ID, Registry
from vsmgw.tomlfile import read_text
from vsmgw.versioned import decode_versioned

VERSION = 1
_LARGEST_SECRET_BYTES = 1 << 20
_TARGET = re.compile(
    r"(?P<service>concentrator|h[1-9][0-9]*)="
    r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<host>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?)):(?P<port>[0-9]{1,5})",
    re.ASCII | re.IGNORECASE,
)

# By service name.
Targets = dict[str, list[Address]]


class Assignment(msgspec.Struct):
    """Whom to observe, and as whom. As JSON it is the probe secret, so its fields are stored."""

    version: int
    site: str
    ca: str
    # The probe's key and certificate, as PEM.
    identity: str
    targets: Targets
    timing: Supervision
    label_name: str | None
    # Whether the concentrator takes records.
    stores_log: bool

    def __repr__(self) -> str:
        """Without the key."""
        return f"Assignment({self.site})"


def parse_targets(entries: Sequence[str]) -> Targets:
    """From SERVICE=HOST:PORT. A service that is named again has several addresses."""
    targets: Targets = {}
    for entry in entries:
        match = _TARGET.fullmatch(entry.strip())
        if match is None or not 0 < int(match["port"]) < 65536:
            raise InputError(
                f"--at {entry[:80]!r} must be like h1=gateway.example.org:8883 "
                "or concentrator=192.0.2.1:8886"
            )
        address = Address(match["ipv6"] or match["host"], int(match["port"]))
        targets.setdefault(match["service"].lower(), []).append(address)
    return targets


def secret_of(site: Site) -> bytes:
    """For an observer on another machine."""
    _ensure_identity(site)
    return msgspec.json.encode(_of_site(site, site.registry(), from_afar=True))


def write_secret(site: Site, path: Path) -> None:
    """It replaces only another secret, so that a slip cannot put the key into a log."""
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}")
    if path.exists() and path.stat().st_size:
        try:
            _read_secret(path)
        except InputError:
            raise InputError(f"{path} exists, and is not a probe secret") from None
    files.replace(path, secret_of(site) + b"\n", files.PRIVATE)


def open_source(path: Path) -> Callable[[], Assignment]:
    """Gives what the folder or the secret says now, so a renewed certificate needs no restart."""
    if path.is_file():
        return lambda: _read_secret(path)
    site = Site(path)
    _ensure_identity(site)
    registry = LiveRegistry(site.registry_file)
    from_afar = orchestrators.runs_on_cluster(site)
    return lambda: _of_site(site, registry.refresh(), from_afar=from_afar)


def _ensure_identity(site: Site) -> None:
    """A site of release 0.1.0 has none, and another copy of the folder may have its files."""
    has_files = all(path.exists() for path in site.client(PROBE, PROBE_ID))
    if not has_files or site.registry().probe is None:
        with provision(site) as provisioner:
            provisioner.issue_probe()


def _of_site(site: Site, registry: Registry, *, from_afar: bool) -> Assignment:
    cert, key = site.client(PROBE, PROBE_ID)
    locate = site.named_address if from_afar else site.address
    return Assignment(
        version=VERSION,
        site=registry.site,
        ca=read_text(site.ca_cert),
        identity=read_text(key) + read_text(cert),
        targets={
            service_name: [locate(registry, identity, client_interface(service_name))]
            for service_name, identity in identities(registry).items()
        },
        timing=site.config.supervision,
        label_name=labels.read_name(site),
        stores_log=open_backend(site).supports_replicas,
    )


def _read_secret(path: Path) -> Assignment:
    refusal = InputError(f"{path} is neither a site's folder nor what `vsmgw probe-secret` prints")
    if path.stat().st_size > _LARGEST_SECRET_BYTES:
        raise refusal
    try:
        return decode_versioned(read_text(path), Assignment, path, VERSION)
    except (msgspec.DecodeError, RecursionError):
        raise refusal from None
