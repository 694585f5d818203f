"""One load test's hold on a site: its lock, its gateways, and the alarms about what is left."""

import itertools
import secrets
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance.load_tests import legacy
from vsmgw.metering.load_tests import PREFIX, is_load_test
from vsmgw.service.ops import some_names
from vsmgw.site import Site
from vsmgw.site.provisioning import provision

LOCK_NAME = ".load-test"


def _lock_file(site: Site) -> Path:
    return site.root / LOCK_NAME


def clean_command(site: Site) -> str:
    return shlex.join(["vsmgw", "bench", "clean", str(site.root)])


@contextmanager
def held(site: Site) -> Iterator[None]:
    """One load test at a time. Until `mark_clean`, the site counts as having its leftovers."""
    try:
        lock = files.lock(_lock_file(site))
    except BlockingIOError:
        raise InputError(f"a benchmark is running on {site.root}: wait for its end") from None
    with lock:
        yield


def mark_clean(site: Site) -> None:
    _lock_file(site).unlink(missing_ok=True)


def is_under_way(site: Site) -> bool:
    return files.is_locked(_lock_file(site))


def was_cut_off(site: Site) -> bool:
    has_traces = _lock_file(site).exists() or any(map(is_load_test, site.registry().gateways))
    return has_traces and not is_under_way(site)


def meters_for_test(site: Site, count: int, advance: Callable[[], None]) -> list[str]:
    """So many meters, each with its own gateway. It adds those that this test does not have yet."""
    present = list(filter(is_load_test, site.registry().meters))
    if len(present) >= count:
        return present[:count]
    # Services remember keys and states by id, so no id is used twice.
    stem = f"{PREFIX}{secrets.token_hex(4)}"
    with provision(site) as provisioner:
        hosts = itertools.cycle(provisioner.registry.hosts)
        for number in range(len(present) + 1, count + 1):
            meter = f"{stem}-m-{number:05d}"
            provisioner.add_load_test_gateway(f"{stem}-gw-{number:05d}", meter, next(hosts))
            present.append(meter)
            advance()
    return present


def alarms(site: Site) -> list[str]:
    found = []
    if was_cut_off(site):
        found.append(f"a benchmark was cut off, and left test data: run `{clean_command(site)}`")
    # The concentrator reports its own trouble.
    with suppress(VsmgwError, OSError):
        if names := legacy.suspects(site, site.registry()):
            found.append(
                f"{len(names)} gateway(s) have made-up readings from a benchmark of 0.1.0, which "
                f"count as real: {some_names(names)}; run `{clean_command(site)}`"
            )
    return found
