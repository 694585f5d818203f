"""What commands that add gateways say of their profiles."""

import shlex
from collections.abc import Sequence

from vsmgw.errors import VsmgwError
from vsmgw.site import Site
from vsmgw.site.backend import open_backend

_GATEWAYS_AT_ONCE = 200
_MAX_NAMED = 5


def note_on_profiles(site: Site, added: Sequence[str]) -> str | None:
    """A profile file reaches only the gateways that were there when it was pushed."""
    if not added:
        return None
    try:
        if not _any_has_profiles(site):
            return None
    except VsmgwError:
        # Gateways can be added while the concentrator's store is out of reach.
        return None
    chosen = "--all"
    if len(added) <= _MAX_NAMED:
        chosen = " ".join(f"--gateway {name}" for name in added)
    return (
        f"{len(added):,} new gateway(s) have no profiles and so no prices, while others have "
        f"profiles. Push yours: vsmgw admin configure {shlex.quote(str(site.root))} FILE {chosen}"
    )


def _any_has_profiles(site: Site) -> bool:
    names = list(site.registry().gateways)
    with open_backend(site).reader() as reader:
        for start in range(0, len(names), _GATEWAYS_AT_ONCE):
            if reader.tariffs(names[start : start + _GATEWAYS_AT_ONCE]):
                return True
    return False
