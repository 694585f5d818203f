"""Guards a site of the user's during a benchmark, and cleans it up afterwards."""

import asyncio
import signal
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import msgspec

from loadtests import interrupts
from vsmgw.cli.common import late_progress, say
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet.local import control
from vsmgw.fleet.orchestrators import open_fleet
from vsmgw.fleet.services import Fleet
from vsmgw.maintenance.load_tests import removal, session
from vsmgw.service.ops import Status, some_names
from vsmgw.site import Site
from vsmgw.site.backend import open_backend

_QUOTA_LOOK_S = 1
# Several seconds of the fastest load.
_QUOTA_MARGIN_MB = 100


def clean(site: Site) -> str:
    """Call it while the site's load-test lock is held. Returns a sentence on what went."""
    try:
        removed = removal.remove(site, late_progress())
    except VsmgwError as error:
        again = session.clean_command(site)
        raise VsmgwError(f"test data is left in the site: {error}; then run `{again}`") from None
    names_by_reason: dict[str, list[str]] = {}
    for name, reason in removed.kept.items():
        names_by_reason.setdefault(reason, []).append(name)
    for reason, names in names_by_reason.items():
        say(f"Kept as real, in spite of the id: {some_names(names)}. Each stays because {reason}.")
    return (
        f"Removed {removed.gateways:,} load-test gateway(s) "
        f"and {removed.readings:,} stored reading(s). "
        f"Removed {removed.journal_readings:,} reading(s) from the hosts' journals."
    )


@contextmanager
def borrowed(site: Site) -> Iterator[None]:
    """The site may get load-test gateways meanwhile. They go however the block ends."""
    interrupts.run(check_services(open_fleet(site)))
    has_leftovers = session.was_cut_off(site)
    with session.held(site):
        if has_leftovers:
            say("Cleaning up after a benchmark that was cut off")
            say(clean(site))
        try:
            yield
        finally:
            with interrupts.handled_by(signal.SIG_IGN):
                say("Removing the test data from the site")
                say(clean(site))
                session.mark_clean(site)


def _too_old(what: str) -> InputError:
    return InputError(
        f"{what} runs a release that would treat the test's readings as real, and send them to the "
        "head end: upgrade the running services first, as with `vsmgw down` and `vsmgw up`"
    )


async def check_services(fleet: Fleet) -> None:
    """Raises InputError unless all of them run, and keep a load test's data to themselves."""
    for service_name in fleet.service_names:
        # An answer alone is not enough: a copy of this site may be using its ports.
        status = await fleet.status(service_name) if await fleet.is_running(service_name) else None
        if status is None:
            raise InputError(f"{service_name} of this site is not running: see `vsmgw status`")
        if not status.hides_load_tests:
            raise _too_old(service_name)
    for replica in await fleet.call(open_backend(fleet.site).replicas):
        if not msgspec.json.decode(replica.status, type=Status).hides_load_tests:
            raise _too_old(f"the replica of {replica.service_name} on {replica.name}")
    # It would restart a service from its own installation.
    if control.is_supervisor_of_0_1_0(fleet.site):
        raise _too_old("the supervisor")


def _check_quota(site: Site) -> None:
    limit_bytes = site.config.gateway.quota_bytes - (_QUOTA_MARGIN_MB << 20)
    for host in site.registry().hosts:
        with open_backend(site).journal_tables(host, writable=False) as journal:
            if journal.used_bytes() > limit_bytes:
                raise VsmgwError(
                    f"the journal of {host} is within {_QUOTA_MARGIN_MB} MB of its quota, where "
                    "test readings would push real ones out: raise quota_mb, or send less"
                )


@asynccontextmanager
async def within_quota(fleet: Fleet) -> AsyncIterator[None]:
    """Ends the block with an error before a journal has to make room."""

    async def watch() -> None:
        while True:
            await asyncio.sleep(_QUOTA_LOOK_S)
            await fleet.call(_check_quota, fleet.site)

    await fleet.call(_check_quota, fleet.site)
    async with asyncio.TaskGroup() as group:
        watcher = group.create_task(watch())
        yield
        watcher.cancel()
