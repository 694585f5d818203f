"""A household's wallbox as a controllable device: it obeys its gateway, and confirms that."""

import asyncio
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from meter_emulator.meter import Meter
from meter_emulator.model import Household
from vsmgw.errors import InputError
from vsmgw.metering.times import parse_time
from vsmgw.pki.tls import client_context

# How long the gateway may hold a request until it has a new command.
_WAIT_S = 30
_RETRY_S = 1


class Wallbox:
    """Asks the gateway for its command, and limits the household's charging by it."""

    def __init__(
        self, meter: Meter, household: Household, notify: Callable[[str], None], charge_kwh: float
    ) -> None:
        assert meter.entry.wallbox is not None
        self._meter = meter
        self._household = household
        self._notify = notify
        self._identity = meter.entry.wallbox
        # Of the command in force. The id is empty while there is none.
        self._command_id = ""
        self._until_s = math.inf
        self._must_confirm = False
        if charge_kwh:
            household.plug_in(round(1000 * charge_kwh), meter.clock_us)

    def _apply(self, command: dict[str, Any] | None) -> None:
        command_id = command["id"] if command else ""
        if command_id == self._command_id:
            return
        self._command_id = command_id
        self._until_s = math.inf
        limit_w = None
        if command:
            self._until_s = parse_time(command["until"]) / 1e6
            limit_w = 0 if command["setting"] == "off" else command["limit_w"]
        self._household.limit_wallbox(limit_w, self._meter.clock_us)
        state = "charges freely" if limit_w is None else f"takes at most {limit_w} W"
        self._notify(f"Wallbox {self._identity['id']} {state}")

    async def run(self) -> None:
        # Most runs have no wallbox, and need not wait for this to load.
        import aiohttp

        while True:
            try:
                # A limit ends on time, also while the gateway is away.
                async with asyncio.timeout(min(self._until_s - time.time(), 2 * _WAIT_S)):
                    await self._ask()
            except (aiohttp.ClientError, OSError, InputError):
                if time.time() >= self._until_s:
                    self._apply(None)
                await asyncio.sleep(_RETRY_S)

    async def _ask(self) -> None:
        import aiohttp

        entry = self._meter.entry
        url = f"{entry.han_url}/api/device"
        cert = Path(self._identity["cert"])
        key = Path(self._identity["key"])
        connector = aiohttp.TCPConnector(ssl=client_context(entry.ca, cert, key))
        async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as session:
            wait_s = 0 if self._must_confirm else _WAIT_S
            query = {"known": self._command_id, "wait_s": str(wait_s)}
            async with session.get(url, params=query) as response:
                answer = await response.json()
            command = answer["command"]
            self._apply(command)
            self._must_confirm = bool(command and not command["confirmed"])
            if self._must_confirm:
                async with session.post(url, json={"id": command["id"], "applied": True}):
                    self._must_confirm = False
