import time
from pathlib import Path

import click

from vsmgw import files
from vsmgw.cli.common import (
    FOLDER,
    json_option,
    late_progress,
    print_json,
    say,
    secret_out_option,
    site_argument,
)
from vsmgw.errors import InputError
from vsmgw.site import Site, store
from vsmgw.site.backend import open_backend
from vsmgw.storage.postgres.access import shown

_SAY_EVERY_S = 2


class _Progress:
    def __init__(self) -> None:
        self._said_at = time.monotonic()

    def __call__(self, doing: str, done: int, total: int) -> None:
        if time.monotonic() - self._said_at > _SAY_EVERY_S:
            self._said_at = time.monotonic()
            say(f"{doing}: {done:,} of {max(done, total):,}")


@click.group()
def command() -> None:
    """Move a site to PostgreSQL, upgrade its store, and give replicas their access.

    \b
    Example:
      vsmgw store move site postgresql://vsmgw@db.example.org/vsmgw
    """


@command.command()
@site_argument
@click.argument("url")
@json_option
def move(site: Site, url: str, as_json: bool) -> None:
    """Move a stopped site from SQLite to PostgreSQL, with all of its data and its services' keys.

    The site is switched only after the copy has been read back and compared. Its SQLite files
    stay as they are. If the move is cut off, run it again. The password may be in the URL, in
    VSMGW_STORE_PASSWORD, or in the file VSMGW_STORE_PASSWORD_FILE.

    \b
    Example:
      vsmgw store move site postgresql://vsmgw@db.example.org/vsmgw
    """
    from vsmgw.maintenance.move_to_postgres.switch import move_site

    rows = move_site(site, url, _Progress())
    settings = Site(site.root).config.store
    shown_url = shown(settings.url or "")
    if as_json:
        print_json({"url": shown_url, "schema": settings.schema, "rows": rows})
    elif rows is None:
        click.echo(f"The site is in {shown_url} already.")
    else:
        click.echo(
            f"Moved to schema {settings.schema} in {shown_url}, and compared: "
            f"{sum(rows.values()):,} rows, with {rows['readings']:,} readings "
            "at the concentrator.\n"
            f"The SQLite files are no longer used. Back up {site.store_key} with the site: "
            "it decrypts the keys in the database."
        )


@command.command()
@site_argument
@secret_out_option
def secret(site: Site, out: Path | None) -> None:
    """Print all that a replica without the site's folder needs to reach its database.

    It holds the database's password, and the key that decrypts the services' keys.

    \b
    Example:
      vsmgw store secret site | docker secret create vsmgw-store -
    """
    if out and not out.parent.is_dir():
        raise InputError(f"there is no folder {out.parent}")
    backend = open_backend(site)
    data = backend.replica_secret() + b"\n"
    if problem := backend.container_problem():
        say(f"Warning: {problem}. {store.URL_VARIABLE} gives the secret a URL of its own.")
    if out is None:
        click.echo(data, nl=False)
    else:
        files.replace(out, data, files.PRIVATE)


@command.command()
@site_argument
@click.option("--yes", is_flag=True, help="Upgrade, although the previous release cannot follow.")
@click.option(
    "--backup-to",
    type=FOLDER,
    metavar="FOLDER",
    help="A new folder for the backup. By default it lies beside the site.",
)
@click.option("--no-backup", is_flag=True, help="Make no backup, because you have your own.")
def upgrade(site: Site, yes: bool, backup_to: Path | None, no_backup: bool) -> None:
    """Convert a stopped site's store to a format that the previous release cannot use.

    Run it when a command asks for it; most releases need no upgrade. The site is backed up
    first, which on PostgreSQL needs pg_dump. Without --yes, it only says whether an upgrade is
    due. If it is cut off, run it again, and keep the first backup.

    \b
    Example:
      vsmgw store upgrade site --yes --backup-to backups/before-upgrade
    """
    from vsmgw.maintenance.upgrade import upgrade_site

    if no_backup and backup_to:
        raise InputError("give either --backup-to or --no-backup")
    steps = ", ".join(open_backend(site).upgrader().steps_due())
    if not steps:
        click.echo("The store needs no upgrade.")
        return
    if not yes:
        raise InputError(
            f"an upgrade is due ({steps}). It ends the way back: the previous release cannot run "
            "on the store afterwards. Add --yes to back the site up and upgrade it"
        )
    if not no_backup and not backup_to:
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        backup_to = site.root.with_name(f"{site.root.name}-before-upgrade-{stamp}")
    upgrade_site(site, backup_to, say)
    click.echo(f"Upgraded the store ({steps}). The previous release can no longer run on it.")


@command.command("pack-results")
@site_argument
@click.option("--undo", is_flag=True, help="Store them as signed, before a rollback to 0.1.0.")
def pack_results(site: Site, undo: bool) -> None:
    """Store older results as compactly as new ones, also while the site runs.

    What `vsmgw results` and the API give stays the same. If it is cut off, run it again.

    \b
    Example:
      vsmgw store pack-results site
    """
    report = late_progress()
    savings = open_backend(site).pack_results(
        lambda count: report(f"{count:,} results rewritten"), undo=undo
    )
    click.echo(
        f"{'Unpacked' if undo else 'Packed'} {savings.rewritten:,} result(s). All results' texts "
        f"had {savings.before / 1e6:,.1f} MB, and now have {savings.after / 1e6:,.1f} MB."
    )
