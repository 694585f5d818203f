"""Finds the meters' keys that are missing or damaged, or that the registry does not name."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.site.key_changes import key_files
from vsmgw.site.locks import hold_site
from vsmgw.site.meter_keys import key_file_of, parse_keys, read_key_file
from vsmgw.site.registry import Registry

_NAMED = 20


def key_problems(site: Site) -> dict[str, list[str]]:
    """By the host of the meter. Each says what to do."""
    if not any(_problems(site, site.registry())):
        return {}
    # A change may have been under way, or have come from another copy of the folder.
    with hold_site(site):
        registry = open_backend(site).newest_registry()
        by_host: dict[str, list[str]] = {}
        for meter, problem in _problems(site, registry):
            by_host.setdefault(registry.host_of(meter), []).append(problem)
    for problems in by_host.values():
        if len(problems) > _NAMED:
            problems[_NAMED:] = [f"{len(problems) - _NAMED:,} more problems with keys"]
    return by_host


def _problems(site: Site, registry: Registry) -> Iterator[tuple[str, str]]:
    """Each after the id of its meter."""
    stored: dict[str, dict[Path, bytes]] = {}
    for name in registry.meters:
        path = key_file_of(site, registry, name)
        if path is None:
            continue
        host = registry.host_of(name)
        if host not in stored:
            stored[host] = open_backend(site).meter_keys(host)
        if fault := _fault(path, stored[host]):
            yield name, f"the key of {name}: {fault}; set it again with `vsmgw meter key`"
    for found in key_files(site):
        if found.is_ahead_of(registry):
            problem = (
                f"the key of {found.meter} in {found.path} is not in use, since its command was "
                "cut off or an older vsmgw changed the site; run `vsmgw meter key` again"
            )
            yield found.meter, problem


def _fault(path: Path, stored: Mapping[Path, bytes]) -> str | None:
    try:
        read_key_file(path)
        parse_keys(stored.get(path), f"the database's copy of {path}")
    except InputError as error:
        return str(error)
    return None
