"""Calls the administrator, carries out the commands that wait there, and reports on them.

Each call brings all open commands, also those that were carried out before. The stored outcome
keeps a command from taking effect twice, and a report that was lost is simply made again.
"""

import asyncio
from contextlib import suppress

from vsmgw.backoff import Backoff
from vsmgw.errors import InputError
from vsmgw.gateway.control.devices import DeviceControl, offer_end_us
from vsmgw.gateway.control.outcomes import CommandOutcome, read_outcome, record_outcome
from vsmgw.gateway.forwarding.uplink import Uplink
from vsmgw.gateway.profiles.calculator import Calculator
from vsmgw.gateway.profiles.gateway_configs import GatewayConfigs
from vsmgw.metering import body
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.metering.times import MAX_US
from vsmgw.protocol import commands
from vsmgw.protocol.commands import Command, Configure, Control, Report, Signed
from vsmgw.service import logs
from vsmgw.service.client import UplinkError
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.site import authorization, profile_succession
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.journal import Journal
from vsmgw.storage.records import Change, Receipt

MAX_READINGS = 2000
MAX_LINES = 2000
_FIRST_RETRY_S = 0.1
_LONGEST_RETRY_S = 5.0
# The call that reports an offer's expiry comes this much after it.
_EXPIRY_MARGIN_S = 0.1
_TIDY_EVERY_S = 3600
_OUTCOMES_KEPT_US = 2 * DAY_US


