import time
from pathlib import Path

import click

from vsmgw import files
from vsmgw.cli.common import json_option, print_json, say, site_argument
from vsmgw.errors import InputError
from vsmgw.site import Site, store
from vsmgw.storage.postgres.access import is_local

_SAY_EVERY_S = 2


class _Progress:
    def __init__(self) -> None:
        self._said = time.monotonic()

    def __call__(self, doing: str, done: int, total: int) -> None:
        if time.monotonic() - self._said > _SAY_EVERY_S:
            self._said = time.monotonic()
            say(f"{doing}: {done:,} of {max(done, total):,}")


@click.group()
def command() -> None:
    """Move a site to PostgreSQL, and give replicas their access to it.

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
    from vsmgw.maintenance.move_to_postgres import move_site

    rows = move_site(site, url, _Progress())
    now = Site(site.root).config.store
    if as_json:
        print_json({"url": now.url, "schema": now.schema, "rows": rows})
    elif rows is None:
        click.echo(f"The site is in {now.url} already.")
    else:
        click.echo(
            f"Moved to schema {now.schema} in {now.url}, and compared: {sum(rows.values()):,} "
            f"rows, with {rows['readings']:,} readings at the concentrator.\n"
            f"The SQLite files are no longer used. Back up {site.store_key} with the site: "
            "it decrypts the keys in the database."
        )


@command.command()
@site_argument
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Write it to a file that only you can read.",
)
def secret(site: Site, out: Path | None) -> None:
    """Print all that a replica without the site's folder needs to reach its database.

    It holds the database's password, and the key that decrypts the services' keys.

    \b
    Example:
      vsmgw store secret site | docker secret create vsmgw-store -
    """
    if out and not out.parent.is_dir():
        raise InputError(f"there is no folder {out.parent}")
    data = store.secret(site) + b"\n"
    if is_local(url := store.access(site).url):
        say(f"A container would take {url} for itself: give another in {store.URL_VARIABLE}")
    if out is None:
        click.echo(data, nl=False)
    else:
        files.replace(out, data, files.PRIVATE)
