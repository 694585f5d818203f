"""Holds a meter list's rows against each other and against the site. It changes nothing."""

import unicodedata
from dataclasses import dataclass, field, replace
from typing import Any, cast

from vsmgw.errors import InputError
from vsmgw.formats.format import MeterKeys
from vsmgw.metering import serials
from vsmgw.site.importing.findings import Findings
from vsmgw.site.importing.rows import Row
from vsmgw.site.layout import CONCENTRATOR
from vsmgw.site.meter_settings import SettingChanges, check_radio_id, serial_owners
from vsmgw.site.provisioning import Provisioner
from vsmgw.site.registry import MAX_METERS, Meter

# Each is a field of both a row and a meter.
_SETTINGS = ("medium", "serial", "label", "timezone", "reader", "radio_id", "energy_unit")
_COLUMN_OF_SETTING = {"timezone": "zone", "reader": "mapping"}


@dataclass(slots=True)
class MeterPlan:
    """What one row changes."""

    row: Row
    is_new: bool
    settings: SettingChanges
    # None leaves its keys as they are.
    keys: MeterKeys | None
    gets_password: bool

    @property
    def changes(self) -> list[str]:
        """Their names, for the operator."""
        names = [_COLUMN_OF_SETTING.get(setting, setting) for setting in self.settings]
        if self.keys is not None:
            names.append("key")
        if self.gets_password:
            names.append("password")
        return names


@dataclass
class Plan:
    """What a meter list changes."""

    meters: list[MeterPlan] = field(default_factory=list)
    # All that the list names.
    gateways: list[str] = field(default_factory=list)
    new_gateways: list[str] = field(default_factory=list)
    # The gateways whose households get their first password.
    new_logins: list[str] = field(default_factory=list)

    @property
    def changes_registry(self) -> bool:
        return bool(self.new_logins) or any(each.is_new or each.changes for each in self.meters)


def _likeness(name: str) -> str:
    """Ids that share it are one id, after a spreadsheet or a file system has had its way."""
    return name.lstrip("0") if name.isdigit() else name.lower()


def _differs(one: object, other: object) -> bool:
    """An umlaut is one character or two, depending on the program that saved the list."""
    if isinstance(one, str) and isinstance(other, str):
        return unicodedata.normalize("NFC", one) != unicodedata.normalize("NFC", other)
    return one != other


class _Ids:
    """Meters, gateways, relays and parties share one set of ids."""

    def __init__(self, kinds: dict[str, str]) -> None:
        """`kinds` says what each of the site's ids is."""
        self._kinds = kinds
        self._by_likeness = {(kind, _likeness(name)): name for name, kind in kinds.items()}
        self._by_lower = {name.lower(): name for name in kinds}

    def take(self, name: str, kind: str) -> None:
        """Raises InputError unless the id is new, or is of this kind already."""
        if self._kinds.get(name) == kind:
            return
        if alike := self._by_likeness.get((kind, _likeness(name))):
            difference = "leading zeros" if name.isdigit() else "letter case"
            raise InputError(f"{kind} {name} differs from {alike} only in {difference}")
        if other := self._by_lower.get(name.lower()):
            raise InputError(f"{kind} {name} needs another id: {other} is a {self._kinds[other]}")
        self._kinds[name] = kind
        self._by_likeness[kind, _likeness(name)] = name
        self._by_lower[name.lower()] = name


