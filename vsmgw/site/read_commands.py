"""The `vsmgw read` commands that deliver for a meter or a relay, ready for a shell."""

import shlex
from typing import NamedTuple

from vsmgw.pki.tls import ClientRole
from vsmgw.site.layout import Address, Site
from vsmgw.site.meter_settings import radio_ids
from vsmgw.site.registry import Registry

_EXAMPLE_PORT = "/dev/ttyUSB0"
# The frequency of modes T and C, and the sampling rate that rtl_wmbus expects.
_RECEIVER = "rtl_sdr -f 868.95M -s 1600000 - | rtl_wmbus"


class CredentialFiles(NamedTuple):
    """Where a client finds the CA's certificate, its own, and its key."""

    ca: str
    cert: str
    key: str


def files_in_site(site: Site, role: ClientRole, name: str) -> CredentialFiles:
    cert, key = site.client(role, name)
    return CredentialFiles(str(site.ca_cert), str(cert), str(key))


def _read(source: str, name: str, address: Address, files: CredentialFiles) -> str:
    words = ["vsmgw", "read", source, "--connect", str(address), "--ca", files.ca]
    words += ["--cert", files.cert, "--key", files.key]
    # The shell expands only a bare ~, and no id needs quotes.
    return f"{shlex.join(words)} --spool ~/vsmgw-spool-{name}"


def for_meter(name: str, radio_id: str | None, address: Address, files: CredentialFiles) -> str:
    command = _read(_EXAMPLE_PORT, name, address, files)
    return f"{command} --meter {name}={radio_id}" if radio_id else command


def for_relay(site: Site, registry: Registry, name: str) -> str | None:
    """None unless it is active, and has an active meter with a radio id."""
    relay = registry.relays[name]
    ids_by_meter = radio_ids(registry, relay.meters)
    if relay.cert.revoked or not ids_by_meter:
        return None
    address = site.named_address(registry, registry.host_of(next(iter(ids_by_meter))), "lmn")
    read = _read("-", name, address, files_in_site(site, "relay", name))
    meters = " ".join(f"--meter {meter}={radio_id}" for meter, radio_id in ids_by_meter.items())
    return f"{_RECEIVER} | {read} {meters}"
