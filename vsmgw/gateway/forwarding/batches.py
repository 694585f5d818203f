"""Turns a journal's entries into signed batches."""

import asyncio
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter

import msgspec

from vsmgw.gateway.forwarding.signer import Signer
from vsmgw.metering.load_tests import is_load_test
from vsmgw.metering.profiles import GatewayConfig
from vsmgw.protocol import wire
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site.registry import Registry
from vsmgw.storage.journal import Entry

# Signing yields this often, because acks wait meanwhile. With shorter turns it would fall behind
# the intake while a town reports together, and leave the concentrator idle.
_SLICE_S = 0.005

# What an entry's batch is chosen by.
KeyOf = Callable[[Entry], Hashable]
BY_GATEWAY: KeyOf = itemgetter(0)
BY_METER: KeyOf = itemgetter(0, 1)


class SignedBatches(msgspec.Struct):
    """The batches for one request, each with its key."""

    batches: list[wire.Batch] = []
    keys: list[Hashable] = []
    # The keys of those that could not be signed.
    unsigned: list[Hashable] = []


def is_of_ended_load_test(gateway: str, registry: Registry) -> bool:
    return is_load_test(gateway) and gateway not in registry.gateways


class BatchMaker:
    """Leaves out what is withheld, erased or of an ended load test, and signs the rest."""

    def __init__(
        self,
        view: SiteView,
        signer: Signer,
        config_of: Callable[[str], GatewayConfig],
        clock: Clock,
    ) -> None:
        self._view = view
        self._signer = signer
        self._config_of = config_of
        self._monotonic = clock.monotonic

    async def make(self, entries: Sequence[Entry], key_of: KeyOf) -> SignedBatches:
        made = SignedBatches()
        yield_at = self._monotonic() + _SLICE_S
        for key, (gateway, readings) in _grouped(entries, key_of).items():
            if is_of_ended_load_test(gateway, self._view.registry):
                continue
            config = self._config_of(gateway)
            if config.withheld:
                readings = [
                    (meter, time_us, body)
                    for meter, time_us, body in readings
                    if not config.withholds(time_us)
                ]
            if erasure := self._view.registry.erasure_of(gateway):
                readings = [
                    (meter, time_us, body)
                    for meter, time_us, body in readings
                    if not erasure.covers(meter, time_us)
                ]
            if not readings:
                continue
            if batch := self._signer.sign(gateway, readings):
                made.batches.append(batch)
                made.keys.append(key)
            else:
                made.unsigned.append(key)
            if self._monotonic() > yield_at:
                await asyncio.sleep(0)
                yield_at = self._monotonic() + _SLICE_S
        return made


def _grouped(
    entries: Sequence[Entry], key_of: KeyOf
) -> dict[Hashable, tuple[str, list[wire.Signed]]]:
    """By key: the gateway, and its entries without the gateway."""
    groups: dict[Hashable, tuple[str, list[wire.Signed]]] = {}
    # Every reading passes through here, and indexing is faster than unpacking.
    for entry in entries:
        key = key_of(entry)
        group = groups.get(key)
        if group is None:
            group = groups[key] = (entry[0], [])
        group[1].append(entry[1:])
    return groups
