from pathlib import Path

import click

from vsmgw.cli.common import FOLDER, late_progress, say
from vsmgw.errors import InputError, VsmgwError
from vsmgw.site import CONCENTRATOR, Site, new_folder
from vsmgw.site.layout import CONFIG_NAME


def _has_load_tests(backup: Site) -> bool:
    """Whether it is from the time of a benchmark. The restore itself reports a bad backup."""
    from vsmgw.maintenance.load_tests import removal, session

    try:
        return session.was_cut_off(backup) or removal.has_stored_leftovers(backup)
    except (VsmgwError, OSError):
        return False


def _remove_load_tests(site: Site) -> None:
    from vsmgw.maintenance.load_tests import removal, session

    if session.is_under_way(site):
        return
    with session.held(site):
        removed = removal.remove(site, late_progress())
        session.mark_clean(site)
    say(
        f"Removed {removed.readings:,} reading(s) of load tests, which the backup had, "
        f"and {removed.journal_readings:,} from the hosts' journals."
    )


@click.command()
@click.argument("backup", callback=lambda _ctx, _param, path: Site(path))
@click.argument("site", type=FOLDER)
@click.option("--service", metavar="NAME", help="A stopped host, instead of the concentrator.")
def command(backup: Site, site: Path, service: str | None) -> None:
    """Restore a backup: all of it to a new folder, or one service's data into its site.

    The concentrator may be running, and the hosts then send again what it lacks. The data that
    is replaced is kept beside it. What was erased since is erased again. A new folder also gets the
    later tenant changes and swaps, but logins that were revoked since are valid there. For a site
    on PostgreSQL, use pg_restore.

    \b
    Example:
      vsmgw restore backups/monday site
    """
    from vsmgw.maintenance import backups
    from vsmgw.maintenance.erasure import erasing

    # A host's journal gets back only what belongs to the site's present gateways.
    brings_load_tests = service in (None, CONCENTRATOR) and _has_load_tests(backup)
    if (site / CONFIG_NAME).exists() and not new_folder.is_unfinished(site, "restore"):
        click.echo(backups.restore(backup, Site(site), service or CONCENTRATOR))
    elif service is not None:
        raise InputError(f"--service restores into a site, and {site} is none")
    else:
        backups.restore_site(backup, site, say)
        click.echo(f"Restored the whole site to {site}.")
    erasing.erase_again(Site(site), say)
    if brings_load_tests:
        _remove_load_tests(Site(site))
