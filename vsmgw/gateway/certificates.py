"""The certificates that a host depends on, and its memory of which ones its devices use.

That memory is a document for each device, under the device's gateway. So it outlasts a restart,
moves with the gateway, and is shared by a shard's replicas.
"""

import asyncio
import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from vsmgw.service.certificates import Holder
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import Registry
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Change, Records

_SAVE_EVERY_S = 1
# Each write is short, so that commits slip in between.
_SAVED_AT_ONCE = 500
# How often a replica looks at what the others have seen.
_SAVES_PER_LOAD = 15


def holders(host: str, registry: Registry) -> Iterator[Holder]:
    if host in registry.hosts:
        yield "host", host, registry.hosts[host].cert
    gateways = set(registry.gateways_of(host))
    for name in gateways:
        yield "gateway", name, registry.gateways[name].cert
        yield "consumer", name, registry.gateways[name].consumer
    for name, meter in registry.meters.items():
        if meter.gateway in gateways:
            yield "meter", name, meter.cert
    for name, relay in registry.relays.items():
        if _gateway_of(registry, "relay", name) in gateways:
            yield "relay", name, relay.cert
    for name, party in registry.parties.items():
        if party.role == "device" and party.scope[0] in gateways:
            yield "device", name, party.cert


def _gateway_of(registry: Registry, role: str, name: str) -> str:
    if role == "meter":
        return registry.meters[name].gateway
    if role == "relay":
        return registry.meters[registry.relays[name].meters[0]].gateway
    if role == "device":
        return registry.parties[name].scope[0]
    return name


async def _load(view: SiteView, records: Records) -> None:
    stored = await records.documents("certificate")
    view.certificates.adopt({label: int(end_s) for (_, label), end_s in stored.items()})


async def _save(view: SiteView, records: Records) -> None:
    while ends_s := dict(islice(view.certificates.unsaved().items(), _SAVED_AT_ONCE)):
        change = Change()
        for label, end_s in ends_s.items():
            role, name = label.split()
            # An older registry may have been put back since.
            with suppress(KeyError):
                gateway = _gateway_of(view.registry, role, name)
                change.documents["certificate", gateway, label] = b"%d" % end_s
        await records.apply(change)
        view.certificates.mark_saved(ends_s)


async def remember(view: SiteView, journal: Journal) -> None:
    """Runs until it is cancelled."""
    saves_until_load: float = 0
    while True:
        with suppress(UnavailableError):
            if saves_until_load <= 0:
                await _load(view, journal.records)
                saves_until_load = math.inf if journal.coordinator is None else _SAVES_PER_LOAD
            await _save(view, journal.records)
        saves_until_load -= 1
        await asyncio.sleep(_SAVE_EVERY_S)
