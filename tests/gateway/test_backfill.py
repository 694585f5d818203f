"""Readings that came before their serial was expected are billed once it is."""

from datetime import timedelta
from decimal import Decimal

import pytest

from tests.api import ask, configure
from tests.gateway import fakes
from tests.gateway.fakes import memory_host
from tests.gateway.helpers import ENERGY, delivered, first_meter, run, send
from tests.gateway.profile_helpers import NIGHT, profile, quarters, reading, registers, tariff
from tests.gateway.test_moving import (  # noqa: F401
    DAY,
    GATEWAY,
    TIMES,
    calibration_log,
    consumption,
    rigs,
    totals,
)
from tests.memory import packed
from tests.rig import eventually
from vsmgw.metering import body
from vsmgw.metering.periods import MINUTE_US
from vsmgw.metering.reading import Reading, Value
from vsmgw.metering.times import format_time
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site
from vsmgw.storage.journal import Commit, MeterState

METER = "m-00001"
PAST_DAY = fakes.DAY - timedelta(days=3)


@pytest.mark.slow
def test_a_swap_that_is_entered_late_loses_no_energy(rigs):  # noqa: F811
    rig, serving = rigs
    meter = first_meter(rig)
    run("meter", "set", rig.root, meter["id"], "--serial", "A")
    old = [reading(at, "A", wh=9_000_000 + 100 * n) for n, at in enumerate(TIMES[:41])]
    counts = [100 * n for n in range(1, len(TIMES) - 40)]
    counts[20] = 77_000_000
    new = [reading(at, "B", wh=wh) for at, wh in zip(TIMES[41:], counts, strict=True)]
    configure(rig, GATEWAY, tariff(DAY))
    send(serving, meter, old + new)
    eventually(
        lambda: [each["status"] for each in delivered(rig)].count("wrong_serial") == len(new)
    )
    eventually(lambda: totals(rig) == ["4000"])

    at = format_time(TIMES[40] + MINUTE_US)
    values = ("--closing", "9004kWh", "--opening", "0", "--serial", "B")
    run("meter", "replace", rig.root, meter["id"], "--at", at, *values)
    true_wh = str(100 * (len(TIMES) - 1))
    eventually(lambda: totals(rig) == [true_wh])
    chart = ask(serving, rig.info["gateways"][0]["consumer"], f"/api/consumption?date={DAY}")
    assert chart["imported_wh"] == true_wh
    assert [value for _, value in consumption(rig)] == [true_wh]
    assert calibration_log(rig).count("readings accepted") == 1


PAST = quarters(PAST_DAY)
COUNTS = [5000 + 100 * n for n in range(len(PAST))]


async def take_strangers(host, counts=COUNTS, times_us=PAST):
    """As the intake stores them."""
    entries = []
    for at_us, wh in zip(times_us, counts, strict=True):
        values = {ENERGY: Value(Decimal(wh), "Wh")}
        data = body.pack(Reading(None, values, "B", "wrong_serial"))
        entries.append((GATEWAY, METER, at_us, data))
    state = MeterState(GATEWAY, strangers_us=(times_us[0], times_us[-1]))
    await host.journal.append(Commit(host.clock.now_us(), entries, states=packed({METER: state})))


def expect(host, serial):
    with provision(host.site) as provisioner:
        provisioner.meter(METER).serial = serial
    host.view.refresh()


@pytest.fixture
async def host(tmp_path):
    async with memory_host(create_site(tmp_path / "site", 1, 1)) as made:
        expect(made, "typo")
        await made.configure(tariff(PAST_DAY))
        yield made


async def series_of(host):
    return await host.journal.records.quarter_hour_values(METER, PAST)


@pytest.mark.parametrize("stop_after_s", [0, 4, 5.5, 9, 10.2, 20])
async def test_a_mended_typo_is_taken_in_once_whenever_the_host_stops(host, stop_after_s):
    await take_strangers(host)
    expect(host, "B")
    await host.clock.advance(stop_after_s)
    for _ in range(2):
        await host.stop()
        await host.start()
        await host.clock.advance(12)
    first, revised = host.results()
    assert (first["revision"], revised["revision"]) == (1, 2)
    assert registers(revised) == {"0": "9600", "1": "6400", "2": "3200", "63": "0"}
    assert (await host.events("calibration")).count("readings accepted") == 1


async def test_glitches_and_the_step_of_a_reset_are_not_billed(host):
    counts = COUNTS[:60] + [wh - 10_000 for wh in COUNTS[60:]]
    counts[30] = 0
    counts[40] = 90_000_000
    await take_strangers(host, counts)
    expect(host, "B")
    await host.clock.advance(12)
    # The new level is believed at its third reading.
    assert registers(host.results()[-1])["0"] == "9300"
    assert not {PAST[30], PAST[40]} & {each.time_us for each in await series_of(host)}


@pytest.mark.parametrize("serial", ["C", None])
async def test_a_neighbours_readings_stay_out(host, serial):
    await take_strangers(host)
    expect(host, serial)
    await host.clock.advance(12)
    assert await series_of(host) == []


async def test_erased_time_stays_out(host):
    await take_strangers(host)
    with provision(host.site) as provisioner:
        provisioner.gateway(GATEWAY).erased_before_us = PAST[48]
    expect(host, "B")
    await host.clock.advance(12)
    assert [each.time_us for each in await series_of(host)] == list(PAST[48:])


async def test_a_profile_that_interpolates_finds_them_also_if_it_comes_later(host):
    times_us = range(PAST[0] - 4 * MINUTE_US, PAST[-1] + 10 * MINUTE_US, 3 * MINUTE_US)
    await take_strangers(host, [5000 + 30 * n for n in range(len(times_us))], times_us)
    expect(host, "B")
    await host.clock.advance(12)
    later = profile("later", 2, PAST_DAY, 1, f'period = "day"\ninterpolate = true\n{NIGHT}')
    await host.configure(tariff(PAST_DAY) + later)
    assert registers(host.results()[-1])["0"] == "14400"
