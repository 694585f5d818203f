"""`vsmgw renew`: new keys and certificates for existing identities."""

import math
import time

import click

from vsmgw.cli.common import progress_bar, site_argument
from vsmgw.errors import InputError
from vsmgw.site import Site, renewal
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
def command(
    site: Site, names: tuple[str, ...], within: int | None, everything: bool, revoke_old: bool
) -> None:
    """Issue new keys and certificates. Running services take them up by themselves.

    An ID is a meter, a gateway (with its consumer), a host, concentrator or headend. The old
    certificate stays valid until it ends, so that there is time to install the new one.

    \b
    Example:
      vsmgw renew site --within 60
    """
    if not names and within is None and not everything:
        raise InputError("say what to renew: an ID, --within DAYS or --all")
    if everything:
        expiring_before_s = math.inf
    elif within is not None:
        expiring_before_s = time.time() + within * _DAY_S
    else:
        expiring_before_s = 0
    with provision(site) as provisioner:
        chosen = renewal.select(provisioner, set(names), expiring_before_s)
        with progress_bar("Renewing", len(chosen)) as advance:
            try:
                for each in chosen:
                    each.renew(revoke_old=revoke_old)
                    advance()
            except BaseException:
                # The keys that were replaced so far would count as revoked without this.
                provisioner.save()
                raise
    for each in chosen:
        click.echo(f"Renewed {each.role} {each.name}.")
    if not chosen:
        click.echo("Nothing is due.")
