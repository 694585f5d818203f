"""`up`, `down` and `status` of a whole site."""

import asyncio
from typing import Any

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.fleet import runtime
from vsmgw.fleet.fleet import Fleet
from vsmgw.fleet.local import container_plan, control
from vsmgw.fleet.runtime import Deployment, Progress
from vsmgw.fleet.summary import summary
from vsmgw.maintenance import resharding as arrangement
from vsmgw.site import Site, store
from vsmgw.site.setup import edited
from vsmgw.tomlfile import read_text


async def _anything_runs(fleet: Fleet) -> bool:
    return any([await fleet.running(service_name) for service_name in fleet.service_names])


def up(
    site: Site,
    choice: str,
    progress: Progress,
    *,
    per_host: int | None = None,
    image: str | None = None,
    supervised: bool = True,
    shards: int | None = None,
    replicas: int | None = None,
) -> Fleet:
    """Start whatever is not running. Another arrangement of the gateways restarts the site."""
    site.run.mkdir(exist_ok=True)
    with files.lock(site.run / "up.lock", wait=True):
        on_swarm = choice == "swarm" or (choice == "auto" and _is_on_swarm(site))
        if replicas is not None and not on_swarm:
            raise InputError("--replicas needs --runtime swarm")
        if shards is not None:
            arrangement.check_shards(site, shards)
        fleet = _on_swarm(site, image, progress) if on_swarm else _on_machine(site, choice, image)
        _arrange(fleet, per_host, shards, progress)
        if on_swarm:
            _deploy(fleet, replicas, progress)
        else:
            _start(fleet, progress, supervised=supervised)
    return fleet


def _is_on_swarm(site: Site) -> bool:
    return runtime.deployment(site).kind == "swarm"


def _on_machine(site: Site, choice: str, image: str | None) -> Fleet:
    fleet, before = _current(site), runtime.deployment(site)
    if asyncio.run(_anything_runs(fleet)):
        if choice not in ("auto", before.kind) or before.kind == "compose":
            raise InputError(f"the site runs with {before.kind}: run `vsmgw down` first")
        if image not in (None, before.image):
            raise InputError("the site is running: use `vsmgw rejuvenate --image`")
        return fleet
    # A container would take the database's loopback address for its own.
    local = choice == "auto" and image is None and container_plan.database_problem(site)
    kind = "process" if local else runtime.resolve(choice)
    if image is not None and kind == "process":
        raise InputError("--image needs containers")
    if kind != "process":
        container_plan.check_mounted_access(site)
    if site.on_postgres:
        # The services would wait for the database without a word to the user.
        with store.connected(site):
            pass
    _down(fleet)
    return Fleet(site, runtime.open_runtime(site, kind, image))


def _on_swarm(site: Site, image: str | None, progress: Progress) -> Fleet:
    from vsmgw.fleet.swarm.plan import check_site

    check_site(site)
    fleet = Fleet(site, runtime.open_runtime(site, "swarm", image))
    if not _is_on_swarm(site):
        if asyncio.run(_anything_runs(before := _current(site))):
            raise InputError(f"the site runs with {before.runtime.kind}: run `vsmgw down` first")
        _down(before)
    # Now, while the running image can still be asked for.
    fleet.runtime.prepare(progress)
    return fleet


def _stop_hosts(fleet: Fleet) -> None:
    """On Swarm, the concentrators and the network stay, and so does whatever has joined it."""
    if fleet.swarm:
        fleet.swarm.remove_shards()
    else:
        _down(fleet)


def _arrange(fleet: Fleet, per_host: int | None, shards: int | None, progress: Progress) -> None:
    site, cut_off = fleet.site, arrangement.unfinished(fleet.site)
    if shards:
        if cut_off or len(fleet.registry.hosts) != shards:
            _stop_hosts(fleet)
            progress(f"Arranging the gateways in {shards} shard(s)")
            arrangement.arrange_shards(site, shards)
    elif (per_host := per_host or cut_off) and (
        cut_off or not arrangement.fits(fleet.registry, per_host)
    ):
        _stop_hosts(fleet)
        progress(f"Arranging the gateways, {per_host} to a host")
        arrangement.arrange(site, per_host)


def _start(fleet: Fleet, progress: Progress, *, supervised: bool) -> None:
    site = fleet.site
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


def _deploy(fleet: Fleet, replicas: int | None, progress: Progress) -> None:
    site, swarm = fleet.site, fleet.swarm
    assert swarm is not None
    if replicas not in (None, site.config.swarm.replicas):
        # In the file, or the next update would undo it.
        text, site.config = edited(read_text(site.config_file), {"swarm": {"replicas": replicas}})
        files.replace(site.config_file, text.encode())
    runtime.remember(site, Deployment("swarm", swarm.image))
    try:
        swarm.deploy(progress)
    finally:
        running = swarm.running_image()
        runtime.remember(site, Deployment("swarm", running) if running else None)


def _current(site: Site) -> Fleet:
    """Containers that no engine answers for are as good as gone, as on a site that was moved."""
    contained = runtime.deployment(site).kind in ("docker", "compose")
    if contained and runtime.resolve("auto") == "process":
        return Fleet(site, runtime.open_runtime(site, "process"))
    return Fleet(site, runtime.current_runtime(site))


def _down(fleet: Fleet) -> None:
    control.stop_supervisor(fleet.site)
    asyncio.run(fleet.down())
    control.write_state(fleet.site, control.State())
    runtime.remember(fleet.site, None)


def down(site: Site, progress: Progress = lambda _: None) -> None:
    site.run.mkdir(exist_ok=True)
    with files.lock(site.run / "up.lock", wait=True):
        _down(fleet := Fleet(site, runtime.current_runtime(site)))
        if fleet.swarm and (network := fleet.swarm.network()):
            progress(f"Something else is on {network}: `docker network rm` removes it later.")


async def _service(fleet: Fleet, service_name: str, alarm: str | None) -> dict[str, Any]:
    instance, status = await asyncio.gather(fleet.running(service_name), fleet.status(service_name))
    service = fleet.service_names[service_name]
    listeners = fleet.site.listeners(fleet.registry, service)
    alarms = [] if status else [alarm]
    return summary(service, instance.label if instance else None, status, listeners, alarms)


def status(site: Site) -> dict[str, Any]:
    fleet, supervisor = _current(site), control.supervisor(site)
    found = {
        "runtime": fleet.runtime.kind,
        "image": fleet.runtime.image,
        "network_prefix": getattr(fleet.runtime, "name", None),
        "supervisor_pid": supervisor and supervisor.pid,
        "failure_log": str(site.failure_log),
    }
    if fleet.swarm:
        from vsmgw.fleet.swarm.overview import overview

        return found | overview(site, fleet.swarm)
    alarms = control.read_state(site).alarms

    async def services() -> list[dict[str, Any]]:
        return await asyncio.gather(
            *(_service(fleet, s, alarms.get(s)) for s in fleet.service_names)
        )

    return {**found, "services": asyncio.run(services()), **site.describe()}
