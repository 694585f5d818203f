from typing import Any

import click

from vsmgw.cli.common import json_option, print_json, print_table, printable, site_argument
from vsmgw.site import Site

_COUNTS = ("connections", "accepted", "refused", "backlog")


def _row(entry: dict[str, Any], address: str, instance: str | None) -> list[str | None]:
    counts = (None if (n := entry["figures"].get(key)) is None else f"{n:,.0f}" for key in _COUNTS)
    return [entry["name"], entry["state"], address, *counts, instance]


def _show(found: dict[str, Any]) -> None:
    rows = []
    for each in found["services"]:
        rows.append(_row(each, next(iter(each["listeners"].values())), each["instance"]))
        for replica in each.get("replicas", ()):
            instance = replica["container"] + ", leads" * replica["leader"]
            rows.append(
                _row({**replica, "name": f"  {replica['name']}"}, replica["node"], instance)
            )
    print_table(("service", "state", "address", *_COUNTS, "instance"), rows)
    for each in ({"name": "site", "alarms": found.get("alarms", ())}, *found["services"]):
        for alarm in each["alarms"]:
            click.echo(f"ALARM {each['name']}: {printable(alarm)}")
    if found["runtime"] == "swarm":
        click.echo(f"Runtime: swarm. Image: {found['image']}. Network: {found['network']}")
        if doors := [f"{door['node']} ({door['address']})" for door in found["doors"]]:
            click.echo(f"Doors: {', '.join(doors)}")
        return
    pid = found["supervisor_pid"]
    click.echo(f"Runtime: {found['runtime']}. Supervisor: {f'pid {pid}' if pid else 'none'}.")
    if prefix := found["network_prefix"]:
        click.echo(f"Networks: {prefix}-lmn, -han and -wan")
    click.echo(f"Failure log: {found['failure_log']}")


@click.command()
@site_argument
@json_option
@click.option("--check", is_flag=True, help="Exit with 1 unless all is ready and without alarm.")
def command(site: Site, as_json: bool, check: bool) -> None:
    """Show each service's state, backlog and alarms. JSON also has each gateway's addresses.

    \b
    Example:
      vsmgw status site
    """
    from vsmgw.fleet import deploying

    found = deploying.status(site)
    if as_json:
        print_json(found)
    else:
        _show(found)
    troubled = [each["state"] != "ready" or each["alarms"] for each in found["services"]]
    if check and (any(troubled) or found.get("alarms")):
        raise SystemExit(1)
