"""When results are issued and revised, in memory."""

import json
from datetime import date, timedelta

import pytest

from tests.api import conforms
from tests.gateway.fakes import DAY, START_US
from tests.gateway.helpers import ENERGY
from tests.gateway.profile_helpers import (
    profile,
    quarters,
    reading,
    registers,
    sampling,
    steady,
    tariff,
)
from vsmgw.gateway.profiles.agenda import Agenda
from vsmgw.metering.periods import MINUTE_US
from vsmgw.metering.times import format_time
from vsmgw.storage.errors import UnavailableError

EARLIER = DAY - timedelta(days=4)
DAY_S = 86_400


def by_taf(results):
    """The latest of each."""
    return {result["taf"]: conforms("Result", result) for result in results}


def rows(result):
    return result["meters"][0]["readings"]


def revisions(host):
    return [result["revision"] for result in host.results()]


def test_the_agenda_has_each_gateway_once_at_its_earliest_time():
    agenda = Agenda()
    for gateway, time_us in (("a", 30), ("b", 20), ("a", 10), ("b", 25)):
        agenda.plan(gateway, time_us)
    assert agenda.pop_due(9, limit=1) == []
    assert [agenda.pop_due(99, limit=1) for _ in range(3)] == [["a"], ["b"], []]


@pytest.mark.parametrize(("day", "count"), [(date(2025, 3, 30), 92), (date(2025, 10, 26), 100)])
async def test_both_clock_changes(host, day, count):
    await host.take(steady(day))
    await host.configure(tariff(day) + profile("s", 7, day) + profile("b", 1, day))
    found = by_taf(host.results())
    total_wh = 100 * count
    expected = {"0": str(total_wh), "1": "6400", "2": str(total_wh - 6400), "63": "0"}
    assert registers(found[2]) == expected
    assert [row["status"] for row in rows(found[7])] == ["ok"] * count
    assert rows(found[1]) == rows(found[7])[-1:]


async def test_a_result_waits_for_a_reading_that_is_just_punctual(host):
    await host.configure('[[profile]]\nname = "s"\ntaf = 7\nperiod = "15m"')
    await host.clock.advance(909 - host.clock.elapsed_s)
    await host.take([reading(START_US + 909_000_000, wh=5)])
    await host.clock.advance(2.5)
    assert host.results() == []
    await host.clock.advance(1.6)
    (result,) = host.results()
    assert [row["status"] for row in rows(result)] == ["ok"]


async def test_a_host_that_was_down_issues_each_missed_period_once(host):
    await host.configure('[[profile]]\nname = "s"\ntaf = 7\nperiod = "hour"')
    for _ in range(2):
        await host.stop()
        host.clock.stall(30 * 3600 + 60)
        await host.start()
        await host.clock.advance(2)
    starts = [format_time(START_US + 60 * MINUTE_US * hour) for hour in range(60)]
    assert [result["from"] for result in host.results()] == starts


async def test_a_late_reading_revises_only_what_it_changes(host):
    everything = steady(EARLIER, 2)
    await host.take(everything[:24] + everything[25:])
    await host.configure(tariff(EARLIER, 2))
    await host.take(everything)
    await host.clock.advance(2)
    first, _, revised = host.results()
    assert (registers(first)["63"], registers(revised)["63"]) == ("200", "0")
    assert (revised["id"], revised["revision"]) == (first["id"], 2)
    assert (await host.events("calibration")).count("result revised") == 1


async def test_a_write_that_fails_after_it_was_stored_issues_nothing_twice(host, monkeypatch):
    records = host.journal.records
    apply = records.apply
    failed = []

    async def store_and_fail_once(change):
        await apply(change)
        if change.results and not failed:
            failed.append(change)
            raise UnavailableError("the connection was lost")

    monkeypatch.setattr(records, "apply", store_and_fail_once)
    await host.take(steady(EARLIER))
    await host.configure(profile("s", 7, EARLIER, 1, 'period = "15m"'))
    await host.clock.advance(5)
    assert failed
    assert revisions(host) == [1] * 96
    assert len({result["id"] for result in host.results()}) == 96


async def test_a_minute_without_samples_has_no_result_until_one_comes(host):
    start_us = START_US - 5 * MINUTE_US
    await host.configure(sampling("p", 14, start_us))
    assert host.results() == []
    await host.take([reading(start_us + 1, w=350)])
    await host.clock.advance(2)
    assert revisions(host) == [1]


async def test_a_sum_that_lacks_a_register_is_no_total(host):
    last, end = quarters(EARLIER)[-2:]
    sent = [(last, "1", 5000), (last + 1, "2", 3000), (end, "1", 5100)]
    payloads = [{"time": format_time(at), "values": {f"1-0:1.8.{n}": wh}} for at, n, wh in sent]
    await host.take(map(json.dumps, payloads))
    await host.configure(profile("b", 1, EARLIER) + profile("s", 7, EARLIER))
    found = by_taf(host.results())
    assert rows(found[7])[-2]["values"][ENERGY]["value"] == "8000"
    assert [rows(found[taf])[-1]["status"] for taf in (1, 7)] == ["missing"] * 2


async def test_a_gap_across_a_change_of_tariff_is_unassigned(host):
    everything = steady(EARLIER, 2)
    del everything[96]  # The midnight between the two days.
    await host.take(everything)
    await host.configure(tariff(EARLIER))
    await host.configure(tariff(EARLIER, 2))
    found = [registers(result) for result in host.results()]
    assert [(each["0"], each["63"]) for each in found] == [("9500", "0"), ("9700", "200")]


@pytest.mark.parametrize(("days_later", "kept", "expected"), [(49, 10, [1, 2]), (60, 1, [1])])
async def test_a_result_is_final_once_retention_has_taken_its_values(
    host, days_later, kept, expected
):
    day = DAY - timedelta(days=1)
    everything = steady(day)
    await host.take(everything[:10])
    await host.configure(tariff(day))
    host.clock.stall(days_later * DAY_S)
    await host.clock.advance(2)
    # Only a midnight outlives its retention.
    assert len(await host.journal.records.quarter_hour_values("m-00001", quarters(day))) == kept
    await host.take(everything[10:])
    await host.clock.advance(2)
    assert await host.journal.records.dirty_periods(1) == []
    assert revisions(host) == expected
