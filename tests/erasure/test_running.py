"""An erasure on a site whose services run, and whose other meter keeps sending."""

import csv
from datetime import timedelta
from decimal import Decimal

import msgspec
import pytest

from tests.api import configure, results
from tests.concentrator.test_server import host, post
from tests.erasure.households import METER, OTHER, OWN, PLANTED, Households, quarter
from tests.gateway.helpers import (
    START_US,
    figures,
    first_meter,
    metrics,
    moment,
    reading,
    request,
    run,
    send,
)
from tests.gateway.profile_helpers import NIGHT, TODAY, profile, quarters, registers, steady, tariff
from tests.gateway.profile_helpers import reading as profile_reading
from tests.gateway.test_failover import Sender
from tests.rig import eventually
from tests.support import vsmgw
from vsmgw.metering.times import format_time
from vsmgw.protocol import wire
from vsmgw.site import CONCENTRATOR

pytestmark = pytest.mark.slow


def test_nothing_else_is_lost_and_nothing_erased_returns(make_rig, store_settings):
    rig = make_rig(**store_settings).start("concentrator", "gateway")
    homes = Households(rig.site)
    meter = first_meter(rig)
    old = [reading(second, PLANTED * 1000 + second) for second in range(300)]
    new = [reading(second, 5000 + second) for second in range(300, 310)]
    send(rig, meter, [*old, f"{PLANTED} is no JSON".encode()])
    eventually(lambda: len(homes.times(OWN)) == 300)
    with Sender(first_meter(rig, 1), [rig]).running() as sender:
        sender.progresses()
        homes.erase(moment(300))
        sender.progresses()
    assert homes.times(OWN) == homes.journal_times(OWN) == []

    send(rig, meter, old + new + old)
    assert metrics(rig)["readings_erased_total"] == 600
    (alarm,) = rig.status()["alarms"]
    assert f"has been erased, which are not stored: {METER};" in alarm
    eventually(lambda: "(erased); check its clock" in run("meter", "list", rig.root, "--json"))
    send(rig, meter, [reading(310, 5310)])
    # The host sends its whole journal again, as to a concentrator that was restored.
    homes.sql("DELETE FROM positions")
    eventually(lambda: len(homes.times(OWN)) == 11 and figures(rig)["backlog"] == 0)
    assert homes.times(OWN) == [START_US + second * 10**6 for second in range(300, 311)]
    others = [(time_us - START_US) // 10**6 for time_us in homes.times(OTHER)]
    assert others == list(range(len(others))) and len(others) >= sender.acknowledged
    assert rig.status()["alarms"] == rig.status(CONCENTRATOR)["alarms"] == []
    assert homes.is_sound()

    # The rest, with the quarantine, and with the state that the host has in memory.
    homes.erase("now")
    assert homes.files_with_planted_values() == []
    rig.stop("gateway")
    assert homes.with_journal(lambda journal: journal.meter_states())[METER].last_body == b""
    assert homes.is_sound()


def test_the_concentrator_takes_nothing_erased_from_a_host_that_still_sends_it(make_rig):
    rig = make_rig()
    homes = Households(rig.site)
    homes.erase()
    rig.start("concentrator")
    batches = [
        wire.Batch(each.gateway, 0, each.signature, each.readings)
        for each in (*homes.batches([quarter(-1), quarter(1)]), *homes.batches([quarter(2)]))
    ]
    assert post(rig, batches).refused == {0: "erased"}
    assert homes.times(OWN) == [quarter(2)]

    signed = [homes.result(OWN, quarter(-1)), homes.result(OWN, quarter(0))]
    envelopes = [wire.Envelope(each.text, each.signature) for each in signed]
    data = msgspec.msgpack.encode(wire.Results(envelopes, wire.JournalRange("j", 0, 2, True)))
    status, _ = request(rig, "concentrator_url", host(rig), wire.RESULTS_PATH, data)
    assert status == 200
    assert homes.sql("SELECT id FROM results") == [(signed[1].id,)]


@pytest.mark.parametrize("early_s", [3, 40], ids=["punctual", "interpolated"])
def test_the_next_bill_has_its_opening_value(make_rig, early_s):
    rig = make_rig(gateway={"admin_poll_s": 0.1}).start("concentrator", "gateway")
    homes = Households(rig.site)
    first_day = TODAY - timedelta(days=3)
    times_us = quarters(first_day, 2)
    first_times_us = quarters(first_day)
    midnight_us = first_times_us[-1]
    # A clock change makes a day longer or shorter.
    first_wh = (midnight_us - times_us[0]) // 10**6
    next_wh = (times_us[-1] - midnight_us) // 10**6
    first_second = times_us[0] // 10**6 - 1000

    def around(times_us):
        """1 Wh each second, read around each quarter-hour."""
        seconds = [at // 10**6 + shift for at in times_us for shift in (-early_s, 20)]
        return [profile_reading(second * 10**6, wh=second - first_second) for second in seconds]

    # Its first result has a row for each missing quarter-hour, and so is stored packed.
    series = profile("series", 7, first_day - timedelta(days=1), 3, 'period = "day"')
    more = f'period = "day"\ninterpolate = true\n{NIGHT}'
    configure(rig, OWN, profile("night", 2, first_day, 2, more) + series)
    send(rig, first_meter(rig), around(first_times_us))
    eventually(lambda: totals(rig)[:1] == [str(first_wh)])
    homes.erase(format_time(midnight_us))
    send(rig, first_meter(rig), around(times_us))
    eventually(lambda: totals(rig) == [str(next_wh)])
    starts = {each["from"] for each in results(rig, OWN, "--all-revisions")}
    assert starts == {format_time(midnight_us)}
    assert homes.times(OWN)[0] == midnight_us - early_s * 10**6
    next_day = first_day + timedelta(days=1)
    flags = ("--from", next_day, "--to", next_day + timedelta(days=1), "--by", "day")
    lines = run("consumption", rig.root, *flags, "--format", "csv").splitlines()
    total, *_ = [row for row in csv.DictReader(lines) if row["meter"] == METER]
    assert total["quality"] in ("measured", "interpolated")
    assert (Decimal(total["value"]), total["unit"]) == (next_wh, "Wh")
    assert homes.is_sound()


def totals(rig):
    return [
        registers(each)["0"] for each in results(rig, OWN) if each["taf"] == 2 and each["meters"]
    ]


def test_up_carries_out_an_erasure_that_was_undone(on_sqlite):
    homes = on_sqlite
    path = homes.site.data_file(CONCENTRATOR)
    old = path.read_bytes()
    homes.erase()
    path.write_bytes(old)
    try:
        done = vsmgw("up", homes.site.root, "--runtime", "process", "--no-supervisor")
    finally:
        vsmgw("down", homes.site.root)
    assert f"Erased again: the data of {OWN}" in done.stderr
    assert homes.files_with_planted_values() == []


def test_the_new_tenant_keeps_their_part_of_a_result_that_was_issued(make_rig):
    rig = make_rig(gateway={"admin_poll_s": 0.1}).start("concentrator", "gateway")
    homes = Households(rig.site)
    day = TODAY - timedelta(days=3)
    moved_at = format_time(quarters(day)[-41])
    send(rig, first_meter(rig), steady(day))
    configure(rig, OWN, tariff(day))
    eventually(lambda: totals(rig))
    run("tenant", "change", rig.root, OWN, "--at", moved_at)
    homes.erase(moved_at)
    eventually(lambda: totals(rig) == ["4000"])
    assert [each["from"] for each in results(rig, OWN, "--all-revisions")] == [moved_at]
    assert homes.is_sound()
