"""`vsmgw results`, and pandas on every kind of CSV, with results that a running site has made."""

import csv
import io
import json
from contextlib import closing
from datetime import timedelta

import pandas as pd
import pytest

from tests.gateway.helpers import ENERGY, figures, first_meter, request, run, send
from tests.gateway.profile_helpers import NIGHT, TODAY, profile, quarters, reading, steady
from tests.rig import Rig, eventually
from tests.support import vsmgw
from vsmgw.metering.times import format_time

DAY = TODAY - timedelta(days=4)
SECOND_DAY = DAY + timedelta(days=1)
QUARTERS = quarters(DAY)
PRICED = f"""period = "day"
meter = "m-00001"
{NIGHT}
currency = "EUR"
registers = [{{ number = 1, name = "=Day", price = 0.3 }}, {{ number = 2, price = 0.1 }}]
"""
PROFILES = profile("load", 7, DAY, 2, 'period = "day"') + profile("night", 2, DAY, 2, PRICED)


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def rig(request, tmp_path_factory):
    """The first meter has one day, of which one reading came late. The second sends 30 s late."""
    settings = {}
    if request.param == "postgresql":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    root = tmp_path_factory.mktemp("results") / "site"
    with closing(Rig(root, 1, 2, **settings)) as rig:
        rig.start("concentrator", "gateway")
        first, second = rig.info["gateways"][0]["meters"]
        history = steady(DAY)
        held_back = history.pop(50)
        send(rig, first, history)
        send(rig, second, [reading(QUARTERS[1] + 30_000_250, "=1+1", wh=7)])
        file = root.with_name("profiles.toml")
        file.write_text(PROFILES)
        run("admin", "configure", root, file)
        eventually(lambda: len(results(rig)) == 4)
        send(rig, first, [held_back])
        eventually(lambda: len(results(rig, "--all-revisions")) == 6)
        eventually(lambda: figures(rig)["backlog"] == 0)
        yield rig


def results(rig, *flags):
    return [json.loads(line) for line in run("results", rig.root, *flags).splitlines()]


def rows(rig, *flags):
    return list(csv.DictReader(io.StringIO(run("results", rig.root, "--format", "csv", *flags))))


def test_filters_go_by_local_days(rig):
    def chosen(*flags):
        return sorted((each["profile"], each["from"]) for each in results(rig, *flags))

    first_day = format_time(QUARTERS[0])
    second_day = format_time(QUARTERS[-1])
    assert chosen("--to", SECOND_DAY) == [("load", first_day), ("night", first_day)]
    assert chosen("--from", SECOND_DAY, "--taf", 2) == [("night", second_day)]
    assert chosen("--meter", "m-00002") == [("load", first_day), ("load", second_day)]
    assert chosen("--profile", "night", "--taf", 7) == []


def test_csv_has_a_row_for_each_register_and_unknown_is_not_zero(rig):
    found = rows(rig, "--profile", "night")
    totals = [(each["value"], each["status"]) for each in found if each["name"] == "total"]
    assert sorted(totals) == [("", "missing"), (str(100 * (len(QUARTERS) - 1)), "ok")]
    assert {each["register"] for each in found} == {"0", "1", "2", "63"}
    (day,) = [each for each in found if each["register"] == "1" and each["value"]]
    assert (day["name"], day["value"], day["price"]) == ("'=Day", "6400", "0.3")
    assert (day["cost"], day["cost_status"]) == ("1.92", "ok")
    assert {each["cost"] for each in found if each["status"] == "missing"} == {""}


def test_csv_has_a_row_for_each_quarter_hour_and_late_counters_only_if_asked(rig):
    span = ["--taf", 7, "--from", DAY, "--to", f"{DAY}T00:30"]
    assert [(each["meter"], each["value"], each["status"]) for each in rows(rig, *span)] == [
        ("m-00001", "5100", "ok"),
        ("m-00001", "5200", "ok"),
        ("m-00002", "", "missing"),
        ("m-00002", "", "missing"),
    ]
    late, missing = rows(rig, *span, "--meter", "m-00002", "--late")
    assert (late["value"], late["status"], late["serial"]) == ("7", "late", "'=1+1")
    assert (missing["obis"], missing["status"]) == (ENERGY, "missing")


def test_results_are_stored_packed_and_given_as_they_were_signed(rig):
    printed = run("results", rig.root, "--all-revisions")
    assert "quarter_hours" not in printed
    assert json.loads(run("verify", rig.root, "--json"))["results"] == {"proven": 6, "unproven": 0}
    _, page = request(rig, "concentrator_url", rig.info["headend"], "/api/results")
    assert ",".join(printed.splitlines()).encode() in page

    # The concentrator has left nothing to pack.
    assert run("store", "pack-results", rig.root).startswith("Packed 0 ")
    assert run("store", "pack-results", rig.root, "--undo").startswith("Unpacked 3 ")
    assert run("results", rig.root, "--all-revisions") == printed
    assert run("store", "pack-results", rig.root).startswith("Packed 3 ")
    assert run("results", rig.root, "--all-revisions") == printed


def test_pandas_reads_the_times_of_every_csv(rig):
    consumer = rig.info["gateways"][0]["consumer"]
    _, download = request(rig, "han_url", consumer, "/api/readings.csv")
    span = ["--from", DAY, "--to", SECOND_DAY]
    files = [
        (run("export", rig.root, "--format", "csv"), ["time", "value_time"]),
        (run("consumption", rig.root, *span, "--by", "hour", "--format", "csv"), ["from", "to"]),
        (download.decode(), ["time", "value_time"]),
        (run("results", rig.root, "--format=csv", "--late"), ["from", "to", "time", "value_time"]),
        (
            run("meter", "list", rig.root, "--format", "csv"),
            ["last_heard", "reading_time", "certificate_ends", "expires"],
        ),
    ]
    for text, columns in files:
        frame = pd.read_csv(io.StringIO(text), parse_dates=columns)
        for column in columns:
            assert pd.api.types.is_datetime64_any_dtype(frame[column]), (column, text[:200])
        time_us = QUARTERS[0] if columns == ["from", "to"] else QUARTERS[1] + 30_000_250
        exact = pd.Timestamp(time_us, unit="us", tz="UTC")
        assert any(exact in set(frame[column]) for column in columns)


def test_an_export_of_whole_seconds_has_no_fractions(rig):
    text = run("export", rig.root, "--format", "csv", "--meter", first_meter(rig)["id"])
    assert text.splitlines()[1].split(",")[2] == format_time(QUARTERS[0])


@pytest.mark.parametrize("rig", ["sqlite"], indirect=True)
@pytest.mark.parametrize(
    "flags", [["--meter", "x"], ["--from", "soon"], ["--from", DAY, "--to", DAY], ["--late"]]
)
def test_bad_options_are_refused(rig, flags):
    assert not vsmgw("results", rig.root, *flags, code=2).stdout
