"""The certificates that the concentrator depends on, and its memory of which ones are in use.

The memory is a file in its data folder, which a restore leaves as it is.
"""

import asyncio
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from vsmgw import files
from vsmgw.service.certificates import Holder
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import CONCENTRATOR
from vsmgw.site.registry import PROBE_ID, Registry

_FILE = "certificates.json"
_SAVE_EVERY_S = 1


def holders(registry: Registry) -> Iterator[Holder]:
    yield CONCENTRATOR, CONCENTRATOR, registry.concentrator
    yield "headend", "headend", registry.headend
    if registry.probe is not None:
        yield "probe", PROBE_ID, registry.probe
    for name, host in registry.hosts.items():
        yield "host", name, host.cert
    for name, party in registry.parties.items():
        # A device is its host's concern.
        if party.role != "device":
            yield party.role, name, party.cert


async def remember(view: SiteView) -> None:
    """Runs until it is cancelled. Without its file, it learns anew from the next requests."""
    in_use = view.certificates
    path = view.site.data(CONCENTRATOR) / _FILE
    with suppress(OSError, msgspec.DecodeError, UnicodeError):
        in_use.adopt(msgspec.json.decode(path.read_bytes(), type=dict[str, int]))
    while True:
        await asyncio.sleep(_SAVE_EVERY_S)
        if unsaved := dict(in_use.unsaved()):
            with suppress(OSError):
                await asyncio.to_thread(files.replace, path, msgspec.json.encode(in_use.ends_s))
                in_use.mark_saved(unsaved)
