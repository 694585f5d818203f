"""Where households are told to log in."""

from vsmgw.site import Site
from vsmgw.site.config import LOOPBACK
from vsmgw.site.public_certificate import public_name
from vsmgw.site.registry import Registry


def page_url(site: Site, registry: Registry, host: str) -> str:
    """The address of the page for the households of this host."""
    from vsmgw.fleet import orchestrators

    address = site.address(registry, host, "han")
    network = site.config.network
    is_reached_from_outside = network.han_listen != LOOPBACK or orchestrators.runs_on_cluster(site)
    if public := public_name(site):
        address = address._replace(host=public)
    elif is_reached_from_outside and network.names:
        address = address._replace(host=network.names[0])
    return f"https://{address}/"
