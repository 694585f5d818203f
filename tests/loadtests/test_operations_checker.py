"""The operations campaign's checkers, with faults planted in sound results."""

from datetime import date
from decimal import Decimal
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from loadtests.load.checker import Verdict
from loadtests.operations.bills import for_the_future, grade_bills
from loadtests.operations.readings import SentReadings
from loadtests.operations.tariff import PROFILES, Tariff
from loadtests.operations.truth import Truth
from meter_emulator.mess import Character, MessyMeter
from meter_emulator.mess.incidents import COUNTERS, ExportReset, Silence
from meter_emulator.model import Household
from meter_emulator.sources import MessySource
from meter_emulator.transmitter import Transmitter
from vsmgw.formats.format import MeterContext
from vsmgw.metering.periods import QUARTER_US
from vsmgw.metering.reading import to_json
from vsmgw.metering.series import IMPORTED
from vsmgw.metering.times import format_time

BERLIN = ZoneInfo("Europe/Berlin")
METER = MeterContext(zone=BERLIN)
# Sunday, when the clocks go forward, and the Monday that ends the month.
TARIFF = Tariff(date(2025, 3, 30), 2, BERLIN)
SUNDAY, MONDAY = TARIFF.periods_of(PROFILES[0])
MIDNIGHT_US = MONDAY.start_us
NOON_US = MIDNIGHT_US + 48 * QUARTER_US


def make_meter(**traits):
    household = Household(1, "m", BERLIN)
    return MessyMeter(household, Character(**traits), SUNDAY.start_us, with_gas=False)


class Books:
    """One household's right results, to plant faults in."""

    def __init__(self, **traits):
        self.truth = Truth("gw", "m", make_meter(**traits), TARIFF.span)
        self.results = [
            self._result(profile, period)
            for profile in PROFILES
            for period in TARIFF.periods_of(profile)
        ]

    def _result(self, profile, period):
        if profile.taf == 2:
            part = {"counters": {code: self._counter(code, period) for code in COUNTERS}}
        else:
            quarters = range(period.start_us + QUARTER_US, period.end_us + 1, QUARTER_US)
            part = {
                "readings": list(map(self._row, quarters[-1:] if profile.taf == 1 else quarters))
            }
        times = {"from": format_time(period.start_us), "to": format_time(period.end_us)}
        return {"profile": profile.name, "revision": 1, **times, "meters": [{"meter": "m", **part}]}

    def _counter(self, code, period):
        total = self.truth.used_wh(code, *period)
        day = Decimal(0)
        if period.end_us == MONDAY.end_us:
            six_us = MIDNIGHT_US + 24 * QUARTER_US
            day = self.truth.used_wh(code, six_us, six_us + 64 * QUARTER_US)
        registers = {"0": str(total), "1": str(day), "2": str(total - day), "63": "0"}
        return {"registers": registers, "gaps": []}

    def _row(self, time_us):
        values = {code: {"value": str(self.truth.shown_wh(code, time_us))} for code in COUNTERS}
        return {"time": format_time(time_us), "status": "ok", "values": values}

    def result(self, profile, period=MONDAY):
        key = (profile, format_time(period.end_us))
        return next(each for each in self.results if (each["profile"], each["to"]) == key)

    def counter(self, period=MONDAY, profile="taf2-day"):
        return self.result(profile, period)["meters"][0]["counters"][IMPORTED]

    def row(self, profile="taf7"):
        return self.result(profile)["meters"][0]["readings"][-1]

    def add(self, wh, *names, **where):
        registers = self.counter(**where)["registers"]
        for name in names:
            registers[name] = str(Decimal(registers[name]) + Decimal(wh))

    def gap(self, from_us, to_us, register, period=MONDAY):
        gap = {"from": format_time(from_us), "to": format_time(to_us), "register": register}
        self.counter(period)["gaps"].append(gap)
        return self.truth.used_wh(IMPORTED, from_us, to_us)

    def incident(self, time_us, kind=Silence):
        self.truth.incidents.append(kind(time_us, SimpleNamespace(randint=min)))

    def graded(self, grade):
        bills = grade_bills(self.results, [self.truth], TARIFF)
        return [bill for bill in bills if bill.grade == grade]

    def fault(self):
        [bill] = self.graded("wrong")
        return bill.why


@pytest.fixture
def books():
    return Books()


def test_right_bills_are_right(books):
    assert len(books.graded("right")) == 2 * len(books.results) == 12


@pytest.mark.parametrize("profile", ["taf2-day", "taf2-month"])
@pytest.mark.parametrize("wh", ["0.1", "-0.1"])
def test_a_tenth_of_a_watt_hour_is_wrong(books, profile, wh):
    books.add(wh, "0", "1", profile=profile)
    assert "register 1 bills" in books.fault()


def test_energy_in_the_wrong_register(books):
    books.add(1, "63")
    books.add(-1, "2")
    assert "register 2 bills" in books.fault()


