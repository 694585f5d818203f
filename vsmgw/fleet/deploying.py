"""What `up`, `down`, `status` and `reshard` do whatever the orchestrator."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import Progress, deployment, kubernetes, labels, no_progress, orchestrators, reach
from vsmgw.fleet.cluster import ClusterOrchestrator
from vsmgw.fleet.orchestrator import Orchestrator
from vsmgw.fleet.orchestrators import AUTO, ORCHESTRATORS, Resolved
from vsmgw.maintenance import resharding
from vsmgw.maintenance.erasure import erasing
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.backend import open_backend
from vsmgw.site.locks import ServiceLock
from vsmgw.site.setup import edited
from vsmgw.tomlfile import read_text


class Layout(NamedTuple):
    """How gateways and replicas are to be spread. What is None stays as it is."""

    gateways_per_host: int | None = None
    shards: int | None = None
    replicas: int | None = None


def up(
    site: Site,
    choice: str,
    layout: Layout,
    progress: Progress,
    *,
    image: str | None = None,
    supervised: bool = True,
    label_name: str | None = None,
) -> Orchestrator:
    """Start whatever is not running. Other settings, or another layout, restart what is."""
    with deployment.lock(site):
        kubernetes.refuse_other_start(site)
        if choice == AUTO and orchestrators.runs_on_cluster(site):
            choice = deployment.read(site).kind
        on_cluster = choice != AUTO and ORCHESTRATORS[choice].is_cluster
        if layout.replicas is not None and not on_cluster:
            clusters = [
                kind
                for kind, entry in ORCHESTRATORS.items()
                if entry.is_cluster and entry.is_choice
            ]
            raise InputError(f"--replicas needs --runtime {' or '.join(clusters)}")
        if layout.shards is not None:
            resharding.check_shards(site, layout.shards)

        if on_cluster:
            orchestrator = _open_cluster(site, choice, image, progress)
        else:
            orchestrator = _open_local(site, choice, image, progress)
        _reshard(site, layout, progress, partial(_stop_hosts, orchestrator, progress))
        _erase_again(site, progress)
        if layout.replicas is not None:
            _save_replicas(site, layout.replicas)
        labels.save_name(site, label_name)
        orchestrator.up(progress, supervised=supervised)
    return orchestrator


def _erase_again(site: Site, progress: Progress) -> None:
    """A failure is no reason to keep the meters waiting, and stays as an alarm."""
    try:
        erasing.erase_again(site, progress)
    except VsmgwError as error:
        progress(f"Warning: {error}")


def down(site: Site, progress: Progress = no_progress) -> None:
    with deployment.lock(site):
        orchestrators.open_orchestrator(site).down(progress)
        _check_stopped(site)


def _check_stopped(site: Site) -> None:
    """Whoever started a service, it holds its lock in the site's folder while it runs."""
    services = (*site.registry().hosts, CONCENTRATOR)
    if running := [name for name in services if ServiceLock(site, name).is_held()]:
        raise VsmgwError(
            f"the site is not down: something still holds the data of {', '.join(running)}, "
            "such as a service that was started by hand, or before the folder was moved"
        )


def status(site: Site) -> dict[str, Any]:
    return current(site).status()


def current(site: Site) -> Orchestrator:
    """The site's orchestrator. If that is gone, as on a site that was moved, nothing runs."""
    if orchestrators.entry_of(site).load().is_gone():
        return ORCHESTRATORS["process"].load()(site)
    return orchestrators.open_orchestrator(site)


def _runs_otherwise(kind: str) -> InputError:
    return InputError(f"the site runs with {kind}: run `vsmgw down` first")


def _resolve(site: Site, choice: str, image: str | None) -> Resolved:
    """Unless an image is named, `auto` gives no containers to a site that cannot run in them."""
    resolved = orchestrators.resolve(choice)
    if choice == AUTO and image is None and resolved.kind != "process":
        for problem in (open_backend(site).container_problem(), *reach.problems(site)):
            if problem:
                return Resolved("process", problem)
    return resolved


def _open_local(site: Site, choice: str, image: str | None, progress: Progress) -> Orchestrator:
    """What runs on this machine keeps its orchestrator and its image."""
    previous = current(site)
    deployed = deployment.read(site)
    if previous.is_running():
        if choice not in (AUTO, deployed.kind) or not ORCHESTRATORS[deployed.kind].is_choice:
            raise _runs_otherwise(deployed.kind)
        if image not in (None, deployed.image):
            raise InputError("the site is running: use `vsmgw rejuvenate --image`")
        return previous

    resolved = _resolve(site, choice, image)
    if resolved.reason and image is not None:
        raise InputError(f"--image needs containers, but {resolved.reason}")
    orchestrator_type = ORCHESTRATORS[resolved.kind].load()
    orchestrator_type.check(site, image)
    if resolved.reason:
        progress(f"Using processes, since {resolved.reason}")
    previous.down(no_progress)
    return orchestrator_type(site, image)


def _open_cluster(site: Site, kind: str, image: str | None, progress: Progress) -> Orchestrator:
    """A cluster takes another image, or other settings, while the site runs."""
    orchestrator_type = ORCHESTRATORS[kind].load()
    assert issubclass(orchestrator_type, ClusterOrchestrator)
    orchestrator_type.check(site, image)
    orchestrator = orchestrator_type(site, image)

    deployed = deployment.read(site)
    if deployed.kind != kind:
        previous = current(site)
        if previous.is_running():
            raise _runs_otherwise(deployed.kind)
        previous.down(no_progress)
    orchestrator.prepare(progress)
    return orchestrator


def reshard(site: Site, shards: int, progress: Progress) -> None:
    """Move gateways between hosts that the user has stopped. Nothing is stopped or started."""
    with deployment.lock(site):
        resharding.check_shards(site, shards)
        _reshard(site, Layout(shards=shards), progress, current(site).check_hosts_stopped)


def _stop_hosts(orchestrator: Orchestrator, progress: Progress) -> None:
    orchestrator.check_restart()
    orchestrator.stop_hosts(progress)


def _reshard(
    site: Site, layout: Layout, progress: Progress, before_moving: Callable[[], None]
) -> None:
    """Move gateways if the layout asks for that, or if an earlier move was cut off."""
    unfinished = resharding.unfinished(site)
    per_host = layout.gateways_per_host or unfinished
    before = site.registry()
    if layout.shards:
        if unfinished or len(site.registry().hosts) != layout.shards:
            before_moving()
            progress(f"Arranging the gateways in {layout.shards} shard(s)")
            resharding.reshard_by_count(site, layout.shards)
    elif per_host and (unfinished or not resharding.fits(site.registry(), per_host)):
        before_moving()
        progress(f"Arranging the gateways, {per_host} to a host")
        resharding.reshard_by_size(site, per_host)
    moved = resharding.count_moved(before, site.registry())
    if moved or unfinished:
        # It is not known which gateways a move that was cut off had reached.
        which = "The gateways that were moved" if unfinished else f"{moved:,} gateway(s)"
        progress(
            f"Warning: {which} now have other ports, and their letters and bundles name the old "
            "ones. Run `vsmgw import` again to mend those, and `vsmgw tenant login` for former "
            "tenants' letters. Then tell the households, and set the meters' new port. "
            "`vsmgw status SITE --json` lists the addresses."
        )


def _save_replicas(site: Site, replicas: int) -> None:
    """The number goes into vsmgw.toml, or the next update would undo it."""
    if replicas != site.config.swarm.replicas:
        text, site.config = edited(read_text(site.config_file), {"swarm": {"replicas": replicas}})
        files.replace(site.config_file, text.encode())
