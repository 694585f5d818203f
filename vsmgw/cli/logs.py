import threading

import click

from vsmgw.cli.common import site_argument
from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.registry import service_name_of


@click.command()
@site_argument
@click.argument("names", metavar="[SERVICE]...", nargs=-1)
@click.option("--tail", type=click.IntRange(0), metavar="N", help="The last N lines of each.")
@click.option("-f", "--follow", is_flag=True, help="Keep printing new lines.")
def command(site: Site, names: tuple[str, ...], tail: int | None, follow: bool) -> None:
    """Print the logs of what `up` started: a host such as h1, concentrator, or supervisor.

    On Swarm there is door instead of supervisor, and each line names its replica.

    \b
    Example:
      vsmgw logs site h1 --tail 20 --follow
    """
    from vsmgw.fleet import runtime
    from vsmgw.fleet.local import control

    on_swarm = runtime.deployment(site).kind == "swarm"
    known = [*runtime.service_names(site.registry()), "door" if on_swarm else control.NAME]
    for name in names:
        if service_name_of(name) not in known:
            raise InputError(f"there is no service {name!r}: this site has {', '.join(known)}")
    services, files = runtime.current_runtime(site), runtime.open_runtime(site, "process")
    sources = [
        (files if service_name == control.NAME else services).logs(
            service_name, tail, follow=follow
        )
        for service_name in map(service_name_of, names or known)
    ]

    def show(number: int) -> None:
        for line in sources[number]:
            click.echo(line, nl=False)

    if not follow:
        for number in range(len(sources)):
            show(number)
        return
    threads = [threading.Thread(target=show, args=(n,), daemon=True) for n in range(len(sources))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
