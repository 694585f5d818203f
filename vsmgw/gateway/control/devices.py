"""Controllable devices (CLS). Each is told the setting in force, and confirms it once."""

import asyncio
from collections.abc import Callable

import msgspec

from vsmgw.metering.logbook import Note
from vsmgw.metering.times import format_time, now_us
from vsmgw.protocol.commands import Command, Control, Report, State
from vsmgw.storage.records import Change, Records


class Outcome(msgspec.Struct):
    """What became of a command that changes something. Its record makes it happen only once."""

    state: State
    detail: str
    expires_us: int


def record(change: Change, command: Command, state: State, detail: str) -> Report:
    outcome = Outcome(state, detail, command.expires_us)
    change.documents["command", command.gateway, command.id] = msgspec.msgpack.encode(outcome)
    return Report(command.id, state, detail)


class _Device(msgspec.Struct):
    confirmed: Command | None = None
    offered: Command | None = None
    newest_us: int = 0


def control_of(command: Command) -> Control:
    assert isinstance(command.action, Control)
    return command.action


def _words(command: Command) -> str:
    control = control_of(command)
    setting = control.setting if control.limit_w is None else f"at most {control.limit_w} W"
    minutes = (control.until_us - command.issued_us) / 6e7
    return f"{control.device}: {setting} for {round(minutes, 1):g} min, by {command.issuer}"


def _is_open(command: Command) -> bool:
    return now_us() < min(command.expires_us, control_of(command).until_us)


class DeviceControl:
    def __init__(self, records: Records) -> None:
        self.on_confirmation: Callable[[], None] = lambda: None
        self._records, self._turn = records, asyncio.Lock()
        self._changed: dict[str, asyncio.Event] = {}

    async def _load(self, gateway: str, device: str, change: Change) -> _Device:
        """Another replica may hear the device's confirmation while this one makes an offer."""
        data = await self._records.document("device", gateway, device)
        change.expected["device", gateway, device] = data
        return _Device() if data is None else msgspec.msgpack.decode(data, type=_Device)

    async def _save(self, gateway: str, device: str, state: _Device, change: Change) -> None:
        change.documents["device", gateway, device] = msgspec.msgpack.encode(state)
        await self._records.apply(change)
        self.announce(device)

    def announce(self, device: str) -> None:
        if changed := self._changed.pop(device, None):
            changed.set()

    def changed(self, device: str) -> asyncio.Event:
        return self._changed.setdefault(device, asyncio.Event())

    async def in_force(self, gateway: str, device: str) -> tuple[Command | None, bool]:
        """The command, and whether the device has confirmed it."""
        state = await self._load(gateway, device, Change())
        if state.offered and _is_open(state.offered):
            return state.offered, False
        lasts = state.confirmed and now_us() < control_of(state.confirmed).until_us
        return (state.confirmed, True) if lasts else (None, False)

    async def offer(self, command: Command) -> Report:
        gateway, device, change = command.gateway, control_of(command).device, Change()
        async with self._turn:
            state = await self._load(gateway, device, change)
            if command.issued_us <= state.newest_us:
                report = record(change, command, "superseded", "a newer command came first")
            else:
                if old := state.offered:
                    lapsed = not _is_open(old)
                    record(change, old, "expired" if lapsed else "superseded", "not confirmed")
                state.offered, state.newest_us = command, command.issued_us
                report = record(change, command, "waiting", "the device has yet to confirm")
                change.notes.append(Note(gateway, "system", "control offered", _words(command)))
            await self._save(gateway, device, state, change)
        return report

    async def withdraw(self, command: Command, refusal: str | None) -> Report | None:
        """Ends the wait for a command that has run out, or that would now be refused."""
        gateway, device, change = command.gateway, control_of(command).device, Change()
        async with self._turn:
            state = await self._load(gateway, device, change)
            offered, state.offered = state.offered, None
            if offered is None or offered.id != command.id or (_is_open(offered) and not refusal):
                return None
            detail = refusal or "the device did not confirm in time"
            report = record(change, offered, "refused" if refusal else "expired", detail)
            await self._save(gateway, device, state, change)
        return report

    async def confirm(self, gateway: str, device: str, id: str, applied: bool, detail: str) -> bool:
        """Returns whether that command is, or was just now, the device's to confirm."""
        async with self._turn:
            state = await self._load(gateway, device, change := Change())
            if (command := state.offered) is None or command.id != id or not _is_open(command):
                return state.confirmed is not None and state.confirmed.id == id
            state.offered, state.confirmed = None, command if applied else state.confirmed
            verb = "confirmed" if applied else "refused"
            words = f"{device} {verb} at {format_time(now_us())}" + f": {detail}" * bool(detail)
            record(change, command, "done" if applied else "refused", words)
            for book in ("system", "consumer"):
                change.notes.append(Note(gateway, book, f"control {verb}", _words(command)))
            await self._save(gateway, device, state, change)
        self.on_confirmation()
        return True
