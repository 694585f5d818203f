"""`vsmgw meter list`: how each meter is doing, as a table, CSV or JSON."""

import sys
from collections.abc import Sequence
from typing import Any

import click

from vsmgw.cli.common import (
    json_option,
    print_json,
    print_long_table,
    printable,
    say,
    site_argument,
)
from vsmgw.errors import InputError
from vsmgw.fleet.meters import MeterOverview, State, as_csv, overview, select, summary
from vsmgw.metering.media import Medium
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import format_second, format_time
from vsmgw.site import Site
from vsmgw.site.registry import Meter, Registry

# In the table. One long label would widen every row.
_MAX_LABEL_CHARS = 40


class _Words(click.Choice[str]):
    """A choice that takes a space or a hyphen for an underscore, as in "never seen"."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        word = str(value).strip().lower().replace(" ", "_").replace("-", "_")
        return super().convert(word, param, ctx)


def _states(names: Sequence[str]) -> set[State]:
    states = {State(name) for name in names if name != "active"}
    if "active" in names:
        states |= set(State) - {State.REVOKED}
    return states


def _time(time_us: int | None) -> str | None:
    return None if time_us is None else format_time(time_us)


def _as_json(site: Site, meter: MeterOverview, registered: Meter) -> dict[str, Any]:
    described: dict[str, Any] = {
        "id": meter.id,
        "gateway": meter.gateway,
        # Release 0.1.0 gave this key these two values.
        "state": "revoked" if registered.cert.revoked else "active",
        "expires": format_time(registered.cert.expires_s * SECOND_US),
        **site.credentials("meter", meter.id),
        "has_key": registered.has_key,
        "radio_id": registered.radio_id,
        "medium": meter.medium and meter.medium.value,
        "label": meter.label,
        "serial": meter.serial,
        "health": meter.state.value,
        "reason": meter.reason or None,
        "last_heard": _time(meter.last_heard_us),
        "last_reading": None,
        "certificate": None,
    }
    if reading := meter.last_reading:
        described["last_reading"] = {
            "time": format_time(reading.time_us),
            "status": reading.status,
            "obis": reading.obis,
            "value": None if reading.value is None else format(reading.value, "f"),
            "unit": reading.unit,
        }
    if certificate := meter.certificate:
        ends = format_time(certificate.ends_s * SECOND_US)
        described["certificate"] = {"which": certificate.which, "ends": ends}
    return described


def _shortened(label: str | None) -> str | None:
    if label is None or len(label) <= _MAX_LABEL_CHARS:
        return label
    return label[: _MAX_LABEL_CHARS - 1] + "…"


def _table_row(meter: MeterOverview, registered: Meter) -> dict[str, str | None]:
    reading = meter.last_reading
    counter = None
    if reading and reading.value is not None:
        counter = f"{reading.value:f} {reading.unit or ''}".strip()
    end_s = meter.certificate.ends_s if meter.certificate else registered.cert.expires_s
    day, _, _ = format_time(end_s * SECOND_US).partition("T")
    which = meter.certificate.which if meter.certificate else "unused"
    return {
        "id": meter.id,
        "gateway": meter.gateway,
        "medium": meter.medium and meter.medium.value,
        "label": _shortened(meter.label),
        "serial": meter.serial,
        "state": meter.state.words,
        "last heard": format_second(meter.last_heard_us) if meter.last_heard_us else None,
        "last reading": format_second(reading.time_us) if reading else None,
        "counter": counter,
        "certificate": None if registered.cert.revoked else f"{which}, ends {day}",
        "has key": "yes" if registered.has_key else "no",
        "radio id": registered.radio_id,
        "reason": meter.reason,
    }


def _print_table(meters: Sequence[MeterOverview], registry: Registry) -> None:
    rows = [_table_row(meter, registry.meters[meter.id]) for meter in meters]
    if rows:
        # The table is wide enough without the columns that no meter fills.
        headers = [header for header in rows[0] if any(row[header] for row in rows)]
        print_long_table(headers, [[row[header] for header in headers] for row in rows])
    say(summary(meters) if meters else "No meter matches.")


@click.command("list")
@site_argument
@click.option(
    "--state",
    "state_names",
    type=_Words([*(state.value for state in State), "active"]),
    multiple=True,
    help="Only meters in this state; active is any but revoked. May be repeated.",
)
@click.option("--gateway", metavar="ID", help="Only this gateway's meters.")
@click.option(
    "--medium",
    "medium_names",
    type=_Words([medium.value for medium in Medium]),
    multiple=True,
    help="Only meters of this medium. May be repeated.",
)
@click.option(
    "--search",
    metavar="TEXT",
    default="",
    help="Only meters with each of these words in their id, gateway, label or serial.",
)
@click.option(
    "--format", "kind", type=click.Choice(["table", "csv", "json"]), help="[default: table]"
)
@click.option("--decimal-comma", is_flag=True, help="CSV for a German Excel, with semicolons.")
@json_option
def list_(
    site: Site,
    state_names: tuple[str, ...],
    gateway: str | None,
    medium_names: tuple[str, ...],
    search: str,
    kind: str | None,
    decimal_comma: bool,
    as_json: bool,
) -> None:
    """List meters with their state, last reading and certificate, also while the site is down.

    In JSON, `health` has the state, and `state` is active or revoked. Only the table cuts long
    labels.

    \b
    Example:
      vsmgw meter list site --state never_seen --state refused
      vsmgw meter list site --medium gas --search "Lindenweg 4" --format csv
    """
    if as_json and kind not in (None, "json"):
        raise InputError(f"--json and --format {kind} contradict each other")
    if decimal_comma and kind != "csv":
        raise InputError("--decimal-comma needs --format csv")
    registry = site.registry()
    if gateway is not None and gateway not in registry.gateways:
        raise InputError(f"this site has no gateway {gateway!r}")
    everyone = overview(site, registry)
    # A filter by state would otherwise hide that the answer is incomplete.
    for problem in {meter.reason for meter in everyone if meter.state is State.UNKNOWN}:
        say(f"Some meters' states are unknown: {printable(problem)}")
    media = [Medium(name) for name in medium_names]
    states = _states(state_names)
    meters = select(everyone, states=states, gateway=gateway, media=media, search=search)
    if as_json or kind == "json":
        print_json([_as_json(site, meter, registry.meters[meter.id]) for meter in meters])
    elif kind == "csv":
        text = as_csv(meters, registry, decimal_comma=decimal_comma)
        # Without a byte order mark, Excel garbles a label's umlauts.
        sys.stdout.buffer.write(text.encode("utf-8-sig" if decimal_comma else "utf-8"))
        sys.stdout.flush()
    else:
        _print_table(meters, registry)
