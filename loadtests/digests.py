"""Gives a throwaway site's meters the state that they would have after hours of sending.

The state of a meter without a clock has digests of its latest frames. A short run would never
collect them all, and would understate both the memory and the cost of writing a state.
"""

import random

from vsmgw.fleet.services import Fleet
from vsmgw.site.backend import open_backend
from vsmgw.storage.digests import DIGEST_BYTES, MIN_DIGESTS
from vsmgw.storage.journal import MeterState


def fill_digests(fleet: Fleet) -> None:
    """Call it before the hosts first start. It sets only fields that every release knows."""
    registry = fleet.registry
    source = random.Random(0)
    backend = open_backend(fleet.site)
    for host in registry.hosts:
        states = {
            meter: MeterState(gateway, source.randbytes(MIN_DIGESTS * DIGEST_BYTES))
            for gateway in registry.gateways_of(host)
            for meter in registry.meters_of(gateway)
        }
        backend.seed_states(host, states)
