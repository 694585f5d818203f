"""Another release of vsmgw, which takes turns with this one under the same load.

Each release makes its own tables, and the harness leaves them as they are. Otherwise a baseline
would gain from this release's changes to the schema, or pay for them.
"""

import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from loadtests.operations.release import INSTALLED, Program
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet.local.fleet import LocalFleet
from vsmgw.fleet.local.runtime import Additions
from vsmgw.fleet.orchestrators import open_local_fleet
from vsmgw.site import Site
from vsmgw.site.config import load_config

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

    async def create_files(self, site: Site) -> None:
        """For an empty site on SQLite, whose services make their files when they first start."""
        fleet = self.fleet(site)
        try:
            await fleet.up(lambda _: None)
        finally:
            await fleet.down()

    async def move_to_postgres(self, site: Site, url: str) -> None:
        """For an empty site on SQLite."""
        program = Program(INSTALLED if self.program is None else [str(self.program)])
        done = await program.run(["store", "move", site.root, url], {})
        if done.code:
            raise VsmgwError(f"{self.title}: `store move` {done.complaint}")
        site.config = load_config(site.config_file)
        site.keeps_schema = self.is_baseline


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
