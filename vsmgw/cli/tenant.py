"""`vsmgw tenant`: who lives behind a gateway, and who did."""

from datetime import tzinfo
from typing import Any

import click

from vsmgw.cli.common import json_option, one_gateway, print_json, print_table, say, site_argument
from vsmgw.cli.logins import page_url
from vsmgw.cli.times import local_time_us
from vsmgw.errors import InputError, VsmgwError
from vsmgw.maintenance.handover import CounterAt, counters_at
from vsmgw.metering import periods, tenancies
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.tenancies import Tenancy
from vsmgw.metering.times import format_local, format_time, now_us, parse_time
from vsmgw.pki.tls import is_bsi
from vsmgw.site import Site, letters, tenants
from vsmgw.site.backend import open_backend
from vsmgw.site.config import load_zone
from vsmgw.site.provisioning import Provisioner, newest_registry, provision
from vsmgw.site.registry import Gateway, Registry

_COUNTER_COLUMNS = ("meter", "obis", "value", "unit", "quality", "time")
_TIME_KEYS = ("from", "to", "billed_from", "time")


@click.group()
def command() -> None:
    """Change a household's tenant, so that each sees only their own time.

    \b
    Example:
      vsmgw tenant change site gw-00001 --at now
    """


def _url(site: Site, provisioner: Provisioner, gateway: str) -> str | None:
    """None for the bsi profile, which browsers do not speak."""
    if is_bsi(site.ca_cert):
        return None
    return page_url(site, provisioner.registry, provisioner.gateway(gateway).host)


def _counters(site: Site, registry: Registry, gateway: str, at_us: int) -> list[CounterAt]:
    """The change stands, whatever comes of this."""
    limits = site.config.gateway.power_limits
    found = []
    try:
        with open_backend(site).reader() as reader:
            for meter in registry.meters_of(gateway):
                own = counters_at(reader, registry, limits, meter, at_us)
                if not own and not registry.meters[meter].cert.revoked:
                    say(f"No reading of {meter} before the change is stored.")
                found += own
    except VsmgwError as error:
        say(f"The counters at the change cannot be read: {error}")
    return found


def _counter_row(counter: CounterAt) -> dict[str, str | None]:
    value = counter.value
    cells = (
        counter.meter,
        counter.code,
        format(value.value, "f"),
        value.unit,
        counter.quality,
        format_time(value.time_us or 0),
    )
    return dict(zip(_COUNTER_COLUMNS, cells, strict=True))


def _in_local_time(row: dict[str, Any], zone: tzinfo) -> dict[str, Any]:
    """JSON is in UTC, and people get the time that they type."""
    local = {key: format_local(parse_time(row[key]), zone) for key in _TIME_KEYS if row.get(key)}
    return row | local


def _print_login(login: dict[str, Any], zone: tzinfo) -> None:
    for key, value in _in_local_time(login, zone).items():
        if value is not None:
            click.echo(f"{key:11} {value}")


def _say_what_follows(site: Site, gateway: str, at_us: int, devices: list[str]) -> None:
    now = now_us()
    if at_us > now:
        say("The old tenant's logins have ended now. `vsmgw tenant login` gives them new ones.")
    series_days = site.config.gateway.series_days
    month = periods.around(at_us, "month", load_zone(site.config.gateway.timezone))
    if month.start_us < now - series_days * DAY_US:
        say(
            f"A profile's result is cut only if its readings arrived in the last {series_days} "
            "days. If not, the calibration log says `result not revised`, and `vsmgw consumption` "
            "has each tenant's figures."
        )
    if devices:
        say(
            f"These devices stay connected to {gateway}: {', '.join(devices)}. "
            "For one that has left with the tenant, run `vsmgw party revoke`."
        )


