"""Keys for the tests of meters' keys, and a search for them."""

import base64
from datetime import UTC
from decimal import Decimal

from click.testing import CliRunner

from meter_emulator.encoders.mbus import encode_mbus
from tests.gateway.helpers import ENERGY, START_US
from vsmgw.cli import cli
from vsmgw.formats.format import MeterKeys
from vsmgw.metering.reading import Reading, Value
from vsmgw.site.meter_keys import keys_of

METER = "m-00001"
AES = bytes.fromhex("8f3a61c27be94d05a1d7e2f0364b9c58")
AUTH = bytes.fromhex("d14e7a90b3c658f2e70d29ab415c86f3")
OTHER = bytes.fromhex("27c9f05e6ab1834d9e52c7f8a0b36d14")


def invoke(*words, stdin=None, **variables):
    """A command in this process, which sees no key but those in `variables`."""
    env = {"VSMGW_AES_KEY": None, "VSMGW_AUTH_KEY": None, **variables}
    words = list(map(str, words))
    return CliRunner().invoke(cli, words, input=stdin, env=env, catch_exceptions=False)


def set_key(site, aes=AES, auth=None, meter=METER):
    variables = {"VSMGW_AES_KEY": aes.hex(), "VSMGW_AUTH_KEY": auth and auth.hex()}
    result = invoke("meter", "key", site.root, meter, **variables)
    assert result.exit_code == 0, result.output
    return result


def keys(site, meter=METER):
    return keys_of(site, site.registry(), meter)


def frame(minute, key=AES):
    """In OMS's security mode 7. Its energy is its minute."""
    values = {ENERGY: Value(Decimal(minute), "Wh")}
    reading = Reading(START_US + minute * 60 * 10**6, values, serial="12345678")
    return encode_mbus(reading, UTC, keys=MeterKeys(key))


def shows(data, key):
    """Whether the key is in it: raw, in hex, in base64 at any offset, or as a dump has those."""
    forms = [key, key.hex().encode(), key.hex().upper().encode()]
    forms += [base64.b64encode(form[skip:])[:16] for form in forms for skip in range(3)]
    forms += [form.hex().encode() for form in forms]
    return any(form in data for form in forms)


def files_with(folder, key):
    """Their paths from the folder on."""
    paths = [path for path in folder.rglob("*") if path.is_file()]
    return sorted(str(each.relative_to(folder)) for each in paths if shows(each.read_bytes(), key))
