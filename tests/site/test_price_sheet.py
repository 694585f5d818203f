"""Files of prices, in the layouts of exchanges and spreadsheet programs."""

from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.errors import InputError
from vsmgw.metering import periods
from vsmgw.metering.periods import HOUR_US, QUARTER_US
from vsmgw.metering.times import parse_time, to_datetime
from vsmgw.site import price_sheet, prices

ZONE = ZoneInfo("Europe/Berlin")
START_US = parse_time("2027-01-13T23:00Z")
HEAD = "time;price (EUR/MWh)\n"
TWO_HOURS = dict(
    zip(
        range(START_US, START_US + 2 * HOUR_US, QUARTER_US),
        [Decimal("0.08125")] * 4 + [Decimal("-0.0005")] * 4,
        strict=True,
    )
)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("prices") / "prices.csv"

    def read(text, **options):
        path.write_text(text)
        return price_sheet.read(path, price_sheet.Options(ZONE, **options)).prices

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,price\n2027-01-13T23:00Z,0.08125\n2027-01-14T00:00Z,-5e-4", {"unit": "EUR/kWh"}),
        ("Start,EUR per MWh\n2027-01-13 18:00-05:00,81.25\n2027-01-14 01:00+0100,-.5", {}),
        (HEAD + "14.01.2027 01:00;\N{MINUS SIGN}0,50 €\n14.01.27;81,25 €", {}),
        (HEAD + "1/14/2027 12:00 AM;81.25000000000001\n1/14/2027 1:00 AM;-0.5", {}),
        ("time (UTC);ct/kWh\n13/01/2027 23:00;8,125\n14/01/2027 0:00;-0,05", {}),
        (HEAD + "2027-01-14 01:00;81.25\n2027-01-14 02:00;-0.5", {"zone": ZoneInfo("EET")}),
        (
            '"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"\n'
            '"14.01.2027 00:00 - 14.01.2027 01:00","81.25","EUR"\n'
            '"14.01.2027 01:00 - 14.01.2027 02:00","-0.5","EUR"\n'
            '"14.01.2027 02:00 - 14.01.2027 03:00","n/e",""\n',
            {},
        ),
        (
            "Datum von;Datum bis;Deutschland/Luxemburg [€/MWh] Original;Belgien [€/MWh] Original\n"
            "14.01.2027 00:00;14.01.2027 01:00;81,25;1.001,00\n"
            "14.01.2027 01:00;14.01.2027 02:00;-0,50;-\n",
            {"column": "deutschland"},
        ),
        (
            "Datum;von;Zeitzone von;bis;Zeitzone bis;Spotmarktpreis in ct/kWh\n"
            "13.01.2027;23:00;UTC;00:00;UTC;8,125\n14.01.2027;00:00;UTC;01:00;UTC;-0,050\n",
            {},
        ),
        ("Tag;Zeit;Preis ct/kWh\n14.1.2027;0:00-1:00;8,125\n14.1.2027;1:00-2:00;-0,05", {}),
    ],
)
def test_each_layout_gives_the_same_prices(read, text, options):
    assert read(text, **options) == TWO_HOURS


def test_a_workbook_has_typed_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Datum", "Uhrzeit", "Preis (€/MWh)"])
    for hour, price in enumerate((81.25, -0.5)):
        book.active.append([date(2027, 1, 14), datetime.min.replace(hour=hour).time(), price])
    book.save(tmp_path / "prices.xlsx")
    assert price_sheet.read(tmp_path / "prices.xlsx", price_sheet.Options(ZONE)).prices == TWO_HOURS


