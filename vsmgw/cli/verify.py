import sys

import click

from vsmgw.cli.common import json_option, print_json, print_table, site_argument
from vsmgw.cli.export import filter_options, query_of
from vsmgw.errors import VsmgwError
from vsmgw.maintenance.erasure.review import Review, Reviewed, shown_time
from vsmgw.metering.times import format_time
from vsmgw.protocol import wire
from vsmgw.site import Site
from vsmgw.site.backend import open_backend
from vsmgw.storage import hours
from vsmgw.storage.erasure.records import WHOLE_SITE
from vsmgw.storage.proofs import KeyCheck, Proven, holds
from vsmgw.storage.reader import StoreReader
from vsmgw.storage.reading_store import Query

_PROGRESS_FROM_READINGS = 100_000
_HEADERS = ("gateway", "meter", "proven", "unproven", "first", "last")


def _row(counts: Proven) -> tuple[object, ...]:
    first = None if counts.first_us is None else format_time(counts.first_us)
    last = None if counts.last_us is None else format_time(counts.last_us)
    return (counts.gateway, counts.meter, counts.proven, counts.unproven, first, last)


def _erasure(reviewed: Reviewed) -> dict[str, object]:
    """Nothing that a forged record says is shown, but for what it claims to cover."""
    signed, record = reviewed
    state = "unproven"
    if record is not None:
        state = "proven" if record.finished else "unfinished"
    return {
        "kind": "retention" if signed.gateway == WHOLE_SITE else "erasure",
        "gateway": str(signed.gateway) or None,
        "before": shown_time(signed.before_us),
        "state": state,
        "signed": record and format_time(record.made_us),
        "readings": record and record.readings,
        "results": record and record.results,
        "unproven": record and record.unproven,
    }


def _prove_results(reader: StoreReader, query: Query, is_key_of: KeyCheck) -> tuple[int, int]:
    """How many are proven and unproven. The period that an unproven one claims is not believed."""
    proven = 0
    unproven = 0
    for result in reader.results_near(query):
        message = wire.signed_result(result.text)
        is_own_key = is_key_of(result.gateway, result.point)
        if not is_own_key or not holds(result.point, result.signature, message):
            unproven += 1
        elif hours.concerns(result.text, query):
            proven += 1
    return proven, unproven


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
    changed, added or deleted, or a result was changed. It lists the erasures, and also exits with 1
    if the record of one is forged or missing. With --from or --to, it takes the results whose
    period overlaps that range.

    \b
    Example:
      vsmgw verify site --meter m-00001 --from 2026-01-01
    """
    query = query_of(site, meters, gateway, from_us, to_us)
    is_key_of = site.registry().is_key_of
    with open_backend(site).reader() as reader:
        count = reader.count(query)
        with click.progressbar(
            length=count, label="Verifying", file=sys.stderr, hidden=count < _PROGRESS_FROM_READINGS
        ) as bar:
            by_meter = reader.prove(query, is_key_of, bar.update)
        proven_results, unproven_results = _prove_results(reader, query, is_key_of)
    review = Review(site, gateway)
    erasures = [
        _erasure(each)
        for each in review.records()
        if gateway in (None, each.signed.gateway) or each.signed.gateway == WHOLE_SITE
    ]
    problems = [review.problem(lapse) for lapse in review.lapses(thorough=False)]
    rows = [_row(counts) for counts in by_meter]
    if as_json:
        print_json(
            {
                "meters": [dict(zip(_HEADERS, row, strict=True)) for row in rows],
                "results": {"proven": proven_results, "unproven": unproven_results},
                "erasures": erasures,
                "erasure_problems": problems,
            }
        )
    else:
        print_table(_HEADERS, rows)
        if erasures:
            print_table(list(erasures[0]), [list(each.values()) for each in erasures], "Erased")
        proven_readings = sum(counts.proven for counts in by_meter)
        click.echo(f"Proven: {proven_readings:,} readings, {proven_results:,} results.")
    unproven_readings = sum(counts.unproven for counts in by_meter)
    failures = []
    if unproven_readings or unproven_results:
        failures.append(f"not proven: {unproven_readings:,} readings, {unproven_results:,} results")
    if forged := [each for each in erasures if each["state"] == "unproven"]:
        failures.append(f"not proven: {len(forged)} record(s) of erasures")
    failures += problems[:1]
    if failures:
        raise VsmgwError("; ".join(failures))
