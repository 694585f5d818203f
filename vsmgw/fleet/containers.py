"""What holds for a service in any container, on this machine or on a cluster."""

from vsmgw.errors import InputError
from vsmgw.site import Site, store
from vsmgw.site.layout import Interface
from vsmgw.storage.postgres.access import is_local

# The user and group that deploy/Dockerfile ends with.
IMAGE_USER = 10001
# The options of Docker's json-file log driver.
LOG_OPTIONS = {"max-size": "10m", "max-file": "2"}


def protocol(interface: Interface) -> str:
    return "udp" if interface == "wake" else "tcp"


def database_problem(site: Site) -> str | None:
    """Why a container could not reach the site's database, if it could not."""
    if not site.on_postgres:
        return None
    url = store.access(site).url
    if not is_local(url):
        return None
    return (
        f"a container would take {url} for itself: use --runtime process, "
        "or give [store] url in vsmgw.toml an address that containers reach"
    )


def check_database(site: Site) -> None:
    if problem := database_problem(site):
        raise InputError(problem)