@given(
    st.sampled_from([date(2026, 3, 29), date(2026, 10, 25), date(2026, 6, 13)]),
    st.sampled_from([QUARTER_US, 2 * QUARTER_US, HOUR_US]),
    st.sampled_from(
        ["%d.%m.%Y %H:%M", "%Y-%m-%dT%H:%M%z", "%m/%d/%Y %I:%M %p", "%d/%m/%Y %R (%Z)"]
    ),
    st.booleans(),
    st.booleans(),
)
def test_days_on_which_the_clocks_change(read, day, length_us, spelling, has_ends, is_falling):
    start_us, end_us = periods.around(periods.midnight(day, ZONE), "day", ZONE)

    def written(time_us):
        return to_datetime(time_us).astimezone(ZONE).strftime(spelling)

    rows = [
        f"{written(at)}{f' - {written(at + length_us)}' if has_ends else ''};{index}"
        for index, at in enumerate(range(start_us, end_us, length_us))
    ]
    assert read(HEAD + "\n".join(rows[::-1] if is_falling else rows)) == {
        at: Decimal((at - start_us) // length_us) / 1000
        for at in range(start_us, end_us, QUARTER_US)
    }


def test_a_gap_stays_one_and_each_day_has_its_own_rhythm(read):
    times = ("13 21:00", "13 22:00", "14 00:00", "14 00:15", "14 01:00")
    found = read(HEAD + "\n".join(f"2027-01-{time};1" for time in times))
    assert [(at - START_US) // QUARTER_US for at in found] == [*range(-12, -4), 0, 1, 4]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n1,2", "must name a column time"),
        ("time,price\n2027-01-14 00:00,1", "give --unit"),
        ("time,øre/kWh\n2027-01-14 00:00,1", "--currency"),
        ("time,DE price,FR price\n2027-01-14 00:00,1,2", "--column"),
        ("time,ct/kWh\n2027-01-14 00:00,8,1", "row 2 has more cells"),
        ("time,EUR/kWh\n2027-01-14 00:00,81.2\n2027-01-14 01:00,1", "unit must be wrong"),
        ("time,EUR/MWh,currency\n2027-01-14 00:00,1,PLN", "is in PLN"),
        (HEAD, "no row has a price"),
        (HEAD + "2027-01-14 00:00;1", "give --every"),
        (HEAD + "2027-01-14;1\n2027-01-15;1", "give --every"),
        (HEAD + "2027-01-14 00:10;1", "row 2: .* not on a quarter-hour"),
        (HEAD + "2027-02-30 00:00;1", "row 2: .* not a time"),
        (HEAD + "2027-01-14 23:00;1\n2027-01-14 24:00;1", "24:00 is an end"),
        (HEAD + "03/04/2027 00:00;1", "--day-first"),
        (HEAD + "2027-01-14 00:00;1.234\n2027-01-14 01:00;7", "--decimal-comma"),
        (HEAD + "2027-01-14 00:00;1.2\n2027-01-14 01:00;1,2", "row 3 a decimal comma"),
        (HEAD + "2027-01-14 00:00;1\n2027-01-14 01:00;=1+1", "row 3: .* not a price"),
        (HEAD + "2027-01-14 00:00;1\n2027-01-14 00:00;2\n2027-01-14 01:00;1", "another price"),
        (HEAD + "2026-10-25 01:00;1\n2026-10-25 02:00;1\n2026-10-25 03:00;1", "comes twice"),
        (HEAD + "2026-03-29 01:00;1\n2026-03-29 02:00;1\n2026-03-29 03:00;1", "clocks skip"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused(read, text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_only_a_correction_changes_a_price_of_the_past():
    now_us = START_US + HOUR_US - 1
    series = prices.merged(None, prices.Addition("EUR", TWO_HOURS), now_us).series
    again = prices.merged(series, prices.Addition("EUR", TWO_HOURS), now_us)
    assert again == (series, 0, 0)
    later = {START_US + HOUR_US: Decimal(1)}
    assert prices.merged(series, prices.Addition("EUR", later), now_us).changed == 1
    with pytest.raises(InputError, match="add --correct"):
        prices.merged(series, prices.Addition("EUR", later), now_us + 1)
    corrected = prices.merged(series, prices.Addition("EUR", later, corrects=True), now_us + 1)
    assert dict(corrected.series.prices()) == TWO_HOURS | later
    with pytest.raises(InputError, match="is in EUR"):
        prices.merged(series, prices.Addition("NOK", later), now_us)


@pytest.mark.parametrize("heading", ["price_per_kwh", "Preis_pro_kWh"])
def test_per_in_a_heading_is_no_currency(read, heading):
    text = f"time,{heading}\n2027-01-13T23:00Z,0.08125\n2027-01-14T00:00Z,-0.0005"
    with pytest.raises(InputError, match="has no unit"):
        read(text)
    assert read(text, unit="EUR/kWh") == TWO_HOURS
