"""A controllable device that confirms each command at once, and notes when."""

import asyncio
from typing import Any, NamedTuple

import msgspec

from loadtests.bench.han_client import HanClient
from vsmgw.metering.times import now_us

_PATH = "/api/device"
_WAIT_S = 30


class Obeyed(NamedTuple):
    """A command as its device got it."""

    setting: str
    limit_w: int | None
    received_us: int
    # When the gateway answered that it has stored the confirmation.
    confirmed_us: int


class Device:
    """Waits for commands in a long poll, as a wallbox does."""

    def __init__(self, client: HanClient) -> None:
        self._client = client
        self._known_id = ""
        # By the command's id, until they are taken.
        self._obeyed: dict[str, Obeyed] = {}
        self._has_obeyed = asyncio.Event()

    async def ask(self, wait_s: int = 0) -> dict[str, Any] | None:
        """The command in force, once it is another than the last one or the time is up."""
        answer = await self._client.ask(f"{_PATH}?known={self._known_id}&wait_s={wait_s}")
        command: dict[str, Any] | None = msgspec.json.decode(answer)["command"]
        self._known_id = command["id"] if command else ""
        return command

    async def run(self) -> None:
        while True:
            command = await self.ask(_WAIT_S)
            received_us = now_us()
            if command is None or command["confirmed"]:
                continue
            await self._client.ask(_PATH, {"id": command["id"], "applied": True})
            obeyed = Obeyed(command["setting"], command["limit_w"], received_us, now_us())
            self._obeyed[command["id"]] = obeyed
            self._has_obeyed.set()

    async def take(self, command_id: str) -> Obeyed:
        """Waits until it has confirmed this command."""
        while command_id not in self._obeyed:
            self._has_obeyed.clear()
            await self._has_obeyed.wait()
        return self._obeyed.pop(command_id)