@command.command()
@site_argument
@click.argument("gateway", metavar="GATEWAY")
@click.option("--at", required=True, metavar="TIME", help="Local time without an offset, or now.")
@json_option
def change(site: Site, gateway: str, at: str, as_json: bool) -> None:
    """Begin a new tenancy: end the old tenant's logins, cut the bills, and make a new login.

    The new tenant's certificate, key and letter replace the old ones. A change cannot be taken
    back. With the same TIME again, it changes nothing, and prints the same login.

    \b
    Example:
      vsmgw tenant change site gw-00001 --at 2026-03-01
    """
    zone = load_zone(site.config.gateway.timezone)
    at_us = local_time_us(at, zone)
    with provision(site) as provisioner:
        registry = provisioner.registry
        is_new = tenants.change(provisioner, gateway, at_us, now_us())
        url = _url(site, provisioner, gateway)
        if url and is_new:
            letters.issue(provisioner, gateway, url)
    password = letters.password_on_file(site, registry, gateway)
    tenancy = registry.gateways[gateway].tenancies()[-1]
    login = {
        "gateway": gateway,
        **tenancy.describe(),
        "billed_from": format_time(tenancies.cut_us(at_us)),
        **site.credentials("consumer", gateway),
        "url": url,
        "password": password,
        "letter": str(site.letter(gateway)) if password else None,
    }
    if not is_new:
        say("This change was entered before.")
    # Before anything that may take long, since the old logins have ended.
    if not as_json:
        _print_login(login, zone)
    counters = [_counter_row(each) for each in _counters(site, registry, gateway, at_us)]
    if as_json:
        print_json({**login, "counters": counters})
    elif counters:
        rows = [list(_in_local_time(each, zone).values()) for each in counters]
        print_table(_COUNTER_COLUMNS, rows, "Counters at the change")
    _say_what_follows(site, gateway, at_us, registry.devices_of(gateway))


@command.command()
@site_argument
@click.argument("gateway", metavar="GATEWAY")
@click.option("--tenant", "number", type=int, required=True, metavar="N", help="As in the list.")
@click.option("--revoke", is_flag=True, help="End this tenant's login, and make no new one.")
@json_option
def login(site: Site, gateway: str, number: int, revoke: bool, as_json: bool) -> None:
    """Give a former tenant a password and a certificate that see only their own time.

    Any that they had before end.

    \b
    Example:
      vsmgw tenant login site gw-00001 --tenant 1
    """
    if revoke:
        with provision(site) as provisioner:
            tenants.end_login(provisioner, gateway, number)
        if as_json:
            print_json({"gateway": gateway, "tenant": number, "revoked": True})
        else:
            click.echo(f"Tenant {number} of {gateway} has no login any more.")
        return
    with provision(site) as provisioner:
        url = _url(site, provisioner, gateway)
        tenancy, password = tenants.give_login(provisioner, gateway, number, url)
    paths = site.former_tenant(gateway, number)
    given = {
        "gateway": gateway,
        **tenancy.describe(),
        "cert": str(paths.cert),
        "key": str(paths.key),
        "url": url,
        "password": password,
        "letter": str(paths.letter) if password else None,
    }
    if as_json:
        print_json(given)
    else:
        _print_login(given, load_zone(site.config.gateway.timezone))


def _row(name: str, gateway: Gateway, tenancy: Tenancy) -> dict[str, Any]:
    former = gateway.former_tenants.get(tenancy.number)
    cert = former.cert if former else None
    if tenancy.number == gateway.last_tenant:
        cert = gateway.consumer
    is_served = not gateway.cert.revoked
    return {
        "gateway": name,
        **tenancy.describe(),
        "has_certificate": is_served and cert is not None and not cert.revoked,
        "has_password": is_served and tenancy.number in gateway.passwords(),
    }


@command.command("list")
@site_argument
@click.argument("gateway", metavar="[GATEWAY]", required=False)
@click.option("--gateway", "by_option", metavar="ID", help="The same as GATEWAY.")
@json_option
def list_(site: Site, gateway: str | None, by_option: str | None, as_json: bool) -> None:
    """List the tenancies of one gateway or of all, and who can log in.

    \b
    Example:
      vsmgw tenant list site gw-00001
    """
    if gateway is None:
        gateway = by_option
    elif by_option not in (None, gateway):
        raise InputError(f"{gateway!r} and --gateway {by_option!r} contradict each other")
    registry = newest_registry(site)
    names = list(registry.real_gateways()) if gateway is None else [one_gateway(registry, gateway)]
    rows = [
        _row(name, registry.gateways[name], tenancy)
        for name in names
        for tenancy in registry.gateways[name].tenancies()
    ]
    if as_json:
        print_json(rows)
        return
    zone = load_zone(site.config.gateway.timezone)
    rows = [_in_local_time(row, zone) for row in rows]
    words = {True: "yes", False: "no"}
    cells = [
        [
            *(row[key] for key in ("gateway", "tenant", "from", "to")),
            words[row["has_certificate"]],
            words[row["has_password"]],
        ]
        for row in rows
    ]
    print_table(("gateway", "tenant", "from", "to", "certificate", "password"), cells)
