"""Real services whose clocks libfaketime has set wrong, on both stores."""

import os
import time
from datetime import timedelta

import pytest

from loadtests.faults.instrumentation import find_libfaketime
from tests.api import configure, results
from tests.formats.telegrams import untimed_sml
from tests.gateway.helpers import figures, first_meter, pages, send, stored
from tests.gateway.profile_helpers import NIGHT, TODAY, reading, registers, steady
from tests.rig import eventually
from tests.support import need
from vsmgw.metering.periods import DAY_US
from vsmgw.metering.times import now_us, parse_time

pytestmark = pytest.mark.slow

SERVICES = ("concentrator", "gateway")
DAY = TODAY - timedelta(days=2)
OPEN_TARIFF = f'[[profile]]\nname = "night"\ntaf = 2\nsince = {DAY}\nperiod = "day"\n{NIGHT}'
# The evaluator and the journal's maintenance each run once a second.
TIME_TO_DO_HARM_S = 3


@pytest.fixture(params=["sqlite", "postgres"])
def rig(request, make_rig):
    need(find_libfaketime(), "libfaketime is not installed")
    if request.param == "postgres":
        return make_rig(store={"url": request.getfixturevalue("postgres").url})
    return make_rig()


def restart(rig, offset, *wrong):
    """Starts both services anew, and those that are named with a clock that is off."""
    for service in list(rig.processes):
        rig.stop(service)
    environment = os.environ | {
        "LD_PRELOAD": str(find_libfaketime()),
        "FAKETIME": offset,
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        "NO_FAKE_STAT": "1",
    }
    for service in SERVICES:
        rig.start(service, env=environment if service in wrong else None)


def with_history(rig):
    """A day of readings, and the bills of two days."""
    rig.start(*SERVICES)
    meter = first_meter(rig)
    send(rig, meter, steady(DAY))
    configure(rig, "gw-00001", OPEN_TARIFF)
    eventually(lambda: len(results(rig, "gw-00001")) == 2)
    return meter


def readings_in_journal(rig):
    consumer = rig.site.credentials("consumer", "gw-00001")
    return sum(map(len, pages(rig, "han_url", consumer)))


def clock_alarm(rig):
    return next((alarm for alarm in rig.status()["alarms"] if "clock" in alarm), None)


@pytest.mark.parametrize("wrong", [("gateway",), SERVICES])
def test_a_boot_90_days_ahead_deletes_nothing_and_bills_no_future(rig, wrong):
    meter = with_history(rig)
    restart(rig, "+90d", *wrong)
    assert "90 days ahead" in clock_alarm(rig)
    time.sleep(TIME_TO_DO_HARM_S)
    restart(rig, "")
    assert clock_alarm(rig) is None
    assert readings_in_journal(rig) == 97
    assert all(parse_time(each["to"]) < now_us() for each in results(rig, "gw-00001"))
    send(rig, meter, steady(DAY, 2)[97:])

    def first_totals():
        return [registers(each)["0"] for each in results(rig, "gw-00001")][:2]

    eventually(lambda: None not in first_totals())


def test_a_site_that_was_off_for_months_works(rig):
    meter = with_history(rig)
    restart(rig, "+90d", *SERVICES)
    send(rig, meter, [untimed_sml(800_000)], "sml")
    send(rig, meter, [reading(now_us() + 90 * DAY_US, wh=900_000)])
    eventually(lambda: len(results(rig, "gw-00001")) >= 91)
    assert clock_alarm(rig) is None
    assert {each["status"] for each in stored(rig, meter)[-2:]} == {"clock_doubtful", "ok"}


@pytest.mark.parametrize("wrong", [("gateway",), SERVICES])
def test_a_new_host_two_hours_behind_flags_no_right_reading(rig, wrong):
    restart(rig, "-2h", *wrong)
    meter = first_meter(rig)
    send(rig, meter, [reading(now_us(), wh=5000)])
    assert [each["status"] for each in stored(rig, meter)] == ["ok"]
    assert "2.0 hours behind" in clock_alarm(rig)
    assert figures(rig)["clock_alarm"] == 1
