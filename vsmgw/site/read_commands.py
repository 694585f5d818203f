"""The `vsmgw read` commands that deliver for a meter or a relay, ready for a shell."""

import shlex

from vsmgw.pki.tls import ClientRole
from vsmgw.site.layout import Address, Site
from vsmgw.site.meter_settings import radio_ids
from vsmgw.site.registry import Registry

_EXAMPLE_PORT = "/dev/ttyUSB0"
# The frequency of modes T and C, and the sampling rate that rtl_wmbus expects.
_RECEIVER = "rtl_sdr -f 868.95M -s 1600000 - | rtl_wmbus"


def _read(
    site: Site, registry: Registry, source: str, role: ClientRole, name: str, meter: str
) -> str:
    """It connects to the host of `meter`."""
    lmn = site.address(registry, registry.host_of(meter), "lmn")
    address = Address(next(iter(site.config.network.names), lmn.host), lmn.port)
    cert, key = site.client(role, name)
    words = ["vsmgw", "read", source, "--connect", str(address), "--ca", str(site.ca_cert)]
    words += ["--cert", str(cert), "--key", str(key)]
    # The shell expands only a bare ~, and no id needs quotes.
    return f"{shlex.join(words)} --spool ~/vsmgw-spool-{name}"


def for_meter(site: Site, registry: Registry, name: str) -> str:
    return _read(site, registry, _EXAMPLE_PORT, "meter", name, name)


def for_relay(site: Site, registry: Registry, name: str) -> str | None:
    """None unless it is active, and has an active meter with a radio id."""
    relay = registry.relays[name]
    ids_by_meter = radio_ids(registry, relay.meters)
    if relay.cert.revoked or not ids_by_meter:
        return None
    read = _read(site, registry, "-", "relay", name, next(iter(ids_by_meter)))
    meters = " ".join(f"--meter {meter}={radio_id}" for meter, radio_id in ids_by_meter.items())
    return f"{_RECEIVER} | {read} {meters}"
