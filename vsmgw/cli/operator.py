"""`vsmgw operator`: who may log in to the console."""

import click

from vsmgw.cli.common import json_option, print_json, print_table, say, site_argument
from vsmgw.site import Site, operators
from vsmgw.site.provisioning import newest_registry, provision

_name_argument = click.argument("name", metavar="NAME")


def _print_login(name: str, password: str, as_json: bool) -> None:
    login = {"operator": name, "password": password}
    if as_json:
        print_json(login)
        return
    for key, value in login.items():
        click.echo(f"{key:9} {value}")
    say("The password is shown only now. It opens the pages of `vsmgw console`.")


@click.group()
def command() -> None:
    """Add, list and revoke the people who may log in to the console.

    \b
    Example:
      vsmgw operator add site night-shift
    """


@command.command()
@site_argument
@_name_argument
@json_option
def add(site: Site, name: str, as_json: bool) -> None:
    """Add an operator, who may see every meter's readings. The password is shown once.

    \b
    Example:
      vsmgw operator add site night-shift
    """
    with provision(site) as provisioner:
        new_password = operators.add(provisioner.registry, name)
    _print_login(name, new_password, as_json)


@command.command()
@site_argument
@_name_argument
@json_option
def password(site: Site, name: str, as_json: bool) -> None:
    """Make a new password for an operator. It is shown once, and ends earlier logins.

    \b
    Example:
      vsmgw operator password site night-shift
    """
    with provision(site) as provisioner:
        new_password = operators.new_password(provisioner.registry, name)
    _print_login(name, new_password, as_json)


@command.command("list")
@site_argument
@json_option
def list_(site: Site, as_json: bool) -> None:
    """List the operators, also the revoked ones.

    \b
    Example:
      vsmgw operator list site
    """
    found = [
        {"operator": name, "state": "revoked" if operator.revoked else "active"}
        for name, operator in newest_registry(site).operators.items()
    ]
    if as_json:
        print_json(found)
    elif found:
        print_table(("operator", "state"), [list(each.values()) for each in found])
    else:
        say("This site has no operator: `vsmgw operator add SITE NAME` adds one.")


@command.command()
@site_argument
@_name_argument
def revoke(site: Site, name: str) -> None:
    """Revoke an operator. Their logins end at once.

    \b
    Example:
      vsmgw operator revoke site night-shift
    """
    with provision(site) as provisioner:
        operators.revoke(provisioner.registry, name)
    click.echo(f"Revoked {name}.")
