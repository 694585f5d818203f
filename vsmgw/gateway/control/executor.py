"""Calls the administrator, carries out the commands that wait there, and reports on them."""

import asyncio
from contextlib import suppress

import msgspec

from vsmgw.backoff import Backoff
from vsmgw.errors import InputError
from vsmgw.gateway.control.devices import DeviceControl, Outcome, control_of, record
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.profiles.calculator import Calculator
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.metering import body
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import MAX_US, now_us
from vsmgw.protocol import commands
from vsmgw.protocol.commands import Command, Report, Signed
from vsmgw.service import logs
from vsmgw.service.client import UplinkError
from vsmgw.service.lifecycle import SiteView
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Change, Receipt

MAX_READINGS, MAX_LINES = 2000, 2000
_FIRST_RETRY_S, _LAST_RETRY_S, _TIDY_S = 0.1, 5.0, 3600


class CommandExecutor:
    def __init__(
        self,
        view: SiteView,
        journal: Journal,
        setups: GatewayConfigs,
        calculator: Calculator,
        switchboard: DeviceControl,
    ) -> None:
        self._view, self._journal, self._records = view, journal, journal.records
        self._setups, self._calculator, self._switchboard = setups, calculator, switchboard
        self._wake = asyncio.Event()
        # When the first command that waits for its device runs out.
        self._lapses_us = MAX_US
        switchboard.on_confirmation = self.wake

    def wake(self) -> None:
        self._wake.set()

    async def run(self, uplink: Uplink) -> None:
        backoff = Backoff(_FIRST_RETRY_S, _LAST_RETRY_S)
        while True:
            self._wake.clear()
            try:
                await self._call(uplink)
                backoff.reset()
                poll_s = self._view.site.config.gateway.admin_poll_s
                pause_s = min(poll_s, max(self._lapses_us - now_us(), 0) / 1e6 + _FIRST_RETRY_S)
            except (UplinkError, UnavailableError):
                # The forwarder goes the same way, and raises the alarm.
                pause_s = backoff.next_delay_s()
            with suppress(TimeoutError):
                async with asyncio.timeout(pause_s):
                    await self._wake.wait()

    async def _call(self, uplink: Uplink) -> None:
        """All open commands come again each time, so a lost report mends itself."""
        call, self._lapses_us = commands.Call(0, []), MAX_US
        while (answer := await uplink.call(call)).commands:
            call = commands.Call(answer.commands[-1][0], [])
            for _, id, signed in answer.commands:
                call.reports.append(report := await self._handle(id, signed))
                if report.data is not None:
                    # What was fetched goes at once, which bounds a request.
                    await uplink.call(commands.Call(2**53, [call.reports.pop()]))

    async def _handle(self, id: str, signed: Signed) -> Report:
        registry, command, refusal = self._view.refresh(), None, None
        try:
            command = commands.read(signed)
            commands.accept(registry, signed, now_us())
            if command.id != id or registry.gateways[command.gateway].host != self._view.service:
                raise commands.RefusedError("it is not for this host")
        except commands.RefusedError as error:
            logs.warning("command refused", id=id[:64], detail=str(error))
            refusal = str(error)
        known = command and await self._records.document("command", command.gateway, id)
        if command and known and isinstance(command.action, commands.Control | commands.Configure):
            # What has happened stands, whatever has become of its issuer since.
            outcome = msgspec.msgpack.decode(known, type=Outcome)
            waits = outcome.state == "waiting" and isinstance(command.action, commands.Control)
            ended = waits and await self._switchboard.withdraw(command, refusal)
            return ended or self._noted(command, Report(id, outcome.state, outcome.detail))
        if refusal is not None or command is None:
            return Report(id, "refused", refusal or "")
        controls = isinstance(command.action, commands.Control)
        if command.expires_us <= now_us() or (
            controls and control_of(command).until_us <= now_us()
        ):
            return Report(id, "expired", "it reached the gateway too late")
        if controls:
            return self._noted(command, await self._switchboard.offer(command))
        if isinstance(command.action, commands.Configure):
            return await self._configure(command, command.action)
        return Report(id, "done", data=await self._fetch(command, again=bool(known)))

    def _noted(self, command: Command, report: Report) -> Report:
        if report.state == "waiting" and isinstance(command.action, commands.Control):
            end_us = min(command.expires_us, control_of(command).until_us)
            self._lapses_us = min(self._lapses_us, end_us)
        return report

    async def _configure(self, command: Command, action: commands.Configure) -> Report:
        gateway, change = command.gateway, Change()
        try:
            report = record(change, command, "done", f"revision {action.revision} is in force")
            await self._setups.install(gateway, action.revision, action.text, change)
        except InputError as error:
            change = Change(notes=[Note(gateway, "system", "configuration refused", str(error))])
            report = record(change, command, "refused", str(error)[:500])
            await self._records.apply(change)
        return report

    async def _fetch(self, command: Command, *, again: bool) -> object:
        gateway, action, now = command.gateway, command.action, now_us()
        if isinstance(action, commands.Log):
            lines = await self._records.log(gateway, action.book, action.after, MAX_LINES + 1)
            return {"lines": lines[:MAX_LINES], "more": len(lines) > MAX_LINES}
        if isinstance(action, commands.Readings):
            start = (action.from_us, "")
            found = await self._journal.history(gateway, start, action.to_us, MAX_READINGS + 1)
            readings = [body.export(*each) for each in found[:MAX_READINGS]]
            what, data = "readings", {"readings": readings, "more": len(found) > MAX_READINGS}
        else:
            meters = await self._calculator.day_starts(self._view.registry.meters_of(gateway), now)
            what, data = "day-start readings", {"meters": meters}
        receipt = Receipt(gateway, command.issuer, f"{what}, on request", now, now, 1)
        note = Note(gateway, "consumer", "data requested", f"{what}, by {command.issuer}")
        if not again:
            record(change := Change(receipts=[receipt], notes=[note]), command, "done", "")
            await self._records.apply(change)
        return data

    async def tidy(self) -> None:
        """A command that has expired cannot be carried out again, so its record can go."""
        while True:
            await asyncio.sleep(_TIDY_S)
            with suppress(UnavailableError):
                change = Change()
                for key, data in (await self._records.documents("command")).items():
                    if (
                        msgspec.msgpack.decode(data, type=Outcome).expires_us
                        < now_us() - 2 * DAY_US
                    ):
                        change.documents["command", *key] = None
                await self._records.apply(change)
