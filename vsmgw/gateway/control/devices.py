"""Controllable devices (CLS). Each is told the setting in force, and confirms it once.

A control command is first *offered* to its device. It is *done* when the device confirms it, and
*refused* when the device declines it or its issuer loses the right to it. It has *expired* when
its time runs out first, and is *superseded* when a newer command takes its place.
"""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

import msgspec

from vsmgw.gateway.control.outcomes import record_outcome
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import MINUTE_US
from vsmgw.metering.times import format_time
from vsmgw.protocol.commands import Command, Control, Report
from vsmgw.service.clock import Clock
from vsmgw.storage.records import Change, Records


class _DeviceState(msgspec.Struct):
    confirmed: Command | None = None
    offered: Command | None = None
    # When the newest command that was ever offered was issued.
    newest_us: int = 0


class InForce(NamedTuple):
    command: Command
    is_confirmed: bool


def control_of(command: Command) -> Control:
    assert isinstance(command.action, Control)
    return command.action


def offer_end_us(command: Command) -> int:
    """Until when a device can confirm this control command."""
    return min(command.expires_us, control_of(command).until_us)


def _describe(command: Command) -> str:
    control = control_of(command)
    setting = control.setting if control.limit_w is None else f"at most {control.limit_w} W"
    minutes = (control.until_us - command.issued_us) / MINUTE_US
    return f"{control.device}: {setting} for {round(minutes, 1):g} min, by {command.issuer}"


class DeviceControl:
    """Keeps each device's offered and confirmed command in the records.

    `on_confirmation` is called when a device has answered, so that the issuer hears of it.
    """

    def __init__(self, records: Records, on_confirmation: Callable[[], None], clock: Clock) -> None:
        self._records = records
        self._on_confirmation = on_confirmation
        self._clock = clock
        self._lock = asyncio.Lock()
        self._changed: dict[str, asyncio.Event] = {}

    def changed(self, device: str) -> asyncio.Event:
        """An event that is set at the device's next change."""
        return self._changed.setdefault(device, asyncio.Event())

    def announce_change(self, device: str) -> None:
        if changed := self._changed.pop(device, None):
            changed.set()

    async def in_force(self, gateway: str, device: str) -> InForce | None:
        state = await self._load(gateway, device, Change())
        if state.offered and self._is_open(state.offered):
            return InForce(state.offered, is_confirmed=False)
        if state.confirmed and self._clock.now_us() < control_of(state.confirmed).until_us:
            return InForce(state.confirmed, is_confirmed=True)
        return None

    async def offer(self, command: Command) -> Report:
        gateway = command.gateway
        device = control_of(command).device
        change = Change()
        async with self._lock:
            state = await self._load(gateway, device, change)
            if command.issued_us <= state.newest_us:
                report = record_outcome(change, command, "superseded", "a newer command came first")
            else:
                if older := state.offered:
                    was_open = self._is_open(older)
                    record_outcome(
                        change, older, "superseded" if was_open else "expired", "not confirmed"
                    )
                state.offered = command
                state.newest_us = command.issued_us
                report = record_outcome(change, command, "waiting", "the device has yet to confirm")
                change.notes.append(Note(gateway, "system", "control offered", _describe(command)))
            await self._save(gateway, device, state, change)
        return report

    async def withdraw(self, command: Command, refusal: str | None) -> Report | None:
        """Ends the offer if it has run out or there is a `refusal`. None if nothing changed."""
        gateway = command.gateway
        device = control_of(command).device
        change = Change()
        async with self._lock:
            state = await self._load(gateway, device, change)
            offered = state.offered
            if offered is None or offered.id != command.id:
                return None
            if refusal:
                report = record_outcome(change, offered, "refused", refusal)
            elif self._is_open(offered):
                return None
            else:
                report = record_outcome(
                    change, offered, "expired", "the device did not confirm in time"
                )
            state.offered = None
            await self._save(gateway, device, state, change)
        return report

    async def confirm(
        self, gateway: str, device: str, command_id: str, applied: bool, detail: str
    ) -> bool:
        """Takes a device's answer. Returns False unless the command is offered or confirmed."""
        change = Change()
        async with self._lock:
            state = await self._load(gateway, device, change)
            command = state.offered
            if command is None or command.id != command_id or not self._is_open(command):
                # A device that missed our response says the same again.
                return state.confirmed is not None and state.confirmed.id == command_id
            state.offered = None
            if applied:
                state.confirmed = command
            verb = "confirmed" if applied else "refused"
            text = f"{device} {verb} at {format_time(self._clock.now_us())}"
            if detail:
                text += f": {detail}"
            record_outcome(change, command, "done" if applied else "refused", text)
            for book in ("system", "consumer"):
                change.notes.append(Note(gateway, book, f"control {verb}", _describe(command)))
            await self._save(gateway, device, state, change)
        self._on_confirmation()
        return True

    def _is_open(self, command: Command) -> bool:
        return self._clock.now_us() < offer_end_us(command)

    async def _load(self, gateway: str, device: str, change: Change) -> _DeviceState:
        data = await self._records.document("device", gateway, device)
        # Another replica may hear the device's confirmation while this one makes an offer.
        change.expected["device", gateway, device] = data
        return _DeviceState() if data is None else msgspec.msgpack.decode(data, type=_DeviceState)

    async def _save(self, gateway: str, device: str, state: _DeviceState, change: Change) -> None:
        change.documents["device", gateway, device] = msgspec.msgpack.encode(state)
        await self._records.apply(change)
        self.announce_change(device)