def test_a_total_that_is_not_the_sum(books):
    books.add(1, "0")
    assert "not the sum" in books.fault()


def test_only_the_latest_revision_counts(books):
    right = Books().result("taf2-day")
    books.add(1, "0", "1")
    books.results.insert(0, right | {"revision": 2})
    assert not books.graded("wrong")
    books.results[-1:] = []
    assert {bill.why for bill in books.graded("wrong")} == {"there is no such result"}


def test_a_mark_needs_an_incident_of_that_counter(books):
    books.add(-books.gap(NOON_US, NOON_US + QUARTER_US, None), "0", "1")
    assert "when the meter was sound" in books.fault()
    books.incident(NOON_US, ExportReset)
    assert "when the meter was sound" in books.fault()
    books.incident(NOON_US)
    assert not books.graded("wrong") and len(books.graded("marked")) == 1


@pytest.mark.parametrize(("register", "wh"), [(1, 1), (None, 0), (None, -10_000)])
def test_a_mark_excuses_no_wrong_energy(books, register, wh):
    books.incident(NOON_US)
    books.gap(NOON_US, NOON_US + 2 * QUARTER_US, register)
    books.add(wh, "0", "1")
    assert "register 1 bills" in books.fault()


def test_a_gap_over_midnight_is_billed_once(books):
    from_us = MIDNIGHT_US - QUARTER_US
    books.incident(MIDNIGHT_US)
    books.gap(from_us, MIDNIGHT_US + QUARTER_US, 2)
    carried = books.truth.used_wh(IMPORTED, from_us, MIDNIGHT_US)
    books.add(carried, "0", "2")
    assert "an earlier bill has the energy" in books.fault()
    books.add(-books.gap(from_us, MIDNIGHT_US, None, SUNDAY), "0", "2", period=SUNDAY)
    assert not books.graded("wrong") and len(books.graded("marked")) == 2


def test_unknown_is_not_zero():
    books = Books(sends=False)
    books.gap(*MONDAY, None)
    books.counter()["registers"] = dict.fromkeys(("0", "1", "2", "63"), "0")
    assert "knows no energy" in books.fault()
    books.counter()["registers"] = dict.fromkeys(("0", "1", "2", "63"))
    assert not books.graded("wrong")


@pytest.mark.parametrize("profile", ["taf7", "taf1"])
def test_a_row_is_true_or_marked(books, profile):
    books.row(profile)["values"][IMPORTED]["value"] = "123"
    books.incident(MONDAY.end_us)
    assert "it has 123 Wh" in books.fault()
    books.row(profile)["status"] = "missing"
    assert not books.graded("wrong")
    books.truth.incidents.clear()
    assert len(books.graded("wrong")) == 2


def test_results_for_the_future(books):
    assert not for_the_future(books.results, MONDAY.end_us)
    assert len(for_the_future(books.results, MONDAY.end_us - 1)) == 4


class Sending:
    """An untimed meter's three acknowledged readings, and their rows in an export."""

    def __init__(self, format_name):
        source = MessySource(make_meter(has_clock=False), Transmitter(format_name, METER))
        self.entry = SimpleNamespace(meter="m", context=METER)
        self.sent = SentReadings({"m": source})
        self.messages = [source.messages(0, NOON_US + n * QUARTER_US)[0] for n in range(3)]
        for message in self.messages:
            self.sent.sent(self.entry, message, again=False)
        self.sent.acknowledged(self.entry, self.messages)
        self.rows = [{"meter": "m", **to_json(each.readings(METER)[0])} for each in self.messages]


def test_readings_count_by_what_was_sent():
    sending = Sending("sml")
    check = sending.sent.check
    rows = sending.rows
    assert check(rows) == Verdict(3, 3, 3)
    assert check(rows[1:]) == Verdict(3, 3, 2, lost=1)
    assert check(rows[1:], conflicts=rows[:1]) == Verdict(3, 3, 2, altered=1)
    assert check([*rows, rows[0] | {"time": "later"}]) == Verdict(3, 3, 3, duplicated=1)
    assert check([*rows, rows[0] | {"meter": "other"}]) == Verdict(3, 3, 3, unexpected=1)


@pytest.mark.parametrize(("format_name", "duplicated"), [("sml", 1), ("p1", 0)])
def test_a_resend_may_double_only_where_nothing_tells_it(format_name, duplicated):
    sending = Sending(format_name)
    sending.sent.sent(sending.entry, sending.messages[0], again=True)
    assert sending.sent.check([*sending.rows, sending.rows[0]]).duplicated == duplicated


def test_only_the_last_readings_flags_count():
    sending = Sending("sml")
    sending.rows[0]["status"] = "clock_ahead"
    assert not sending.sent.last_flags("m", sending.rows)
    sending.rows[-1]["status"] = "counter_jumped"
    assert sending.sent.last_flags("m", sending.rows) == {"counter_jumped"}