class CommandExecutor:
    """Checks each command itself, and carries it out at most once.

    It calls every `admin_poll_s`, when an offer runs out, and whenever `call_now` is set.
    """

    def __init__(
        self,
        view: SiteView,
        journal: Journal,
        uplink: Uplink,
        configs: GatewayConfigs,
        calculator: Calculator,
        devices: DeviceControl,
        call_now: asyncio.Event,
        clock: Clock,
    ) -> None:
        self._view = view
        self._journal = journal
        self._records = journal.records
        self._uplink = uplink
        self._configs = configs
        self._calculator = calculator
        self._devices = devices
        self._call_now = call_now
        self._clock = clock
        self._first_offer_end_us = MAX_US

    async def run(self) -> None:
        backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        while True:
            self._call_now.clear()
            try:
                await self._call()
            except (UplinkError, UnavailableError):
                # The forwarder meets the same trouble, and raises the alarm.
                pause_s = backoff.next_delay_s()
            else:
                backoff.reset()
                pause_s = self._until_next_call_s()
            await self._clock.wait(self._call_now, pause_s)

    def _until_next_call_s(self) -> float:
        if self._clock.is_doubtful():
            return _LONGEST_RETRY_S
        until_expiry_s = max(self._first_offer_end_us - self._clock.now_us(), 0) / SECOND_US
        return min(self._view.site.config.gateway.admin_poll_s, until_expiry_s + _EXPIRY_MARGIN_S)

    async def _call(self) -> None:
        """Each request carries the reports on the commands of the answer before it."""
        self._first_offer_end_us = MAX_US
        answer = await self._uplink.call(commands.Call(after=0, reports=[]))
        # A wrong clock would make commands expire, and profiles begin at the wrong time.
        while answer.commands and not self._clock.is_doubtful():
            reports = []
            for _, command_id, signed in answer.commands:
                report = await self._handle(command_id, signed)
                if report.data is None:
                    reports.append(report)
                else:
                    # Fetched data goes at once and alone, which bounds the size of a request.
                    await self._uplink.call(commands.Call(commands.MAX_NUMBER, [report]))
            last_number, _, _ = answer.commands[-1]
            answer = await self._uplink.call(commands.Call(last_number, reports))

    def _check(self, command_id: str, signed: Signed) -> tuple[Command | None, str | None]:
        """The command if it can be read, and why it is refused if it is."""
        registry = self._view.refresh()
        command = None
        try:
            command = commands.read(signed)
            authorization.accept(registry, signed, self._clock.now_us())
            host = registry.gateways[command.gateway].host
            if command.id != command_id or host != self._view.service:
                raise commands.RefusedError("it is not for this host")
        except commands.RefusedError as error:
            logs.warning("command refused", id=command_id[:64], detail=str(error))
            return command, str(error)
        return command, None

    async def _handle(self, command_id: str, signed: Signed) -> Report:
        command, refusal = self._check(command_id, signed)
        if command is None:
            return Report(command_id, "refused", refusal or "")
        action = command.action
        stored = await self._records.document("command", command.gateway, command_id)
        if stored and isinstance(action, Control | Configure):
            return await self._report_again(command_id, command, read_outcome(stored), refusal)
        if refusal is not None:
            return Report(command_id, "refused", refusal)
        end_us = offer_end_us(command) if isinstance(action, Control) else command.expires_us
        if end_us <= self._clock.now_us():
            return Report(command_id, "expired", "it reached the gateway too late")
        if isinstance(action, Control):
            return await self._offer(command)
        if isinstance(action, Configure):
            return await self._configure(command, action)
        return Report(command_id, "done", data=await self._fetch(command, is_repeat=bool(stored)))

    async def _report_again(
        self, command_id: str, command: Command, outcome: CommandOutcome, refusal: str | None
    ) -> Report:
        """What has happened stands, whatever has become of its issuer. Only an offer can end."""
        if outcome.state == "waiting" and isinstance(command.action, Control):
            if report := await self._devices.withdraw(command, refusal):
                return report
            self._watch_offer(command)
        return Report(command_id, outcome.state, outcome.detail)

    async def _offer(self, command: Command) -> Report:
        report = await self._devices.offer(command)
        if report.state == "waiting":
            self._watch_offer(command)
        return report

    def _watch_offer(self, command: Command) -> None:
        self._first_offer_end_us = min(self._first_offer_end_us, offer_end_us(command))

    async def _configure(self, command: Command, action: Configure) -> Report:
        change = Change()
        try:
            new = self._configs.successor(command.gateway, action.revision, action.text)
        except InputError as error:
            change.notes.append(
                Note(command.gateway, "system", "configuration refused", str(error))
            )
            report = record_outcome(change, command, "refused", str(error)[:500])
            await self._records.apply(change)
            return report
        detail = f"revision {action.revision} is in force"
        if changed := profile_succession.describe_changes(new, self._configs.zone):
            detail += f"; {changed}"
        report = record_outcome(change, command, "done", detail[:500])
        await self._configs.install(command.gateway, new, change)
        return report

    async def _fetch(self, command: Command, *, is_repeat: bool) -> object:
        """The data that a command asks for. The household is told once of measured values."""
        gateway = command.gateway
        action = command.action
        now_us = self._clock.now_us()
        if isinstance(action, commands.Log):
            lines = await self._records.log(gateway, action.book, action.after, MAX_LINES + 1)
            return {"lines": lines[:MAX_LINES], "more": len(lines) > MAX_LINES}
        if isinstance(action, commands.Readings):
            what = "readings"
            data = await self._readings(gateway, action)
        else:
            what = "day-start readings"
            data = {"meters": await self._calculator.day_starts(gateway, now_us)}
        if not is_repeat:
            receipt = Receipt(gateway, command.issuer, f"{what}, on request", now_us, now_us, 1)
            note = Note(gateway, "consumer", "data requested", f"{what}, by {command.issuer}")
            change = Change(receipts=[receipt], notes=[note])
            record_outcome(change, command, "done", "")
            await self._records.apply(change)
        return data

    async def _readings(self, gateway: str, action: commands.Readings) -> dict[str, object]:
        after = (action.from_us, "")
        entries = await self._journal.history(gateway, after, action.to_us, MAX_READINGS + 1)
        readings = [body.export(*entry) for entry in entries[:MAX_READINGS]]
        return {"readings": readings, "more": len(entries) > MAX_READINGS}

    async def tidy(self) -> None:
        """A command that has expired cannot be carried out again, so its outcome can go."""
        while True:
            with suppress(UnavailableError):
                change = Change()
                before_us = self._clock.proven_us() - _OUTCOMES_KEPT_US
                outcomes = await self._records.documents("command")
                for (gateway, command_id), data in outcomes.items():
                    if read_outcome(data).expires_us < before_us:
                        change.documents["command", gateway, command_id] = None
                if change.documents:
                    await self._records.apply(change)
            # Last, or a host that is rejuvenated more often than this would never get to it.
            await self._clock.sleep(_TIDY_EVERY_S)
