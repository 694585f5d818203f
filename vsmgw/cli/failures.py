"""`vsmgw failures`: a site's whole failure log as one file."""

from pathlib import Path

import click

from vsmgw import files
from vsmgw.cli.common import say, site_argument
from vsmgw.errors import InputError
from vsmgw.site import Site


@click.command()
@site_argument
@click.option(
    "--out", type=click.Path(dir_okay=False, path_type=Path), help="Write here, not to stdout."
)
def command(site: Site, out: Path | None) -> None:
    """Print a site's failure log, from its folder and its database, as JSON Lines.

    The lines are those that were written, so an outage that two observers saw is there twice.
    `vsmgw fit` gives the same figures for them as for the site.

    \b
    Example:
      vsmgw failures site --out archive.jsonl
    """
    from vsmgw.site.whole_log import nothing_recorded, read_whole_log

    if out and out.resolve() == site.failure_log.resolve():
        raise InputError(f"--out would overwrite the site's own log, {out}")
    parts = read_whole_log(site)
    if not parts:
        raise nothing_recorded(site)
    # A crash may have left the file's last line without its end.
    lines = b"".join(part.content.removesuffix(b"\n") + b"\n" for part in parts)
    if out is None:
        click.echo(lines, nl=False)
        return
    try:
        files.replace(out, lines)
    except OSError as error:
        raise InputError(f"{out}: {error.strerror}") from None
    say(f"Wrote {out}")
