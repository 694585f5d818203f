"""A site's whole failure log: the file in its folder, and what observers put into its store."""

from typing import NamedTuple

from vsmgw.errors import InputError
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Site
from vsmgw.storage.errors import UnavailableError


class LogPart(NamedTuple):
    """Lines of a failure log, and what messages call the place that they come from."""

    name: str
    content: bytes


def read_whole_log(site: Site, max_file_bytes: int | None = None) -> list[LogPart]:
    """The parts that hold anything. If one cannot be read it raises, since half a log misleads."""
    parts = [_from_file(site, max_file_bytes), _from_store(site)]
    return [part for part in parts if part.content.strip()]


def nothing_recorded(site: Site) -> InputError:
    return InputError(
        f"the site {site.root} has no failure log yet: "
        "its supervisor or its observers write one; see `vsmgw observe --help`"
    )


def _from_file(site: Site, max_bytes: int | None) -> LogPart:
    path = site.failure_log
    try:
        if max_bytes is not None and path.stat().st_size > max_bytes:
            raise InputError(
                f"{path} has more than {max_bytes >> 20} MiB: "
                "move it away, and read it, or parts of it, with `vsmgw fit`"
            )
        return LogPart(str(path), path.read_bytes())
    except FileNotFoundError:
        return LogPart(str(path), b"")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _from_store(site: Site) -> LogPart:
    try:
        lines = open_backend(site).stored_failure_log()
    except UnavailableError as error:
        raise UnavailableError(f"the failure log in the database cannot be read: {error}") from None
    return LogPart(f"the database of {site.root}", b"".join(line + b"\n" for line in lines))
