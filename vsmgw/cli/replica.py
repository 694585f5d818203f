from pathlib import Path

import click


@click.command()
@click.argument("service")
@click.option(
    "--secret",
    type=click.Path(dir_okay=False, path_type=Path),
    default="/run/secrets/vsmgw",
    show_default=True,
    help="What `vsmgw store secret` prints.",
)
def command(service: str, secret: Path) -> None:
    """Run a shard such as h1, or the concentrator, without a site folder, until SIGTERM.

    Settings and keys come from the site's PostgreSQL database. On Swarm, `up` runs this.

    \b
    Example:
      vsmgw replica h1 --secret site.secret
    """
    from vsmgw.service.lifecycle import ignore_system_roots

    ignore_system_roots()
    from vsmgw.fleet.cluster_hosting import ON_CLUSTER
    from vsmgw.fleet.replica_bootstrap import fetched_site
    from vsmgw.site import CONCENTRATOR

    with fetched_site(secret, service) as site:
        if site is None:
            return
        if service == CONCENTRATOR:
            from vsmgw.concentrator import server

            server.run(site, hosting=ON_CLUSTER)
        else:
            from vsmgw.gateway import host

            host.run(site, service, hosting=ON_CLUSTER)
