"""`vsmgw import`."""

import ipaddress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import click

from vsmgw.cli.common import (
    json_option,
    print_json,
    printable,
    progress_bar,
    say,
    site_argument,
)
from vsmgw.cli.logins import page_url
from vsmgw.cli.meter.retrying import retry_quarantine
from vsmgw.cli.new_gateways import note_on_profiles
from vsmgw.errors import InputError
from vsmgw.pki.tls import is_bsi
from vsmgw.site import Site, device_settings
from vsmgw.site.importing.apply import Written, importing
from vsmgw.site.importing.findings import Findings
from vsmgw.site.importing.plan import Plan, Planner
from vsmgw.site.importing.rows import read_rows


@click.command("import")
@site_argument
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--sheet", metavar="TITLE", help="Needed if several sheets of a workbook would fit.")
@click.option("--dry-run", is_flag=True, help="Check the file and say what would change.")
@json_option
def command(site: Site, file: Path, sheet: str | None, dry_run: bool, as_json: bool) -> None:
    """Add or update gateways and meters from a CSV or xlsx file, all or nothing.

    FILE has a row for each meter, with the columns gateway and meter, and any of medium, serial,
    label, zone, firmware, mapping, aes_key, auth_key, radio_id and energy_unit. Each meter gets a
    bundle for its installer, and each household a login letter. It can be run again, also while
    the site runs.

    \b
    Example:
      vsmgw import site flats.csv --dry-run
      vsmgw import site flats.xlsx
    """
    findings = Findings()
    rows = read_rows(file, sheet, findings)
    has_page = not is_bsi(site.ca_cert)
    written = Written()
    with importing(site, findings) as importer:
        registry = importer.provisioner.registry
        plan = Planner(importer.provisioner, findings).plan(rows, has_page=has_page)
        if findings.problems:
            _refuse(file, findings, as_json)
        page_urls = {host: page_url(site, registry, host) for host in registry.hosts}
        if not dry_run:
            with progress_bar("Importing", len(plan.meters)) as advance:
                written = importer.apply(plan, page_urls, advance)
    _note_addresses(site, next(iter(page_urls.values())) if has_page else None, findings)
    if note := note_on_profiles(site, plan.new_gateways):
        findings.note(note)
    _say_notes(findings)
    summary = _summary(site, plan, written, dry_run) | {"problems": [], "notes": findings.notes}
    if as_json:
        print_json(summary)
    else:
        _print_summary(summary)
    if not dry_run:
        _retry_quarantined(site, plan)


def _say_notes(findings: Findings) -> None:
    for note in findings.notes:
        say(f"Note: {printable(note)}")


def _refuse(file: Path, findings: Findings, as_json: bool) -> None:
    problems = findings.problems
    _say_notes(findings)
    for problem in problems:
        say(f"row {problem.row}: {printable(problem.message)}")
    if as_json:
        print_json({"problems": [each._asdict() for each in problems], "notes": findings.notes})
    bad_rows = len({problem.row for problem in problems})
    raise InputError(f"{file} has {bad_rows:,} bad row(s), so nothing was changed")


def _note_addresses(site: Site, url: str | None, findings: Findings) -> None:
    """Bundles and letters are for other machines than this one. `url` is that of the page."""
    network = site.config.network
    remedy = "After `vsmgw configure SITE {} --name NAME`, import again: the secrets stay the same."
    if _is_loopback(network.listen) or device_settings.lacks_name(site):
        advice = remedy.format("--listen ADDRESS")
        findings.note(f"the bundles have an address that only this machine reaches. {advice}")
    if url is None:
        findings.note("browsers do not speak the bsi profile, so there are no letters")
    elif _is_loopback(urlsplit(url).hostname or ""):
        advice = remedy.format("--han-listen ADDRESS")
        findings.note(f"the letters have an address that only this machine reaches. {advice}")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _summary(site: Site, plan: Plan, written: Written, dry_run: bool) -> dict[str, Any]:
    added = [each.row.meter for each in plan.meters if each.is_new]
    updated = {
        each.row.meter: each.changes for each in plan.meters if not each.is_new and each.changes
    }
    return {
        "dry_run": dry_run,
        "gateways_added": plan.new_gateways,
        "meters_added": added,
        "meters_updated": updated,
        "meters_unchanged": len(plan.meters) - len(added) - len(updated),
        "logins_added": plan.new_logins,
        "bundles": str(site.bundles),
        "bundles_written": written.bundles,
        "letters": str(site.letters),
        "letters_written": written.letters,
    }


def _print_summary(summary: dict[str, Any]) -> None:
    updated = summary["meters_updated"]
    for meter, changes in updated.items():
        click.echo(f"{meter}: new {', '.join(changes)}")
    added = (
        f"{len(summary['gateways_added']):,} gateway(s), {len(summary['meters_added']):,} meter(s) "
        f"and {len(summary['logins_added']):,} login(s)"
    )
    unchanged = f"{summary['meters_unchanged']:,} unchanged"
    if summary["dry_run"]:
        click.echo(f"Would add {added}, and update {len(updated):,} meter(s); {unchanged}.")
        return
    click.echo(f"Added {added}, and updated {len(updated):,} meter(s); {unchanged}.")
    if summary["bundles_written"]:
        click.echo(f"Wrote {summary['bundles_written']:,} bundle(s) to {summary['bundles']}")
    if summary["letters_written"]:
        click.echo(f"Wrote {summary['letters_written']:,} letter(s) to {summary['letters']}")


def _retry_quarantined(site: Site, plan: Plan) -> None:
    """As `meter key` does."""
    mended = [
        each.row.meter
        for each in plan.meters
        if not each.is_new and (each.keys is not None or "energy_unit" in each.settings)
    ]
    if mended:
        for line in retry_quarantine(site, mended[0] if len(mended) == 1 else None):
            say(line)
