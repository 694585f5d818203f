import click

from vsmgw.site.config import LOOPBACK, check_address


@click.command()
@click.argument("routes", metavar="NAME:OPS_PORT=PORT[/udp],...", nargs=-1, required=True)
@click.option("--listen", metavar="ADDRESS", default=LOOPBACK, show_default=True)
@click.option(
    "--ops-port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="For the balancer's own /healthz, /readyz, /status and /metrics.",
)
def command(routes: tuple[str, ...], listen: str, ops_port: int | None) -> None:
    """Run the balancer, which relays each connection to a ready replica.

    On Swarm, `up` runs this on every node. NAME resolves to the replicas, and OPS_PORT is where
    they answer /readyz. Each PORT leads to the same port of a replica.

    \b
    Example:
      vsmgw door --listen 0.0.0.0 h1:8885=8883,8884,8889/udp concentrator:8887=8886
    """
    from vsmgw.balancer.routes import parse_routes
    from vsmgw.balancer.server import run

    run(parse_routes(routes), check_address(listen), ops_port)
