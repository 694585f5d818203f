"""`vsmgw renew`: new keys and certificates for existing identities."""

import math
import time

import click

from vsmgw.cli.common import progress_bar, say, site_argument
from vsmgw.errors import InputError
from vsmgw.site import CONCENTRATOR, Site, renewal, replacements
from vsmgw.site.device_settings import FORGET_PINNED_KEYS
from vsmgw.site.provisioning import provision

_DAY_S = 86_400


@click.command()
@site_argument
@click.argument("names", metavar="[ID]...", nargs=-1)
@click.option(
    "--within", type=click.IntRange(0), metavar="DAYS", help="All that expire within DAYS."
)
@click.option("--all", "everything", is_flag=True, help="Every certificate but the CA's.")
@click.option("--revoke-old", is_flag=True, help="Refuse the old certificates from now on.")
@click.option(
    "--new-rsa-key", is_flag=True, help="Also replace the key that Tasmota devices have pinned."
)
def command(
    site: Site,
    names: tuple[str, ...],
    within: int | None,
    everything: bool,
    revoke_old: bool,
    new_rsa_key: bool,
) -> None:
    """Issue new keys and certificates. Running services take them up by themselves.

    An ID is a meter, a gateway (with its consumer), a host, concentrator, headend or _probe. The
    old certificate stays valid until it ends, so that there is time to install the new one. With
    SITE alone, it finishes a renewal that was cut off.

    \b
    Example:
      vsmgw renew site --within 60
    """
    is_asked = names or within is not None or everything
    if not is_asked and not replacements.is_unfinished(site):
        raise InputError("say what to renew: an ID, --within DAYS or --all")
    if everything:
        expiring_before_s = math.inf
    elif within is not None:
        expiring_before_s = time.time() + within * _DAY_S
    else:
        expiring_before_s = 0
    with provision(site) as provisioner:
        if provisioner.has_replaced:
            click.echo("Finished the renewal that was cut off.")
        elif not is_asked:
            click.echo("The command that was cut off had renewed nothing: run it again.")
        chosen = renewal.select(provisioner, set(names), expiring_before_s)
        if new_rsa_key and not _has_password_listener(site, chosen):
            raise InputError("--new-rsa-key needs a host with a password listener to renew")
        provisioner.revokes_old = revoke_old
        provisioner.replaces_rsa_key = new_rsa_key
        with progress_bar("Renewing", len(chosen)) as advance:
            for each in chosen:
                each.issue()
                advance()
    for each in chosen:
        click.echo(f"Renewed {each.role} {each.name}.")
    if is_asked and not chosen:
        click.echo("Nothing is due.")
    if any(each.role not in ("server", "gateway", "probe") for each in chosen):
        say(f"Install the new files from {site.root / 'clients'} on their devices.")
    if any(each.role == "probe" for each in chosen):
        say(
            "Give each observer without this folder a new `vsmgw probe-secret`. On Swarm, run `up`."
        )
    if _has_password_listener(site, chosen):
        _say_what_devices_need(revoke_old, new_rsa_key)


def _has_password_listener(site: Site, chosen: list[renewal.Renewable]) -> bool:
    has_host = any(each.role == "server" and each.name != CONCENTRATOR for each in chosen)
    return has_host and site.config.network.passwords


def _say_what_devices_need(revoke_old: bool, new_rsa_key: bool) -> None:
    if new_rsa_key:
        say("Each Tasmota has pinned a host's old key. In its console, run:")
    elif revoke_old:
        say("The password listener keeps its RSA key. If that has leaked too, add --new-rsa-key.")
        say("A Tasmota with `SetOption165 1` has pinned a host's old key. In its console, run:")
    else:
        return
    say(f"Backlog {FORGET_PINNED_KEYS}")
