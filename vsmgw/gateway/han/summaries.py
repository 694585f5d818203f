"""What a household and a technician both see of a gateway. It holds no measured value."""

from typing import Any

from vsmgw.gateway.control.devices import control_of
from vsmgw.gateway.han.context import HanContext
from vsmgw.gateway.han.household import Household
from vsmgw.metering.profiles import Profile
from vsmgw.metering.times import MAX_US, format_time

Json = dict[str, Any]


async def setting(context: HanContext, gateway: str, device: str) -> Json | None:
    in_force = await context.wan.devices.in_force(gateway, device)
    if in_force is None:
        return None
    command = in_force.command
    control = control_of(command)
    return {
        "id": command.id,
        "setting": control.setting,
        "limit_w": control.limit_w,
        "until": format_time(control.until_us),
        "issuer": command.issuer,
        "confirmed": in_force.is_confirmed,
    }


def _profile(profile: Profile) -> Json:
    return {
        "name": profile.name,
        "taf": profile.taf,
        "recipient": profile.recipient,
        "pseudonym": profile.pseudonym,
        "obis": profile.obis,
        "period": profile.period,
        "since": format_time(profile.since_us),
        "until": None if profile.until_us == MAX_US else format_time(profile.until_us),
    }


def _meter(context: HanContext, meter: str) -> Json:
    seen_us = context.meters.last_seen_us(meter)
    return {
        "id": meter,
        "revoked": context.view.registry.meters[meter].cert.revoked,
        "connected": context.is_connected(meter),
        "last_seen": format_time(seen_us) if seen_us else None,
    }


async def gateway(context: HanContext, name: str) -> Json:
    registry = context.view.registry
    config = context.wan.configs.of(name)
    return {
        "gateway": name,
        "timezone": context.view.site.config.gateway.timezone,
        "revision": config.revision,
        "forward_all": config.forwards_all,
        "profiles": [_profile(each) for each in config.profiles if not each.replaced],
        "meters": [_meter(context, meter) for meter in registry.meters_of(name)],
        "devices": [
            {"id": device, "command": await setting(context, name, device)}
            for device in registry.devices_of(name)
        ],
    }


async def household(context: HanContext, own: Household) -> Json:
    """Without what was before the tenancy, and what is now unless that is part of it."""
    summary = await gateway(context, own.gateway)
    tenancy = own.tenancy
    summary["tenancy"] = tenancy.describe()
    erased_us = context.view.registry.gateways[own.gateway].erased_before_us
    summary["erased_before"] = None
    if erased_us is not None and erased_us > tenancy.from_us:
        summary["erased_before"] = format_time(min(erased_us, tenancy.to_us))
    profiles = [
        each for each in own.profiles() if each.until_us >= tenancy.to_us or not each.replaced
    ]
    summary["profiles"] = [_profile(each) for each in profiles]
    for meter in summary["meters"]:
        known = context.view.registry.meters[meter["id"]]
        meter["medium"] = known.medium
        # Once a change is entered, it may name the next tenant.
        meter["label"] = None if tenancy.has_end else known.label
        if own.last_seen_us(meter["id"]) is None:
            meter["last_seen"] = None
        if not own.lives_here:
            meter["connected"] = False
    if not own.lives_here:
        summary["devices"] = []
    return summary