class Planner:
    """Makes the plan for one meter list. It is only of use if no row was refused."""

    def __init__(self, provisioner: Provisioner, findings: Findings) -> None:
        registry = provisioner.registry
        self._registry = registry
        self._meter_keys = provisioner.meter_keys
        self._has_password_listener = provisioner.site.config.network.passwords
        self._findings = findings
        self._ids = _Ids(
            {CONCENTRATOR: "service"}
            | dict.fromkeys(registry.gateways, "gateway")
            | dict.fromkeys(registry.meters, "meter")
            | dict.fromkeys(registry.relays, "relay")
            | dict.fromkeys(registry.parties, "party")
        )
        self._owners = serial_owners(registry)
        relays = [relay for relay in registry.relays.values() if not relay.cert.revoked]
        self._relayed = {name for relay in relays for name in relay.meters}
        self._row_of_meter: dict[str, int] = {}
        self._row_of_radio_id: dict[str, int] = {}

    def plan(self, rows: list[Row], *, has_page: bool) -> Plan:
        """`has_page` is whether browsers can log in to this site."""
        plan = Plan()
        for row in rows:
            try:
                plan.meters.append(self._plan_row(row))
            except InputError as error:
                self._findings.refuse(row.number, str(error))
        known = self._registry.gateways
        plan.gateways = list(dict.fromkeys(each.row.gateway for each in plan.meters))
        plan.new_gateways = [name for name in plan.gateways if name not in known]
        if has_page:
            plan.new_logins = [
                name for name in plan.gateways if name not in known or not known[name].password
            ]
        meter_count = len(self._registry.meters.keys() | self._row_of_meter)
        if max(meter_count, len(known) + len(plan.new_gateways)) > MAX_METERS:
            raise InputError(f"a site holds up to {MAX_METERS:,} meters and as many gateways")
        return plan

    def _plan_row(self, row: Row) -> MeterPlan:
        self._check_ids(row)
        meter = self._registry.meters.get(row.meter)
        if meter is not None:
            self._check_device_is_known(row, meter)
            row = self._for_present_device(row, meter)
        self._check_serial(row)
        self._check_radio_id(row, meter)
        settings: dict[str, Any] = {}
        for setting in _SETTINGS:
            value = getattr(row, setting)
            if value is not None and (meter is None or _differs(value, getattr(meter, setting))):
                settings[setting] = value
        return MeterPlan(
            row=row,
            is_new=meter is None,
            settings=cast(SettingChanges, settings),
            keys=self._new_keys(row, meter),
            gets_password=self._needs_password(row, meter),
        )

    def _check_ids(self, row: Row) -> None:
        first_row = self._row_of_meter.setdefault(row.meter, row.number)
        if first_row != row.number:
            raise InputError(f"meter {row.meter} is also in row {first_row}")
        self._ids.take(row.gateway, "gateway")
        self._ids.take(row.meter, "meter")
        gateway = self._registry.gateways.get(row.gateway)
        if gateway is not None and gateway.cert.revoked:
            raise InputError(f"gateway {row.gateway} is revoked, and stays so: use a new id")
        meter = self._registry.meters.get(row.meter)
        if meter is not None and meter.cert.revoked:
            raise InputError(f"meter {row.meter} is revoked, and stays so: delete its row")
        if meter is not None and meter.gateway != row.gateway:
            raise InputError(
                f"meter {row.meter} belongs to gateway {meter.gateway}, and cannot move to "
                f"{row.gateway}: revoke it, and use a new id"
            )

    def _check_device_is_known(self, row: Row, meter: Meter) -> None:
        """After a swap, a row without a serial may still have the old device's key and radio id."""
        if row.serial or not any(map(serials.replaces_meter, meter.swaps)):
            return
        if self._new_keys(row, meter) or row.radio_id not in (None, meter.radio_id):
            raise InputError(
                f"meter {row.meter} has been replaced, and this key or radio id may be the old "
                "device's: empty those cells, or add the device's serial"
            )

    def _for_present_device(self, row: Row, meter: Meter) -> Row:
        """The row without a serial that the site knows already, and without an earlier device."""
        if row.serial is None:
            return row
        if meter.serial and serials.same(meter.serial, row.serial):
            return replace(row, serial=None)
        own_swaps = filter(serials.replaces_meter, meter.swaps)
        earlier = [swap.old_serial for swap in own_swaps if swap.old_serial]
        if any(serials.same(serial, row.serial) for serial in earlier):
            self._findings.note(
                "this device has been replaced since, so only the row's label and zone are used",
                row.number,
            )
            return Row(row.number, row.gateway, row.meter, label=row.label, timezone=row.timezone)
        if meter.serial:
            raise InputError(
                f"meter {row.meter} has the serial {meter.serial}, not {row.serial}: use "
                "`vsmgw meter replace` for a new device, or `vsmgw meter set --serial` for a typo"
            )
        return row

    def _check_serial(self, row: Row) -> None:
        if row.serial is None:
            return
        if owner := self._owners.other_than(row.meter, row.serial):
            where = f" in row {self._row_of_meter[owner]}" if owner in self._row_of_meter else ""
            raise InputError(f"the serial {row.serial} is also that of meter {owner}{where}")
        self._owners.add(row.serial, row.meter)
        if row.radio_id and not serials.same(row.serial, row.radio_id):
            self._findings.note(
                "the serial does not end in the radio id; unless the telegrams have this serial, "
                "they will be flagged",
                row.number,
            )

    def _check_radio_id(self, row: Row, meter: Meter | None) -> None:
        if row.radio_id is None:
            return
        first_row = self._row_of_radio_id.setdefault(row.radio_id, row.number)
        if first_row != row.number:
            raise InputError(f"the radio id {row.radio_id} is also in row {first_row}")
        if meter is not None and meter.radio_id != row.radio_id:
            check_radio_id(self._registry, row.meter, row.radio_id)

    def _new_keys(self, row: Row, meter: Meter | None) -> MeterKeys | None:
        """A key that the row lacks stays. One whose file is damaged is set anew."""
        if row.aes_key is None and row.auth_key is None:
            return None
        try:
            current = self._meter_keys.current(row.meter) if meter else None
        except InputError:
            current = None
        aes_key = row.aes_key or (current.aes_key if current else None)
        if aes_key is None:
            raise InputError("an authentication key needs an AES key too")
        keys = MeterKeys(aes_key, row.auth_key or (current.auth_key if current else None))
        return None if keys == current else keys

    def _needs_password(self, row: Row, meter: Meter | None) -> bool:
        """Tasmota has no client certificate."""
        if row.reader is None or row.reader.firmware != "tasmota" or row.meter in self._relayed:
            return False
        if not self._has_password_listener:
            self._findings.note(
                "Tasmota needs a relay or a password: for passwords, run "
                "`vsmgw configure SITE --passwords`, and import again",
                row.number,
            )
            return False
        return meter is None or meter.password is None
