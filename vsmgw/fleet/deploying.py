"""`up`, `down` and `status` of a whole site."""

import asyncio
from typing import Any

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.fleet import arrangement, control, runtime
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.runtime import Deployment, Progress
from vsmgw.site import CONCENTRATOR, Site


async def _anything_runs(fleet: Fleet) -> bool:
    return any([await fleet.running(seat) for seat in fleet.seats])


def up(
    site: Site,
    choice: str,
    progress: Progress,
    *,
    per_host: int | None = None,
    image: str | None = None,
    supervised: bool = True,
) -> Fleet:
    """Start whatever is not running. Another number of gateways per host restarts the site."""
    site.run.mkdir(exist_ok=True)
    with files.lock(site.run / "up.lock", wait=True):
        fleet, before = _current(site), runtime.deployment(site)
        if asyncio.run(_anything_runs(fleet)):
            if choice not in ("auto", before.kind) or before.kind == "compose":
                raise InputError(f"the site runs with {before.kind}: run `vsmgw down` first")
            if image not in (None, before.image):
                raise InputError("the site is running: use `vsmgw rejuvenate --image`")
        else:
            kind = runtime.resolve(choice)
            if image is not None and kind == "process":
                raise InputError("--image needs containers")
            _down(fleet)
            fleet = Fleet(site, runtime.open_runtime(site, kind, image))
        cut_off = arrangement.unfinished(site)
        per_host = per_host or cut_off
        if per_host and (cut_off or not arrangement.fits(fleet.registry, per_host)):
            _down(fleet)
            progress(f"Arranging the gateways, {per_host} to a host")
            arrangement.arrange(site, per_host)
        # It would race with this start. A new one also forgets alarms, and reads the settings.
        was_supervised = control.supervisor(site) is not None
        control.stop_supervisor(site)
        try:
            runtime.remember(site, Deployment(fleet.runtime.kind, fleet.runtime.image))
            asyncio.run(fleet.up(progress))
            runtime.remember(site, Deployment(fleet.runtime.kind, fleet.runtime.image))
        except BaseException:
            if was_supervised and asyncio.run(_anything_runs(fleet)):
                control.start_supervisor(site)
            raise
        if supervised:
            control.start_supervisor(site)
    return fleet


def _current(site: Site) -> Fleet:
    """Containers that no engine answers for are as good as gone, as on a site that was moved."""
    contained = runtime.deployment(site).kind != "process"
    if contained and runtime.resolve("auto") == "process":
        return Fleet(site, runtime.open_runtime(site, "process"))
    return Fleet(site, runtime.current_runtime(site))


def _down(fleet: Fleet) -> None:
    control.stop_supervisor(fleet.site)
    asyncio.run(fleet.down())
    control.write_state(fleet.site, control.State())
    runtime.remember(fleet.site, None)


def down(site: Site) -> None:
    site.run.mkdir(exist_ok=True)
    with files.lock(site.run / "up.lock", wait=True):
        _down(Fleet(site, runtime.current_runtime(site)))


async def _service(fleet: Fleet, seat: str, alarm: str | None) -> dict[str, Any]:
    instance, status = await asyncio.gather(fleet.running(seat), fleet.status(seat))
    if status is None:
        state, problems = "not answering" if instance else "stopped", [alarm]
    else:
        state = "unhealthy" if status.unhealthy else "not ready" if status.unready else "ready"
        problems = [status.unhealthy, status.unready, *status.alarms]
    service = fleet.seats[seat]
    listeners = fleet.site.listeners(fleet.registry, service)
    return {
        "name": service,
        "role": CONCENTRATOR if seat == CONCENTRATOR else "host",
        "state": state,
        "instance": instance and instance.label,
        "version": status and status.version,
        "listeners": {name: str(address) for name, address in listeners.items()},
        "alarms": [problem for problem in problems if problem],
        "figures": msgspec.to_builtins(status.figures) if status else {},
    }


def status(site: Site) -> dict[str, Any]:
    fleet, supervisor = _current(site), control.supervisor(site)
    alarms = control.read_state(site).alarms

    async def services() -> list[dict[str, Any]]:
        return await asyncio.gather(*(_service(fleet, s, alarms.get(s)) for s in fleet.seats))

    return {
        "runtime": fleet.runtime.kind,
        "image": fleet.runtime.image,
        "network_prefix": getattr(fleet.runtime, "name", None),
        "supervisor_pid": supervisor and supervisor.pid,
        "failure_log": str(site.failure_log),
        "services": asyncio.run(services()),
        **site.describe(),
    }
