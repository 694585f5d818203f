"""Names the meters whose telegrams come from another device than the expected one."""

from collections.abc import Mapping

from vsmgw.metering import serials
from vsmgw.site.meter_settings import serial_owners
from vsmgw.site.registry import Registry
from vsmgw.storage.journal import WrongSerial

_NAMED_METERS = 20


def serial_alarms(registry: Registry, latest: Mapping[str, WrongSerial]) -> list[str]:
    """`latest` is by meter. It is judged anew, so a mended registry ends the alarm at once."""
    wrong = {
        name: seen
        for name, seen in latest.items()
        if not serials.is_expected(
            registry.meters[name].serial, registry.meters[name].swaps, seen.serial, seen.time_us
        )
    }
    if not wrong:
        return []
    owners = serial_owners(registry)
    named = [_describe(registry, owners, name, wrong[name]) for name in list(wrong)[:_NAMED_METERS]]
    more = " and more" if len(wrong) > _NAMED_METERS else ""
    return [
        f"{len(wrong)} meter(s) send another serial than the expected one, and are not billed: "
        f"{', '.join(named)}{more}; look for crossed reading heads, or see `vsmgw meter replace` "
        "and `vsmgw meter set --serial`"
    ]


def _describe(registry: Registry, owners: serials.Owners, name: str, seen: WrongSerial) -> str:
    meter = registry.meters[name]
    expected = serials.expected_at(meter.serial, meter.swaps, seen.time_us)
    # A meter chooses this text, and it ends up in terminals.
    shown = "".join(each if each.isprintable() else "?" for each in seen.serial)
    owner = owners.other_than(name, seen.serial)
    whose = f", which belongs to {owner}" if owner else ""
    return f"{name} (expected {expected}, seen {shown}{whose})"
