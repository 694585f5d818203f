"""Tells one build of vsmgw from another of the same version."""

import hashlib
import os
import secrets
from collections.abc import Iterator
from functools import cache

import vsmgw

# Not the Dockerfile, which only a wheel has inside, nor what an editor or a merge leaves behind.
SOURCE_SUFFIXES = (".py", ".sql", ".svg", ".html", ".js", ".css")
_DIGITS = 10


@cache
def running_build() -> str:
    """The digest of the code as it was at the first call, which a service makes as it starts."""
    try:
        return source_digest(vsmgw.__path__[0])
    except OSError:
        # As in the middle of an installation. Such a mixture must pass for no other build.
        return f"unknown.{secrets.token_hex(4)}"


def source_digest(package: str) -> str:
    """The same for a checkout, a wheel and an image of the same code."""
    digest = hashlib.sha256()
    for path in sorted(_source_files(package)):
        # Every start waits for this, and pathlib with a buffer takes twice as long.
        with open(path, "rb", buffering=0) as file:  # noqa: PTH123
            content = file.readall()
        digest.update(b"%b\0%d\0" % (os.fsencode(path.removeprefix(package)), len(content)))
        digest.update(content)
    return digest.hexdigest()[:_DIGITS]


def _source_files(folder: str) -> Iterator[str]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.startswith((".", "__pycache__")):
                continue
            if entry.name.endswith(SOURCE_SUFFIXES):
                yield entry.path
            elif entry.is_dir():
                yield from _source_files(entry.path)
