"""The campaign's site, as its operator and its households can reach it."""

import asyncio
import json
import os
import shutil
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Any

from loadtests.faults import operator_shim
from loadtests.faults.instrumentation import Instrumentation
from loadtests.operations.release import Completed, Release
from loadtests.ports import free_ports
from vsmgw import files
from vsmgw.errors import VsmgwError
from vsmgw.fleet.local.probe import fetch_status
from vsmgw.pki.tls import client_context
from vsmgw.service.ops import Status
from vsmgw.site import Site
from vsmgw.site.config import PORTS_PER_HOST
from vsmgw.site.setup import Settings, edited
from vsmgw.tomlfile import read_text

Json = dict[str, Any]
_POLL_S = 0.2
_ANSWER_S = 30


class OperatedSite:
    """A site with one host, whose clock can be set apart from those of the other services."""

    def __init__(self, release: Release, work: Path, libfaketime: Path) -> None:
        self.work = work
        self.root = work / "site"
        self.profile_file = work / "tariff.toml"
        self._release = release
        folder = work / "faults"
        self._host = Instrumentation(folder, with_shim=False, libfaketime=libfaketime)
        shutil.copy(operator_shim.__file__, folder / "sitecustomize.py")
        search_path = filter(None, (str(folder), os.environ.get("PYTHONPATH")))
        self._variables = {
            "PYTHONPATH": os.pathsep.join(search_path),
            operator_shim.HOST_VARIABLE: json.dumps(self._host.additions.environment),
        }

    async def run(self, *arguments: object) -> str:
        """A command's output. Raises VsmgwError if it fails."""
        done = await self._release.run(arguments, self._variables)
        if done.code:
            raise VsmgwError(f"`vsmgw {arguments[0]}` {done.complaint}")
        return done.output

    async def run_and_kill(self, *arguments: object, changes: int) -> Completed:
        """It is killed once it has made so many changes, unless it ends before."""
        variables = self._variables | {operator_shim.KILL_VARIABLE: str(changes)}
        return await self._release.run(arguments, variables)

    async def create(self, gateways: int, settings: Settings, store: str | None) -> None:
        options = ["--gateways", gateways, "--base-port", free_ports(PORTS_PER_HOST)]
        if store is not None:
            options += ["--store", store]
        await self.run("init", self.root, *options)
        config_file = Site(self.root).config_file
        text, _ = edited(read_text(config_file), settings)
        files.replace(config_file, text.encode())

    async def up(self) -> None:
        await self.run("up", self.root, "--runtime", "process")

    @property
    def host(self) -> str:
        """The host's identity, which changes when it migrates."""
        [identity] = Site(self.root).registry().hosts
        return identity

    def shift_host_clock(self, seconds: int) -> None:
        self._host.shift_clock(seconds)

    async def host_status(self) -> Status | None:
        return await fetch_status(Site(self.root).listeners_of_slot(0)["ops"], _ANSWER_S)

    async def await_host(self, condition: Callable[[Status], object], limit_s: float) -> bool:
        """Returns whether the host's status met the condition in time."""
        deadline = time.monotonic() + limit_s
        while time.monotonic() < deadline:
            status = await self.host_status()
            if status is not None and condition(status):
                return True
            await asyncio.sleep(_POLL_S)
        return False

    async def json_lines(self, command: str, *options: str) -> list[Json]:
        output = await self.run(command, self.root, *options)
        return [json.loads(line) for line in output.splitlines()]

    def household_readings(self) -> list[Json]:
        """What the journal has, as the households get it on the HAN."""
        site = Site(self.root)
        rows = []
        for gateway in site.describe()["gateways"]:
            context = client_context(site.ca_cert, *site.client("consumer", gateway["id"]))
            # Without ProxyHandler's empty table, the environment's proxy would be asked.
            opener = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
            )
            path = "/api/readings?limit=10000"
            while path:
                try:
                    with opener.open(gateway["han_url"] + path, timeout=_ANSWER_S) as response:
                        page = json.load(response)
                except OSError as error:
                    raise VsmgwError(f"{gateway['id']} cannot get its readings: {error}") from None
                rows += page["readings"]
                path = page["next"]
        return rows
