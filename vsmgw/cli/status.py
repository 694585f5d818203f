import shlex
from collections.abc import Iterator
from typing import Any

import click

from vsmgw.cli.common import json_option, print_json, print_table, printable, site_argument
from vsmgw.metering.times import now_us
from vsmgw.site import Site

_COUNTS = ("connections", "accepted", "refused", "backlog")


def _counts(entry: dict[str, Any]) -> list[str | None]:
    counts = [entry["figures"].get(key) for key in _COUNTS]
    return [None if count is None else f"{count:,.0f}" for count in counts]


def _rows(service: dict[str, Any]) -> Iterator[list[str | None]]:
    """The service's row, and an indented one for each of its replicas."""
    address = next(iter(service["listeners"].values()))
    yield [service["name"], service["state"], address, *_counts(service), service["instance"]]
    for replica in service.get("replicas", ()):
        # On Kubernetes, a replica's name is its pod's, and there is no container's id.
        notes = [replica.get("container"), "leads" if replica["leader"] else None]
        instance = ", ".join(filter(None, notes))
        name = f"  {replica['name']}"
        yield [name, replica["state"], replica["node"], *_counts(replica), instance]


def _alarms(status: dict[str, Any]) -> list[str]:
    alarms = [f"site: {alarm}" for alarm in status["alarms"]]
    for service in status["services"]:
        alarms += [f"{service['name']}: {alarm}" for alarm in service["alarms"]]
    return alarms


@click.command()
@site_argument
@json_option
@click.option("--check", is_flag=True, help="Exit with 1 unless all is ready and without alarm.")
def command(site: Site, as_json: bool, check: bool) -> None:
    """Show each service's state, backlog and alarms, and how many meters are in each state.

    JSON also has each gateway's addresses, and the ids of the meters in each state.

    \b
    Example:
      vsmgw status site
    """
    from vsmgw.fleet import deploying, meters
    from vsmgw.maintenance.folder_alarms import folder_alarms

    orchestrator = deploying.current(site)
    status = orchestrator.status()
    overview = meters.overview(site)
    status["alarms"] = [
        *status.get("alarms", ()),
        *folder_alarms(site),
        *meters.state_alarms(overview, now_us()),
    ]
    alarms = _alarms(status)
    if as_json:
        ids = meters.ids_by_state(overview)
        status["meter_counts"] = {state.value: len(names) for state, names in ids.items()}
        status["meter_ids"] = {state.value: names for state, names in ids.items()}
        print_json(status)
    else:
        rows = [row for service in status["services"] for row in _rows(service)]
        print_table(("service", "state", "address", *_COUNTS, "instance"), rows)
        if overview:
            command_line = shlex.join(["vsmgw", "meter", "list", str(site.root)])
            click.echo(f"{meters.summary(overview)}; see `{command_line}`")
        for alarm in alarms:
            click.echo(f"ALARM {printable(alarm)}")
        for line in orchestrator.describe(status):
            click.echo(line)
    all_ready = all(service["state"] == "ready" for service in status["services"])
    if check and (alarms or not all_ready):
        raise SystemExit(1)
