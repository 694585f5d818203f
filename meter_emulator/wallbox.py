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

_WAIT_S, _RETRY_S = 30, 1


class Wallbox:
    def __init__(
        self, meter: Meter, household: Household, notify: Callable[[str], None], charge_kwh: float
    ) -> None:
        assert meter.entry.wallbox is not None
        self._meter, self._household, self._notify = meter, household, notify
        self._identity = meter.entry.wallbox
        self._command, self._until_s, self._unconfirmed = "", math.inf, False
        if charge_kwh:
            household.plug_in(round(1000 * charge_kwh), meter.clock_us)

    def _apply(self, command: dict[str, Any] | None) -> None:
        if (id := command["id"] if command else "") == self._command:
            return
        limit_w = (0 if command["setting"] == "off" else command["limit_w"]) if command else None
        self._household.limit_wallbox(limit_w, self._meter.clock_us)
        self._command = id
        self._until_s = parse_time(command["until"]) / 1e6 if command else math.inf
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

        entry, own = self._meter.entry, self._identity
        context = client_context(entry.ca, Path(own["cert"]), Path(own["key"]))
        connector, url = aiohttp.TCPConnector(ssl=context), f"{entry.han_url}/api/device"
        async with aiohttp.ClientSession(connector=connector, raise_for_status=True) as session:
            query = {"known": self._command, "wait_s": "0" if self._unconfirmed else str(_WAIT_S)}
            async with session.get(url, params=query) as response:
                self._apply(command := (await response.json())["command"])
            self._unconfirmed = bool(command and not command["confirmed"])
            if self._unconfirmed:
                async with session.post(url, json={"id": command["id"], "applied": True}):
                    self._unconfirmed = False
