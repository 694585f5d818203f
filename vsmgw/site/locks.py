"""The locks on a site, and on each of its services."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import BinaryIO

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.site.layout import CONCENTRATOR, Paths, Site
from vsmgw.storage import data_files


class ServiceLock:
    """Lets one process at a time run a service from a site's folder, and shows that it does.

    On SQLite it guards the service's file. On PostgreSQL it guards only the folder's ports.
    `service` is the concentrator, or a host with its generation.
    """

    def __init__(self, site: Paths, service: str) -> None:
        self.data_file = site.data_file(service)

    def claim(self) -> BinaryIO:
        """Holds the lock until the returned file is closed. Raises InputError if it is taken."""
        return data_files.claim(self.data_file)

    def claim_next(self) -> BinaryIO:
        """Waits for the lock as a standby."""
        return data_files.claim_next(self.data_file)

    def is_held(self) -> bool:
        return files.is_locked(data_files.lock_path(self.data_file))

    def has_standby(self) -> bool:
        """Whether a successor has loaded, and waits for the lock."""
        return files.is_locked(data_files.standby_path(self.data_file))


def hold_site(site: Paths, *, wait: bool = True) -> BinaryIO:
    """Takes the site's lock. Until it is closed, no identity changes and no gateway moves.

    Raises BlockingIOError if it is taken, and is not to be waited for.
    """
    return files.lock(site.root / ".lock", wait=wait)


def _running_error(what: str) -> InputError:
    return InputError(f"{what} is running: stop the site first, with `vsmgw down`")


@contextmanager
def keep_stopped(site: Site) -> Iterator[None]:
    """Raises InputError if anything runs from the site's folder. No service can start meanwhile."""
    with ExitStack() as held:
        for service in (*site.registry().hosts, CONCENTRATOR):
            lock = ServiceLock(site, service)
            try:
                held.enter_context(lock.claim())
            except InputError:
                raise _running_error(service) from None
            if lock.has_standby():
                raise _running_error(f"a standby of {service}")
        if files.is_locked(site.supervisor_pid_file):
            raise _running_error("the supervisor")
        yield
