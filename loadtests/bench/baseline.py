"""Another release of vsmgw, which takes turns with this one under the same load."""

import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from vsmgw.errors import InputError
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.runtime import Additions
from vsmgw.fleet.orchestrators import open_local_fleet
from vsmgw.site import Site

_TIMEOUT_S = 30


class Release(NamedTuple):
    """What serves a site. Without a `program`, it is the release that runs the benchmark."""

    title: str
    program: Path | None = None
    version: str | None = None

    @property
    def is_baseline(self) -> bool:
        return self.program is not None

    def fleet(self, site: Site) -> LocalFleet:
        return open_local_fleet(site, lambda _: Additions(program=self.program))


OURS = Release("vsmgw")


def _baseline_named(name: str) -> Release:
    """`name` is a path, or a program on PATH."""
    found = shutil.which(name)
    if found is None:
        raise InputError(f"--baseline {name!r} is not a program that can be run")
    # Services start in another folder. A link is kept, since it may choose a virtual environment.
    program = Path(found).absolute()
    try:
        done = subprocess.run(
            [program, "--version"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_TIMEOUT_S,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise InputError(f"--baseline {name!r} cannot be run: {error}") from None
    match = re.search(rb"vsmgw, version ([\w.+!-]{1,40})", done.stdout)
    if match is None:
        raise InputError(f"--baseline {name!r} is not vsmgw: its --version names no release")
    version = match[1].decode()
    return Release(f"baseline {version}", program, version)


def releases_with(baseline: str | None) -> list[Release]:
    """Ours comes first."""
    return [OURS] if baseline is None else [OURS, _baseline_named(baseline)]


def describe(releases: Sequence[Release]) -> dict[str, Any]:
    """What a run's settings say of its baseline, if it has one."""
    last = releases[-1]
    return {"baseline": last.version} if last.is_baseline else {}
