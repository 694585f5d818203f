"""What a site names that its services cannot reach from inside a container."""

from contextlib import suppress
from urllib.parse import urlsplit

from vsmgw.errors import InputError
from vsmgw.loopback import is_loopback
from vsmgw.site import Site


def _host_of(url: str) -> str:
    with suppress(ValueError):
        return urlsplit(url).hostname or ""
    return ""


def url_problem(name: str, url: str | None) -> str | None:
    """The URL is not repeated, since it may hold a secret."""
    if url is None or not is_loopback(_host_of(url)):
        return None
    return (
        f"{name} is on loopback, which a container takes for itself: "
        "give it an address that containers reach, or use --runtime process"
    )


def problems(site: Site) -> list[str]:
    urls = {
        "[headend] url": site.config.headend.url,
        "[network] concentrator_url": site.config.network.concentrator_url,
    }
    for name, party in site.registry().parties.items():
        if party.is_active("recipient"):
            urls[f"the recipient {name}"] = party.url
    return [problem for name, url in urls.items() if (problem := url_problem(name, url))]


def check(site: Site) -> None:
    if found := problems(site):
        raise InputError(found[0])
