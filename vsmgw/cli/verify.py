import sys

import click

from vsmgw.cli.common import json_option, print_json, print_table, site_argument
from vsmgw.cli.export import filter_options, query_of
from vsmgw.errors import VsmgwError
from vsmgw.metering.times import format_time
from vsmgw.protocol import wire
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.storage.proofs import Proven, holds

_PROGRESS_FROM_READINGS = 100_000
_HEADERS = ("gateway", "meter", "proven", "unproven", "first", "last")


def _row(counts: Proven) -> tuple[object, ...]:
    first = None if counts.first_us is None else format_time(counts.first_us)
    last = None if counts.last_us is None else format_time(counts.last_us)
    return (counts.gateway, counts.meter, counts.proven, counts.unproven, first, last)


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
    query = query_of(site, meters, gateway, from_us, to_us)
    gateways = site.registry().gateways

    def is_key_of(name: str, point: bytes) -> bool:
        return name in gateways and point in gateways[name].keys

    with open_backend(site).reader() as reader:
        count = reader.count()
        with click.progressbar(
            length=count, label="Verifying", file=sys.stderr, hidden=count < _PROGRESS_FROM_READINGS
        ) as bar:
            by_meter = reader.prove(query, is_key_of, bar.update)
        result_holds = [
            is_key_of(each.gateway, each.point)
            and holds(each.point, each.signature, wire.signed_result(each.text))
            for each in reader.results(gateway, every_revision=True)
        ]
    rows = [_row(counts) for counts in by_meter]
    proven_results = result_holds.count(True)
    unproven_results = result_holds.count(False)
    if as_json:
        print_json(
            {
                "meters": [dict(zip(_HEADERS, row, strict=True)) for row in rows],
                "results": {"proven": proven_results, "unproven": unproven_results},
            }
        )
    else:
        print_table(_HEADERS, rows)
        proven_readings = sum(counts.proven for counts in by_meter)
        click.echo(f"Proven: {proven_readings:,} readings, {proven_results:,} results.")
    unproven_readings = sum(counts.unproven for counts in by_meter)
    if unproven_readings or unproven_results:
        raise VsmgwError(
            f"not proven: {unproven_readings:,} readings, {unproven_results:,} results"
        )
