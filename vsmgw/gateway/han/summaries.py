"""What a household and a technician both see of a gateway. It holds no measured value."""

from typing import Any

from aiohttp import web

from vsmgw.gateway.control.devices import control_of
from vsmgw.gateway.han.access import HanContext
from vsmgw.metering.logbook import KEPT_LINES, Book
from vsmgw.metering.profiles import Profile
from vsmgw.metering.times import MAX_US, format_time
from vsmgw.service import https

Json = dict[str, Any]


async def setting(backstage: HanContext, gateway: str, device: str) -> Json | None:
    command, confirmed = await backstage.wan.switchboard.in_force(gateway, device)
    if command is None:
        return None
    control = control_of(command)
    return {
        "id": command.id,
        "setting": control.setting,
        "limit_w": control.limit_w,
        "until": format_time(control.until_us),
        "issuer": command.issuer,
        "confirmed": confirmed,
    }


def _profile(profile: Profile) -> Json:
    names = ("name", "taf", "recipient", "pseudonym", "obis", "period")
    until = None if profile.until_us == MAX_US else format_time(profile.until_us)
    life = {"since": format_time(profile.since_us), "until": until}
    return {name: getattr(profile, name) for name in names} | life


async def gateway(backstage: HanContext, name: str) -> Json:
    registry, setup = backstage.view.registry, backstage.wan.setups.of(name)
    meters = [
        {
            "id": meter,
            "revoked": registry.meters[meter].cert.revoked,
            "connected": backstage.is_connected(meter),
            "last_seen": (seen_us := backstage.intake.last_seen_us(meter)) and format_time(seen_us),
        }
        for meter in registry.meters_of(name)
    ]
    return {
        "gateway": name,
        "timezone": backstage.view.site.config.gateway.timezone,
        "revision": setup.revision,
        "forward_all": setup.forwards_all,
        "profiles": [_profile(each) for each in setup.profiles if not each.replaced],
        "meters": meters,
        "devices": [
            {"id": device, "command": await setting(backstage, name, device)}
            for device in registry.devices_of(name)
        ],
    }


async def log(backstage: HanContext, request: web.Request, name: str, book: Book) -> web.Response:
    lines = await backstage.journal.records.log(
        name, book, https.number(request, "after"), KEPT_LINES
    )
    return https.json_response({"lines": lines})
