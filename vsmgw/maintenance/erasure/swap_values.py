"""Erases the values that were entered for meter swaps, which the registry holds.

A swap keeps its time and serial numbers, by which readings are told from another device's.
"""

from msgspec.structs import replace

from vsmgw.metering.erasure import Erasure
from vsmgw.site.registry import Registry


def count(registry: Registry, erasure: Erasure) -> int:
    """How many swaps have values that should go."""
    taken = [
        swap
        for name in registry.meters_of(erasure.gateway)
        for swap in registry.meters[name].swaps
        if erasure.takes_values_of(name, swap)
    ]
    return len(taken)


def erase(registry: Registry, erasure: Erasure) -> None:
    """In place."""
    for name in registry.meters_of(erasure.gateway):
        swaps = registry.meters[name].swaps
        for index, swap in enumerate(swaps):
            if erasure.takes_values_of(name, swap):
                swaps[index] = replace(swap, closing={}, opening={})
