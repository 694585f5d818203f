import click

from vsmgw import files
from vsmgw.cli._shared import say, site_argument
from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR, Site


@click.command()
@site_argument
@click.option("--image", metavar="TAG", help="By default, an image of the installed code.")
def command(site: Site, image: str | None) -> None:
    """Prepare a site with one host for deploy/compose.yaml, and print that file's variables.

    \b
    Example:
      vsmgw compose-env site > site.env
      docker compose --env-file site.env -f deploy/compose.yaml up -d
    """
    from vsmgw.fleet import container_plan as plan
    from vsmgw.fleet import runtime
    from vsmgw.fleet.fleet import store_path
    from vsmgw.fleet.image import engine, ensure_image
    from vsmgw.storage.database import lock_path

    registry = site.registry()
    if list(registry.hosts) != ["h1"]:
        raise InputError("the Compose file runs one host, h1; use `vsmgw up` for this site")
    if any(c in str(site.root) for c in "'\n"):
        raise InputError("Compose cannot be given a path with a quote or a line break")
    stores = [lock_path(store_path(site, service)) for service in ("h1", CONCENTRATOR)]
    if runtime.deployment(site).kind != "compose" and any(map(files.is_locked, stores)):
        raise InputError("the site is running: run `vsmgw down` first")
    if image is None:
        with engine.connect() as client:
            image = ensure_image(client, say)
    name = plan.site_name(site, registry)
    variables = {
        "COMPOSE_PROJECT_NAME": name,
        "VSMGW_NAME": name,
        "VSMGW_SITE": site.root,
        "VSMGW_IMAGE": image,
        "VSMGW_USER": "{}:{}".format(*plan.user(site)),
        "VSMGW_MEMORY": f"{site.config.containers.memory_mb}m",
        "VSMGW_WAN_PORT": site.address(registry, CONCENTRATOR, "wan").port,
    }
    for service in ("h1", CONCENTRATOR):
        plan.hand_over(site, site.keys(service), site.data(service))
        for interface, address in site.listeners(registry, service).items():
            published = f"{address}:{address.port}/{plan.protocol(interface)}"
            variables[f"VSMGW_{service}_{interface}".upper()] = published
    runtime.remember(site, runtime.Deployment("compose", image))
    for key, value in variables.items():
        click.echo(f"{key}='{value}'")
