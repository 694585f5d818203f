import threading
from collections.abc import Iterable

import click

from vsmgw.cli.common import site_argument
from vsmgw.site import Site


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
    from vsmgw.fleet import orchestrators, services

    orchestrator = orchestrators.open_orchestrator(site)
    chosen = services.choose(names, orchestrator.log_names)
    logs = [orchestrator.logs(name, tail, follow=follow) for name in chosen]
    if not follow:
        for log in logs:
            _print(log)
        return
    threads = [threading.Thread(target=_print, args=(log,), daemon=True) for log in logs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()


def _print(log: Iterable[bytes]) -> None:
    for line in log:
        click.echo(line, nl=False)
