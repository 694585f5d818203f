"""A household's login letter: one printable page in German and English, with its password.

The letter is the only place where the password stands. It is written as part of the change that
makes the password count, and so is on disk before the registry is published.
"""

import re
from collections.abc import Mapping
from html import escape
from typing import NamedTuple

from vsmgw.metering.media import Medium
from vsmgw.pki import passwords
from vsmgw.site.layout import Site
from vsmgw.site.provisioning import Provisioner
from vsmgw.site.registry import Meter, Registry

_PASSWORD = re.compile(rb'<code id="password">(\w+)</code>')
_MEDIA = {
    Medium.ELECTRICITY: "Strom / Electricity",
    Medium.HEAT: "Wärme / Heat",
    Medium.COOLING: "Kälte / Cooling",
    Medium.GAS: "Gas",
    Medium.WATER: "Wasser / Water",
    Medium.HOT_WATER: "Warmwasser / Hot water",
    Medium.ALLOCATOR: "Heizkostenverteiler / Heat cost allocator",
}
_PAGE = """\
<!doctype html>
<html lang="de">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{gateway}</title>
<style>
@page {{ size: A4; margin: 20mm; }}
body {{ font: 11pt/1.45 system-ui, sans-serif; max-width: 170mm; margin: auto; padding: 1em; }}
h1 {{ font-size: 15pt; margin: 1.2em 0 .3em; }}
table {{ border-collapse: collapse; width: 100%; margin: 1.5em 0; }}
th, td {{ border: 1px solid #888; padding: .4em .7em; text-align: left; overflow-wrap: anywhere; }}
code {{ font-size: 13pt; letter-spacing: .05em; }}
</style>
<h1>Ihr Verbrauch im Internet</h1>
<p>Auf dieser Seite sehen Sie Ihre Zählerstände und Ihren Verbrauch. Öffnen Sie die Adresse im
Browser, und melden Sie sich mit den Angaben unten an. Groß- und Kleinschreibung spielt keine Rolle.
Bewahren Sie diesen Brief gut auf: Wer das Passwort kennt, sieht Ihren Verbrauch. Geht er verloren,
bitten Sie den Absender um einen neuen.</p>
<div lang="en">
<h1>Your consumption online</h1>
<p>This page shows your meter readings and your consumption. Open the address in a browser, and log
in with the details below. Upper and lower case make no difference. Keep this letter safe: whoever
knows the password can see your consumption. If you lose it, ask the sender for a new one.</p>
</div>
<table>
<tr><th>Adresse / Address<td><code id="url">{url}</code>
<tr><th>Kennung / Login<td><code id="login">{gateway}</code>
<tr><th>Passwort / Password<td><code id="password">{password}</code>
</table>
{meters}
</html>
"""
_METERS = """\
<table>
<tr><th>Zähler / Meter<th>Nummer / Number<th>Bezeichnung / Label
{rows}
</table>"""


class Login(NamedTuple):
    """What a household needs to open its page."""

    url: str
    gateway: str
    password: str


def _meter_row(name: str, meter: Meter) -> str:
    cells = (_MEDIA[meter.medium] if meter.medium else name, meter.serial, meter.label)
    return "<tr>" + "".join(f"<td>{escape(cell or '')}" for cell in cells)


def _meters_in_use(registry: Registry, gateway: str) -> dict[str, Meter]:
    meters = {name: registry.meters[name] for name in registry.meters_of(gateway)}
    return {name: meter for name, meter in meters.items() if not meter.cert.revoked}


def render(login: Login, meters: Mapping[str, Meter]) -> bytes:
    rows = [_meter_row(name, meter) for name, meter in meters.items()]
    page = _PAGE.format(
        url=escape(login.url),
        gateway=escape(login.gateway),
        password=login.password,
        meters=_METERS.format(rows="\n".join(rows)) if rows else "",
    )
    return page.encode()


def issue(provisioner: Provisioner, gateway: str, url: str) -> Login:
    """Makes a new password, and writes its letter to `Site.letter`.

    After a new consumer certificate in the same change, an old letter stays until that counts.
    """
    login = Login(url, gateway, provisioner.new_consumer_password(gateway))
    write(provisioner, login)
    return login


def write(provisioner: Provisioner, login: Login) -> None:
    letter = render(login, _meters_in_use(provisioner.registry, login.gateway))
    consumer = provisioner.gateway(login.gateway).consumer
    provisioner.write_handout(consumer, provisioner.site.letter(login.gateway), letter)


def refresh(provisioner: Provisioner, gateway: str, url: str) -> bool:
    """Brings a letter that is still there up to date, with its password. Whether it has changed."""
    registry = provisioner.registry
    password = password_on_file(provisioner.site, registry, gateway)
    if password is None:
        return False
    login = Login(url, gateway, password)
    letter = render(login, _meters_in_use(registry, gateway))
    if letter == provisioner.site.letter(gateway).read_bytes():
        return False
    write(provisioner, login)
    return True


def password_on_file(site: Site, registry: Registry, gateway: str) -> str | None:
    """The one in the household's letter, if that is still there and the password still counts."""
    try:
        found = _PASSWORD.search(site.letter(gateway).read_bytes())
    except FileNotFoundError:
        return None
    if found and passwords.matches(registry.gateways[gateway].password, passwords.digest(found[1])):
        return found[1].decode()
    return None
