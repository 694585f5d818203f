import click

from vsmgw.cli._shared import json_option, print_json, print_table, printable, site_argument
from vsmgw.site import Site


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
    services = found["services"]
    if as_json:
        print_json(found)
    else:
        counts = ("connections", "accepted", "refused", "backlog")
        rows = [
            [
                each["name"],
                each["state"],
                next(iter(each["listeners"].values())),
                *(
                    None if (n := each["figures"].get(key)) is None else f"{n:,.0f}"
                    for key in counts
                ),
                each["instance"],
            ]
            for each in services
        ]
        print_table(("service", "state", "address", *counts, "instance"), rows)
        for each in services:
            for alarm in each["alarms"]:
                click.echo(f"ALARM {each['name']}: {printable(alarm)}")
        pid = found["supervisor_pid"]
        click.echo(f"Runtime: {found['runtime']}. Supervisor: {f'pid {pid}' if pid else 'none'}.")
        if prefix := found["network_prefix"]:
            click.echo(f"Networks: {prefix}-lmn, -han and -wan")
        click.echo(f"Failure log: {found['failure_log']}")
    if check and any(each["state"] != "ready" or each["alarms"] for each in services):
        raise SystemExit(1)
