"""Finds the certificates that a renewal is about."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.site.layout import CONCENTRATOR
from vsmgw.site.provisioning import Provisioner
from vsmgw.site.registry import Credential


class Renewable(NamedTuple):
    role: str
    name: str
    credential: Credential
    issue: Callable[[], object]

    def renew(self, *, revoke_old: bool) -> None:
        self.issue()
        if revoke_old:
            del self.credential.serials[:-1]


def _all(p: Provisioner) -> list[Renewable]:
    registry = p.registry
    servers = {CONCENTRATOR: registry.concentrator}
    servers |= {name: host.cert for name, host in registry.hosts.items()}
    found = [
        Renewable("server", n, cert, partial(p.issue_server, n)) for n, cert in servers.items()
    ]
    headend = partial(p.issue_client, "headend", "headend", registry.headend)
    found.append(Renewable("headend", "headend", registry.headend, headend))
    for name, gateway in registry.gateways.items():
        found.append(Renewable("gateway", name, gateway.cert, partial(p.issue_signing_key, name)))
        consumer = partial(p.issue_client, "consumer", name, gateway.consumer)
        found.append(Renewable("consumer", name, gateway.consumer, consumer))
    for name, meter in registry.meters.items():
        issue = partial(p.issue_client, "meter", name, meter.cert)
        found.append(Renewable("meter", name, meter.cert, issue))
    for name, relay in registry.relays.items():
        issue = partial(p.issue_client, "relay", name, relay.cert)
        found.append(Renewable("relay", name, relay.cert, issue))
    for name, party in registry.parties.items():
        found.append(Renewable(party.role, name, party.cert, partial(p.issue_party, name)))
    return found


def select(provisioner: Provisioner, names: set[str], ending_before_s: float) -> list[Renewable]:
    """Those with these names, and those that end before a time. Nothing revoked comes back."""
    everything = _all(provisioner)
    active = [each for each in everything if not each.credential.revoked]
    for name in sorted(names - {each.name for each in active}):
        if any(each.name == name for each in everything):
            raise InputError(f"{name} is revoked, and stays so: add a new one")
        raise InputError(f"this site has no meter, gateway, party or service {name!r}")
    return [
        each for each in active if each.name in names or each.credential.expires_s < ending_before_s
    ]
