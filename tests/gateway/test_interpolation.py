"""Meters that miss the quarter-hours: the alarm, and profiles that interpolate."""

import json
import random
from datetime import timedelta
from decimal import Decimal
from itertools import pairwise

import pytest

from tests.api import conforms
from tests.gateway.fakes import DAY, GATEWAY, OTHER_GATEWAY
from tests.gateway.helpers import ENERGY
from tests.gateway.profile_helpers import NIGHT, profile, quarters
from vsmgw.gateway.lmn.meter_states import MeterStates
from vsmgw.gateway.lmn.recorder import Recorder
from vsmgw.metering.interpolation import Sample, value_at
from vsmgw.metering.periods import HOUR_US, MINUTE_US, QUARTER_US, SECOND_US
from vsmgw.metering.punctuality import Punctuality
from vsmgw.storage.journal import Commit

EARLIER = DAY - timedelta(days=4)
MIDNIGHT_US = quarters(EARLIER)[0]
STRICT = f'period = "day"\n{NIGHT}\n'
NEAR = "interpolate = true\n"


def samples(step_us, offset_us, hours=24):
    """A meter that counts 400 W, from an hour before the day until an hour after it."""
    times_us = range(
        MIDNIGHT_US - HOUR_US + offset_us, MIDNIGHT_US + (hours + 1) * HOUR_US, step_us
    )
    return [Sample(at, 5000 + Decimal((at - MIDNIGHT_US) // 9000) / 1000) for at in times_us]


async def send(host, sent, gateway=GATEWAY):
    """Through the real intake, as over a new connection."""
    if not hasattr(host, "meters"):
        host.meters = MeterStates(host.view, {}, host.clock)
    recorder = Recorder(host.view, host.sampled, host.meters.refusals, host.stats, host.clock)
    sender = host.meters.sender(*host.view.registry.meters_of(gateway))
    commit = Commit(host.clock.now_us())
    for time_us, value in sent:
        recorder.add_reading(sender, time_us, f"{ENERGY}=Wh|{value}".encode(), commit)
    await host.journal.append(commit)
    await host.clock.advance(2)


def parts(host, taf, gateway=GATEWAY):
    """Of the latest revision of each period, in order."""
    own = [each for each in host.results() if (each["taf"], each["gateway"]) == (taf, gateway)]
    latest = {each["from"]: each for each in own}
    return [conforms("Result", latest[start])["meters"][0] for start in sorted(latest)]


def counter(host):
    (part,) = parts(host, 2)
    return part["counters"][ENERGY]


def unpunctual(host):
    return host.meters.unpunctual_meters(host.wan.configs.of)


@pytest.mark.parametrize(("step_us", "offset_s"), [(MINUTE_US, 23), (HOUR_US, 45)])
async def test_a_strict_bill_is_empty_and_an_alarm_lasts_until_the_profile_interpolates(
    host, step_us, offset_s
):
    await send(host, samples(step_us, offset_s * SECOND_US))
    assert unpunctual(host) == []
    await host.configure(profile("strict", 2, EARLIER, 9, STRICT))
    assert parts(host, 2)[0]["counters"][ENERGY]["registers"]["0"] is None
    assert unpunctual(host) == ["m-00001"]
    host.results().clear()
    await host.configure(profile("curve", 7, EARLIER, more=NEAR))
    assert unpunctual(host) == []
    rows = parts(host, 7)[0]["readings"]
    assert {(row["status"], row["quality"]) for row in rows} == {("interpolated", "interpolated")}
    values = [round(Decimal(row["values"][ENERGY]["value"]), 2) for row in rows]
    assert values == list(range(5100, 14_601, 100))


async def test_a_profile_for_another_medium_raises_no_alarm(host):
    await send(host, samples(MINUTE_US, 23 * SECOND_US, hours=1))
    await host.configure(profile("gas", 1, EARLIER, 9, 'medium = "gas"'))
    assert unpunctual(host) == []


@pytest.mark.parametrize(
    ("step_s", "offset_s", "alarm_after_min"),
    [(60, 10, 45), (3600, 30, 120), (3600, 0, None), (600, 0, None), (1200, 0, None)]
    + [(15, offset_s, None) for offset_s in range(15)],
)
def test_only_a_meter_that_keeps_missing_is_at_fault(step_s, offset_s, alarm_after_min):
    record = Punctuality()
    raised_min = []
    for second in range(0, 6 * 3600, step_s):
        time_us = MIDNIGHT_US + (second + offset_s) * SECOND_US
        if record.note(time_us, b"1-0:1.8.0=Wh|1"):
            raised_min.append(second // 60)
        # Power between the counters is not held against it.
        assert not record.note(time_us + QUARTER_US + MINUTE_US, b"1-0:16.7.0=W|1")
    assert raised_min == ([] if alarm_after_min is None else [alarm_after_min])
    record.note(MIDNIGHT_US + 7 * HOUR_US, b"1-0:1.8.0=Wh|1")
    assert not record.keeps_missing


async def test_each_register_says_how_it_came_about(host):
    await host.configure(profile("p", 2, EARLIER, more=STRICT + NEAR))
    assert set(counter(host)["quality"].values()) == {"missing"}
    punctual = samples(QUARTER_US, 0)
    six = punctual.index((MIDNIGHT_US + 6 * HOUR_US, 7400))
    await send(host, punctual[: six - 3] + punctual[six + 3 :])
    assert counter(host)["registers"] == {"0": "9600", "1": "6100", "2": "2800", "63": "700"}
    assert counter(host)["quality"] == {
        "0": "measured",
        **dict.fromkeys(("1", "2", "63"), "incomplete"),
    }
    await send(host, [punctual[six - 2]])
    assert counter(host)["registers"] == {"0": "9600", "1": "6400", "2": "3200", "63": "0"}
    assert list(counter(host)["quality"].values())[:3] == ["measured", *["interpolated"] * 2]
    await send(host, [punctual[six]])
    assert set(counter(host)["quality"].values()) == {"measured"}


async def test_nothing_is_interpolated_across_a_break(host):
    await host.configure(profile("p", 2, EARLIER, more=STRICT + NEAR))
    noon_us = MIDNIGHT_US + 12 * HOUR_US
    sent = samples(5 * MINUTE_US, MINUTE_US)
    await send(host, [(at, wh + 900_000 if at > noon_us else wh) for at, wh in sent])
    assert counter(host)["quality"]["1"] == "incomplete"
    assert counter(host)["quality"]["2"] == "interpolated"
    assert Decimal(counter(host)["registers"]["1"]) < 6400


@pytest.mark.parametrize("seed", range(2))
async def test_values_are_those_of_all_readings_in_whatever_order_they_come(host, seed):
    rng = random.Random(seed)
    sent = [Sample(MIDNIGHT_US - 20 * SECOND_US, Decimal(5000))]
    while sent[-1].time_us < MIDNIGHT_US + 9 * HOUR_US:
        seconds = rng.choice([7, 61, 61, 200, 450, 1100, 2500])
        used = rng.randrange(seconds)
        sent.append(Sample(sent[-1].time_us + seconds * SECOND_US, sent[-1].value + used))
    expected = {}
    for quarter_us in quarters(EARLIER)[1:33]:
        nearest = min(sent, key=lambda each: abs(each.time_us - quarter_us))
        expected[quarter_us] = None
        for before, after in pairwise(sent):
            if before.time_us < quarter_us < after.time_us <= before.time_us + 30 * MINUTE_US:
                expected[quarter_us] = str(value_at(quarter_us, before, after))
        if abs(nearest.time_us - quarter_us) <= 9 * SECOND_US:
            expected[quarter_us] = str(nearest.value)

    life = f"since = {EARLIER}\nuntil = {EARLIER}T08:00:00"
    text = f'[[profile]]\nname = "p"\ntaf = 7\nperiod = "hour"\ninterpolate = "30m"\n{life}'
    # One has its readings before the profile. The other gets them one by one, and out of order.
    await send(host, sent, OTHER_GATEWAY)
    for gateway in (GATEWAY, OTHER_GATEWAY):
        await host.configure(text, gateway)
    for each in rng.sample(sent, len(sent)):
        await send(host, [each])
    for gateway in (GATEWAY, OTHER_GATEWAY):
        rows = [row for part in parts(host, 7, gateway) for row in part["readings"]]
        values = [row["values"].get(ENERGY, {}).get("value") for row in rows]
        assert values == list(expected.values()), json.dumps(rows)


async def test_a_strict_successor_does_not_bill_what_was_interpolated(host):
    head = f'[[profile]]\nname = "p"\ntaf = 2\nsince = {DAY}\n{STRICT}'
    midnight_us = quarters(DAY)[0]
    minutes = [0, *range(1, 12 * 60 + 10, 5)]
    await host.configure(head + NEAR)
    await host.configure(head)
    await host.clock.advance(3600)
    minutes += [12 * 60 + 15, 12 * 60 + 30]
    await send(host, [(midnight_us + minute * MINUTE_US, 1000 + minute) for minute in minutes])
    await host.configure("")
    await host.clock.advance(15)
    totals = [part["counters"][ENERGY]["registers"]["0"] for part in parts(host, 2)]
    assert totals == ["720", "15"]
