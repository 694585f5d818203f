"""Asks `vsmgw status` for the services and alarms.

It runs as a process of its own. So the console says just what that command says under any
orchestrator, loads no Docker client, and can end a call to an engine that hangs.
"""

import subprocess
import sys
from pathlib import Path

import msgspec

from vsmgw.errors import VsmgwError

_TIMEOUT_S = 60


class Replica(msgspec.Struct):
    """One of the processes of a service on a cluster."""

    name: str
    state: str
    node: str | None = None
    leader: bool = False
    figures: dict[str, float | None] = {}


class Service(msgspec.Struct):
    """A host or the concentrator."""

    name: str
    state: str
    version: str | None = None
    alarms: list[str] = []
    figures: dict[str, float | None] = {}
    replicas: list[Replica] = []


class SiteStatus(msgspec.Struct):
    """The part of `vsmgw status --json` that the console shows."""

    runtime: str
    services: list[Service]
    alarms: list[str] = []

    @property
    def all_alarms(self) -> list[tuple[str, str]]:
        """Each with where it comes from."""
        found = [("site", alarm) for alarm in self.alarms]
        for service in self.services:
            found += [(service.name, alarm) for alarm in service.alarms]
        return found

    @property
    def unready(self) -> list[Service]:
        return [service for service in self.services if service.state != "ready"]


def ask_status(root: Path) -> SiteStatus:
    """Raises VsmgwError with the reason why it is unknown."""
    words = [sys.executable, "-P", "-m", "vsmgw", "status", str(root), "--json"]
    try:
        done = subprocess.run(
            words, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT_S
        )
    except subprocess.TimeoutExpired:
        raise VsmgwError(f"`vsmgw status` gave no answer in {_TIMEOUT_S} s") from None
    if done.returncode != 0:
        lines = done.stderr.decode(errors="replace").splitlines()
        cause = lines[-1] if lines else f"`vsmgw status` ended with {done.returncode}"
        raise VsmgwError(cause.removeprefix("vsmgw: "))
    return msgspec.json.decode(done.stdout, type=SiteStatus)
