"""The files that the database's URL names, such as `sslrootcert`, and their way into containers.

A container has only the site's `store` folder, and a replica only its secret. So each gets a copy
in `store`, which is used wherever the original is missing. A copy is named after the value in the
URL, so that it never stands in for another file.
"""

import os
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.site.layout import Paths
from vsmgw.storage.postgres import parameters
from vsmgw.storage.postgres.parameters import FILES, SYSTEM, Parameters

_MODES_THAT_USE_A_CA = ("require", "verify-ca", "verify-full")


def _copy_of(site: Paths, name: str, given: Parameters) -> Path:
    return site.store / f"{name}-{sha256(os.fsencode(given[name])).hexdigest()[:8]}"


def anchored(url: str, folder: Path) -> str:
    """The URL with its relative paths starting from this folder."""
    changes = {
        name: str(folder / value)
        for name, value in parameters.in_url(url).items()
        if name in FILES and value != SYSTEM and not Path(value).is_absolute()
    }
    return parameters.with_parameters(url, changes)


def located(site: Paths, url: str) -> str:
    """The URL with the paths at which this process finds the files."""
    given = parameters.in_url(url)
    url = parameters.with_parameters(anchored(url, site.root), parameters.for_system_roots(given))
    copies = {}
    for name, original in parameters.in_url(url).items():
        if name in FILES and not parameters.is_readable_file(original):
            copy = _copy_of(site, name, given)
            if parameters.is_readable_file(copy):
                copies[name] = str(copy)
    return parameters.with_parameters(url, copies)


def with_ca_file(url: str, ca_file: str) -> str:
    """The file is read for each new connection, so a renewed CA needs no restart."""
    if parameters.in_url(url).get("sslmode") not in _MODES_THAT_USE_A_CA:
        raise InputError(f"the database's CA in {ca_file} needs sslmode=verify-full in [store] url")
    return parameters.with_parameters(url, {"sslrootcert": ca_file})


def _own_lines(passfile: bytes, given: Parameters) -> bytes:
    """Passwords for other servers stay on this machine."""
    hosts = ["*", *given.get("host", "").split(",")]
    starts = tuple(host.replace(":", r"\:").encode() + b":" for host in hosts)
    return b"".join(line for line in passfile.splitlines(keepends=True) if line.startswith(starts))


def read(located_url: str) -> dict[str, bytes]:
    """The content of each file, by its parameter."""
    given = parameters.in_url(located_url)
    contents = {}
    for name in FILES:
        if name in given:
            parameters.check_file(name, given[name])
            contents[name] = Path(given[name]).read_bytes()
    if "passfile" in contents:
        contents["passfile"] = _own_lines(contents["passfile"], given)
    return contents


def write_copies(site: Paths, url: str, contents: Mapping[str, bytes]) -> str:
    """Returns the URL with the paths of the copies."""
    given = parameters.in_url(url)
    copies = {name: _copy_of(site, name, given) for name in FILES if name in contents}
    for name, copy in copies.items():
        site.store.mkdir(mode=0o700, exist_ok=True)
        files.replace(copy, contents[name], files.PRIVATE)
    return parameters.with_parameters(url, {name: str(copy) for name, copy in copies.items()})
