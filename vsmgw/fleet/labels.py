"""Labels: the `version` of a failure log's records, by which `vsmgw fit` tells releases apart.

A label is `NAME+BUILD`. The name is the user's, or else the service's version. The build is the
digest that the service reports, so no name can make two builds share a label. A site keeps its name
in a file of its own, since 0.1.0 refuses a key in vsmgw.toml that it does not know.
"""

import re
from pathlib import Path

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.service import logs
from vsmgw.site import Site

_LONGEST_NAME = 40
_NAME = re.compile(rf"[A-Za-z0-9][A-Za-z0-9._-]{{0,{_LONGEST_NAME - 1}}}")


def label(name: str | None, version: str, build: str | None) -> str:
    """A release that reports no build, as 0.1.0, has only its version to be known by."""
    if build is None:
        return f"{name}+{version}" if name else version
    return f"{name or version}+{build}"


def check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InputError(
            f"a label has 1 to {_LONGEST_NAME} letters, digits, dots, dashes and underscores, "
            "and starts with a letter or digit, like big-cache"
        )
    return name


def read_name(site: Site) -> str | None:
    """A bad file is logged and passed over, since supervising matters more than a name."""
    if not site.label_file.exists():
        return None
    try:
        name = _text_of(site.label_file)
        return check_name(name) if name else None
    except (InputError, OSError) as error:
        logs.warning("going on without a label", file=str(site.label_file), detail=str(error))
        return None


def _text_of(path: Path) -> str:
    if not path.is_file():
        raise InputError("it is no file")
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        # Enough to see that it is too long.
        return file.read(10 * _LONGEST_NAME).strip()


def save_name(site: Site, name: str | None) -> None:
    """For the next supervisor. An empty name removes the site's own, and None keeps it."""
    if name is None:
        return
    if site.label_file.is_dir():
        raise InputError(f"{site.label_file} is a folder, so it cannot hold the label: remove it")
    if name:
        files.replace(site.label_file, f"{check_name(name)}\n".encode())
    else:
        site.label_file.unlink(missing_ok=True)
