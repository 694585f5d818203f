"""The files that a clerk gets, and what the command refuses."""

import csv
import io
import os
import pty
import subprocess
from datetime import datetime
from decimal import Decimal

import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from tests.consumption.helpers import IMPORT, Flat, at, reading, steady
from tests.gateway.helpers import run
from tests.support import VSMGW
from vsmgw.cli import cli
from vsmgw.consumption import workbook
from vsmgw.errors import InputError
from vsmgw.site.setup import create_site

CONTRACT = ["gateway", "meter", "obis", "from", "to", "value", "unit", "quality"]
LABEL = '=HYPERLINK("x"), <b>Müller & Söhne</b>;+1 _x0041_'
DAYS = ("2026-10-25", "2026-10-27")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return create_site(tmp_path_factory.mktemp("output") / "site", 1)


@pytest.fixture(scope="module")
def flat(site):
    return Flat(site, steady("2026-10-25", "2026-10-26"), label=LABEL)


def refusal(*arguments):
    with pytest.raises(InputError) as caught:
        CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)
    return str(caught.value)


def test_csv_has_the_contracts_columns_first_and_a_label_stays_text(flat):
    heading, first, second = csv.reader(io.StringIO(run(*flat.arguments(*DAYS))))
    assert heading[:8] == CONTRACT
    assert first[:8] == [
        *(flat.gateway, flat.meter, IMPORT, "2026-10-24T22:00:00Z", "2026-10-25T23:00:00Z"),
        *("10000.0", "Wh", "measured"),
    ]
    assert second[5:8] == ["", "Wh", "missing"]
    assert first[heading.index("label")] == "'" + LABEL.replace(";+", ";'+")


def test_pandas_reads_the_times_across_a_clock_change(flat):
    text = run(*flat.arguments(*DAYS, "15m"))
    frame = pd.read_csv(io.StringIO(text), parse_dates=["from", "to", "local_from"])
    assert set(frame["to"] - frame["from"]) == {pd.Timedelta(minutes=15)}
    assert frame["local_from"].dt.hour.value_counts()[2] == 8 + 4
    assert frame["value"].sum() == 10_000


def test_excel_in_german_gets_semicolons_commas_and_kwh(flat):
    text = run(*flat.arguments(*DAYS), "--decimal-comma", "--kwh")
    assert text.startswith("\ufeffgateway;meter;")
    assert ";10,0000;kWh;measured;" in text


def test_a_workbook_has_numbers_dates_and_text(flat, tmp_path):
    run(*flat.arguments(*DAYS), "--out", tmp_path / "october.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "october.xlsx").active
    heading, *rows = sheet.iter_rows()
    first, second = ({h.value: cell for h, cell in zip(heading, row, strict=True)} for row in rows)
    assert [cell.value for cell in heading[:8]] == CONTRACT
    assert (first["value"].value, second["value"].value) == (10_000, None)
    assert first["local_to"].value == datetime(2026, 10, 26)
    assert first["label"].data_type == "s"
    # openpyxl leaves the format's own escapes in an inline string as they are.
    assert openpyxl.utils.escape.unescape(first["label"].value) == LABEL
    assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("C2", "A1:T3")


def test_a_number_that_a_spreadsheet_would_round_is_text(site, tmp_path):
    counts = {
        "2026-01-10": "5",
        "2026-01-11": "1005.000000000000001",
        "2026-01-12": "1006.250000000000001",
    }
    flat = Flat(site, [reading(at(day), {IMPORT: count}) for day, count in counts.items()])
    run(*flat.arguments("2026-01-10", "2026-01-12"), "--out", tmp_path / "out.xlsx")
    _, *values = openpyxl.load_workbook(tmp_path / "out.xlsx").active["F"]
    assert [cell.value for cell in values] == ["1000.000000000000001", Decimal("1.25")]


def test_a_workbook_goes_into_a_pipe_but_not_to_a_terminal(flat):
    command = [*VSMGW, *flat.arguments(*DAYS), "--format", "xlsx"]
    piped = subprocess.run(command, capture_output=True, check=True)
    assert openpyxl.load_workbook(io.BytesIO(piped.stdout)).active.max_row == 3
    assert piped.stderr == b"Rows: 1 measured, 1 missing.\n"
    ours, theirs = pty.openpty()
    try:
        done = subprocess.run(command, stdout=theirs, stderr=subprocess.PIPE, text=True)
    finally:
        os.close(ours)
        os.close(theirs)
    assert done.returncode == 2
    assert "not for a terminal" in done.stderr


@pytest.mark.parametrize("filters", [(), ("--obis", IMPORT)])
def test_too_many_rows_for_a_sheet_leave_the_old_file(flat, tmp_path, monkeypatch, filters):
    out = tmp_path / "out.xlsx"
    out.write_bytes(b"last month")
    monkeypatch.setattr(workbook, "MAX_ROWS", 48)
    assert "holds 48 rows" in refusal(*flat.arguments(*DAYS, "hour"), "--out", out, *filters)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"last month"]


def test_filters_choose_gateways_and_media(site, flat):
    def meters(*filters):
        text = run("consumption", site.root, "--from", DAYS[0], "--to", DAYS[1], *filters)
        return {row["meter"] for row in csv.DictReader(io.StringIO(text))}

    assert meters() == set(site.registry().meters)
    assert meters("--gateway", flat.gateway, "--medium", "electricity") == {flat.meter}
    assert meters("--medium", "gas") == set()


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (("--to", "2026-10-25"), "must be later"),
        (("--to", "10/25/2026"), "is not a time like"),
        (("--to", "2026-10-25T02:30"), "the clocks change"),
        (("--meter", "nobody"), "no meter 'nobody'"),
        (("--gateway", "nowhere"), "no gateway 'nowhere'"),
        (("--format", "json", "--decimal-comma"), "needs --format csv"),
        (("--format", "csv", "--out", "october.xlsx"), "does not fit"),
        (("--out", "/nowhere/october.csv"), "no folder /nowhere"),
    ],
)
def test_bad_input_is_refused_with_its_cause(flat, more, cause):
    assert cause in refusal(*flat.arguments(*DAYS), *more)
