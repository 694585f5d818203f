"""The concentrator's retention: what it deletes, by which time, and what stays provable."""

import random

import msgspec
import pytest

from tests.erasure.households import METER, OTHER, OTHER_METER, OWN, TIME_US, body, reading
from vsmgw.concentrator.retention import Retention
from vsmgw.errors import InputError
from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.metering.times import format_time
from vsmgw.service.clock import Clock
from vsmgw.service.lifecycle import SiteView
from vsmgw.service.metrics import Counter
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.config import ConcentratorSettings, HeadEnd
from vsmgw.site.setup import edited
from vsmgw.storage.erasure import retention as steps

KEPT_DAYS = 100


def day(number):
    return TIME_US + round(number * DAY_US)


class SetClock(Clock):
    """The machine's clock and monotonic time, each as a test sets it."""

    def __init__(self, today):
        self.today = today
        self.days_running = 0

    def now_us(self):
        return day(self.today)

    def monotonic(self):
        return self.days_running * DAY_US / SECOND_US

    def run_until(self, today):
        self.days_running += today - self.today
        self.today = today


def retention(homes, clock, head_end=None):
    config = msgspec.structs.replace(
        homes.site.config, concentrator=ConcentratorSettings(KEPT_DAYS), headend=HeadEnd(head_end)
    )
    view = SiteView(Site(homes.site.root, config), CONCENTRATOR)
    return Retention(view, Counter("expired", ""), clock)


def deliver_on(homes, today, *deliveries):
    ((last,),) = homes.sql("SELECT coalesce(max(id), 0) FROM deliveries")
    homes.deliver(*deliveries)
    homes.sql("UPDATE deliveries SET stored_us = $1 WHERE id > $2", day(today), last)


def send_on(homes, *days):
    for today in days:
        deliver_on(homes, today, homes.batches([day(today)]))


def test_old_readings_go_and_one_signed_record_accounts_for_them(empty):
    homes = empty
    send_on(homes, 0, 10, 60, 150)
    homes.add_results([homes.result(OWN, day(0))])
    clock = SetClock(150)
    running = retention(homes, clock)
    running.round()
    assert homes.times(OWN) == homes.times(OTHER) == [day(60), day(150)]
    clock.run_until(170)
    send_on(homes, 170)
    running.round()
    assert homes.times(OWN) == [day(150), day(170)]
    assert homes.sql("SELECT count(*) FROM deliveries") == [(2,)]
    verified = homes.verified()
    assert verified["results"] == {"proven": 1, "unproven": 0}
    (listed,) = verified["erasures"]
    assert (listed["kind"], listed["state"]) == ("retention", "proven")
    assert (listed["before"], listed["readings"]) == (format_time(day(70)), 6)
    assert homes.is_sound()

    ((text,),) = homes.sql("SELECT text FROM erasures")
    homes.sql("UPDATE erasures SET text = $1", text.replace(b'"readings":6', b'"readings":7'))
    assert not homes.is_sound()
    homes.sql("UPDATE erasures SET text = $1", text)
    homes.sql("DELETE FROM readings WHERE time_us = $1", day(150))
    assert not homes.is_sound()


def test_only_the_concentrator_can_sign_for_retention(on_sqlite):
    homes = on_sqlite
    send_on(homes, 150)
    homes.sql("UPDATE deliveries SET stored_us = $1 WHERE id < 5", day(0))
    homes.site.identity(CONCENTRATOR).write_bytes(homes.site.identity("h1").read_bytes())
    retention(homes, SetClock(150)).round()
    code, output = homes.attempt("verify")
    assert code == 1 and "not proven: 1 record(s) of erasures" in output


def test_what_the_head_end_lacks_stays(empty):
    async def confirm_one(store):
        await store.outbox.lead()
        await store.outbox.confirm(await store.outbox.begin(await store.outbox.newest(), 1))

    homes = empty
    send_on(homes, 0, 10, 150)
    homes.with_store(confirm_one)
    retention(homes, SetClock(150), head_end="https://localhost:1/").round()
    assert homes.times(OWN) == [day(10), day(150)]


def test_no_single_wrong_clock_deletes_anything(empty):
    homes = empty
    send_on(homes, 0)
    # The concentrator's clock was far behind when these came.
    deliver_on(homes, -5000, homes.batches([day(1)]))
    # And a meter's is far behind here.
    deliver_on(homes, 2, [homes.batch(OWN, [reading(OWN, day(-5000))])])
    clock = SetClock(3000)
    running = retention(homes, clock)
    running.round()
    assert len(homes.times(OWN)) == 3

    # Now all readers share the wrong clock, also across a restart.
    send_on(homes, 3000)
    clock.run_until(3001)
    running.round()
    running = retention(homes, clock)
    running.round()
    assert len(homes.times(OWN)) == 4
    # If it was right after all, retention catches up at twice the speed of time.
    clock.run_until(3001 + 48.75)
    running.round()
    assert homes.times(OWN) == [day(-5000), day(1), day(3000)]


def test_a_damaged_batch_is_counted_in_the_record(empty):
    homes = empty
    send_on(homes, 0, 150)
    homes.sql("UPDATE readings SET numbers = $1 WHERE time_us = $2", b"5", day(0))
    retention(homes, SetClock(150)).round()
    assert homes.verified()["erasures"][0]["unproven"] == 2


def test_readings_that_came_again_stay_provable_at_every_step(empty, monkeypatch):
    homes = empty
    monkeypatch.setattr(steps, "_STEP_READINGS", 1)
    monkeypatch.setattr(steps, "_DELIVERIES_AT_ONCE", 2)
    chance = random.Random(7)
    clock = SetClock(0)
    running = retention(homes, clock)
    named_until = {}
    for today in range(0, 400, 40):
        clock.run_until(today)
        resent = chance.sample(homes.times(OWN), min(2, len(named_until)))
        readings = [reading(OWN, at) for at in (*resent, day(today))]
        named_until |= {time_us: today for _, time_us, _ in readings}
        conflict = (OTHER_METER, day(0), body(chance.randrange(2)))
        deliver_on(homes, today, [homes.batch(OWN, readings), homes.batch(OTHER, [conflict])])
        deliver_on(homes, today, [homes.batch(OTHER, [reading(OTHER, day(today + 0.5))])])
        running.round()
        expected = sorted(at for at, last in named_until.items() if last >= today - KEPT_DAYS)
        assert homes.times(OWN) == expected
        assert homes.proven()[METER] == (len(expected), 0)
        assert homes.proven()[OTHER_METER][1] == 0
    clock.run_until(600)
    send_on(homes, 600)
    running.round()
    assert homes.times(OWN) == homes.times(OTHER) == [day(600)]
    assert homes.sql("SELECT count(*) FROM repeats") == [(0,)]
    assert homes.sql("SELECT count(*) FROM variants") == [(0,)]


def test_it_must_outlast_the_journals(make_rig):
    site = make_rig().site
    assert site.config.concentrator.retention_days is None
    with pytest.raises(InputError, match="a journal would send deleted readings again"):
        edited(site.config_file.read_text(), {"concentrator": {"retention_days": 60}})
