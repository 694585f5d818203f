"""Finds the certificates that a renewal is about."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.pki.tls import ClientRole
from vsmgw.site.layout import CONCENTRATOR
from vsmgw.site.provisioning import Provisioner
from vsmgw.site.registry import PROBE_ID, Credential


class Renewable(NamedTuple):
    """A certificate of the site, and how to issue its successor."""

    role: str
    name: str
    credential: Credential
    issue: Callable[[], object]


def _all(provisioner: Provisioner) -> Iterator[Renewable]:
    registry = provisioner.registry

    def server(name: str, cert: Credential) -> Renewable:
        return Renewable("server", name, cert, partial(provisioner.issue_server, name))

    def client(role: ClientRole, name: str, cert: Credential) -> Renewable:
        return Renewable(role, name, cert, partial(provisioner.issue_client, role, name, cert))

    yield server(CONCENTRATOR, registry.concentrator)
    for name, host in registry.hosts.items():
        yield server(name, host.cert)
    yield client("headend", "headend", registry.headend)
    if registry.probe is not None:
        yield client("probe", PROBE_ID, registry.probe)
    for name, gateway in registry.gateways.items():
        yield Renewable("gateway", name, gateway.cert, partial(provisioner.issue_signing_key, name))
        yield client("consumer", name, gateway.consumer)
    for name, meter in registry.meters.items():
        yield client("meter", name, meter.cert)
    for name, relay in registry.relays.items():
        yield client("relay", name, relay.cert)
    for name, party in registry.parties.items():
        yield Renewable(party.role, name, party.cert, partial(provisioner.issue_party, name))


def select(provisioner: Provisioner, names: set[str], ending_before_s: float) -> list[Renewable]:
    """Those with these names, and those that end before a time. Nothing revoked comes back."""
    everything = list(_all(provisioner))
    active = [each for each in everything if not each.credential.revoked]
    for name in sorted(names - {each.name for each in active}):
        if any(each.name == name for each in everything):
            raise InputError(f"{name} is revoked, and stays so: add a new one")
        raise InputError(f"this site has no meter, gateway, party or service {name!r}")
    return [
        each for each in active if each.name in names or each.credential.expires_s < ending_before_s
    ]
