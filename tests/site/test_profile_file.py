from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.errors import InputError
from vsmgw.metering.profiles import GatewayConfig
from vsmgw.metering.times import MAX_US, parse_time
from vsmgw.protocol import commands
from vsmgw.site import authorization, profile_succession
from vsmgw.site.registry import Credential, Party, Registry

NOW_US = parse_time("2026-06-10T12:07:30Z")
HOUR_US = 3600 * 10**6
VALID = Credential(["1"], 2**40)
REGISTRY = Registry(1, "s", 0, VALID, VALID, {}, {}, {}, {}, {"r": Party("recipient", VALID, {})})
NIGHT = """taf = 2
switch = [{at = "6:00", register = 1, days = ["Monday"]}, {at = 22:00:00, register = 2}]"""


def install(lines, old=None, now_us=NOW_US, head=""):
    old = old or GatewayConfig()
    zone = ZoneInfo("Europe/Berlin")
    text = head + (lines and f'[[profile]]\nname = "p"\n{lines}')
    return profile_succession.successor(old, text, old.revision + 1, REGISTRY, ["m"], now_us, zone)


def test_switches_make_a_week():
    (profile,) = install(NIGHT).profiles
    assert profile.week == b"\2" * 24 + b"\1" * 64 + b"\2" * (7 * 96 - 88)
    assert profile.since_us == parse_time("2026-06-10T12:00:00Z")


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("taf = 3", "taf: .* use one of 1, 2, 6"),
        ("taf = 6", "day-starts"),
        ("taf = 2", "needs switch"),
        ('taf = 2\nswitch = [{at = "06:10", register = 1}]', "quarter-hour"),
        ('taf = 2\nswitch = [{at = "06:00", register = 63}]', "62"),
        ('taf = 7\nrecipent = "r"', "did you mean 'recipient'"),
        ('taf = 7\nrecipient = "x"', "no recipient"),
        ('taf = 7\nmeter = "x"', "no meter"),
        ('taf = 7\nobis = ["1-0:16.7.0"]', "not a counter"),
        ('taf = 7\nrecipient = "r"\npseudonym = true', "billing"),
        ("taf = 14\npseudonym = true", "another recipient"),
        ('taf = 14\nrecipient = "r"\npseudonym = true\nobis = ["1-0:1.8.0"]', "could tell"),
        ('taf = 14\nperiod = "day"', "3600 samples"),
        ("taf = 14\nsince = 2026-01-01", "periods"),
        ('taf = 7\nsince = "10.06.2026"', "must be like"),
        ("taf = 7\nsince = 2026-06-10\nuntil = 2026-06-09", "not later"),
        ("taf = 7\nuntil = 9999-12-31T23:45:00-05:00", "must be like"),
        pytest.param("taf = 7\nsince = 0x" + "f" * 4000, "too long", id="long"),
    ],
)
def test_a_mistake_is_named(lines, words):
    with pytest.raises(InputError, match=words):
        install(lines)


def test_a_changed_profile_ends_and_bills_nothing_twice():
    first = install("taf = 7\nsince = 2026-06-01")
    assert install("taf = 7\nsince = 2026-06-01", first).profiles == first.profiles
    old, new = install('taf = 7\nsince = 2026-06-01\nperiod = "hour"', first).profiles
    assert old.until_us == new.since_us == parse_time("2026-06-10T12:00:00Z")
    assert (old.key, new.key) == ("p@1", "p@2")


def test_a_profiles_digest_stays_as_release_0_1_0_stored_it():
    (profile,) = install(NIGHT).profiles
    assert profile.digest.hex() == "e472a0f505c5ed64"


def test_withholding_has_a_beginning_and_an_end():
    config = install("", head="forward_all = false")
    config = install("", config, NOW_US + HOUR_US, head="forward_all = false")
    assert config.withheld == ((NOW_US, MAX_US),)
    assert install("", config, NOW_US + 2 * HOUR_US).withheld == ((NOW_US, NOW_US + 2 * HOUR_US),)


@given(
    st.sampled_from(["since", "until", "obis", "every_s", "switch", "meter"]),
    st.sampled_from(
        ["0001-01-01", "9999-12-31", "7", "[]", '["x"]', '""', "[{at=1,register=1}]", "1.5"]
    ),
    st.sampled_from([1, 2, 7, 14]),
)
def test_odd_values_never_crash(key, value, taf):
    try:
        assert install(f"taf = {taf}\n{key} = {value}").revision == 1
    except InputError as error:
        assert str(error)


@given(st.binary(max_size=60))
def test_no_junk_is_a_wake_up(junk):
    found = commands.read_wake_packet(b"vsmgw-wake-1 " + junk)
    assert found is None or not authorization.is_authentic(REGISTRY, found)


def test_renaming_bills_nothing_twice():
    first = install("taf = 7\nsince = 2026-06-01")
    head = '[[profile]]\nname = "renamed"\ntaf = 7\nsince = 2026-06-01'
    old, new = install("", first, head=head).profiles
    assert old.until_us == new.since_us
