import sys

import click

from vsmgw.cli.common import json_option, print_json, print_table, site_argument
from vsmgw.cli.export import filter_options, query_of
from vsmgw.errors import VsmgwError
from vsmgw.metering.times import format_time
from vsmgw.site import Site
from vsmgw.site.backend import open_backend


@click.command()
@site_argument
@filter_options
@json_option
def command(
    site: Site,
    meters: tuple[str, ...],
    gateway: str | None,
    from_us: int | None,
    to_us: int | None,
    as_json: bool,
) -> None:
    """Prove from the stored signatures which gateway sent which readings and results.

    The keys come from the site's registry, not from the store. It exits with 1 if a reading was
    changed, added or deleted, or a result was changed.

    \b
    Example:
      vsmgw verify site --meter m-00001 --from 2026-01-01
    """
    from vsmgw.protocol import wire
    from vsmgw.storage import proofs

    query, gateways = query_of(site, meters, gateway, from_us, to_us), site.registry().gateways

    def is_key_of(name: str, point: bytes) -> bool:
        return name in gateways and point in gateways[name].keys

    with open_backend(site).reader() as reader:
        count = reader.count()
        with click.progressbar(
            length=count, label="Verifying", file=sys.stderr, hidden=count < 100_000
        ) as bar:
            found = reader.prove(query, is_key_of, bar.update)
        results = [
            is_key_of(each.gateway, each.point)
            and proofs.holds(each.point, each.signature, wire.signed_result(each.text))
            for each in reader.results(gateway, every_revision=True)
        ]
    headers = ("gateway", "meter", "proven", "unproven", "first", "last")
    rows = [
        (
            *(each.gateway, each.meter, each.proven, each.unproven),
            *(None if at is None else format_time(at) for at in (each.first_us, each.last_us)),
        )
        for each in found
    ]
    if as_json:
        counts = {"proven": sum(results), "unproven": results.count(False)}
        print_json(
            {"meters": [dict(zip(headers, row, strict=True)) for row in rows], "results": counts}
        )
    else:
        print_table(headers, rows)
        click.echo(f"Proven: {sum(e.proven for e in found):,} readings, {sum(results):,} results.")
    if (unproven := sum(each.unproven for each in found)) or not all(results):
        raise VsmgwError(f"not proven: {unproven:,} readings, {results.count(False):,} results")
