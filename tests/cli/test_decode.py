import json
from decimal import Decimal

import pytest
from click.testing import CliRunner

from meter_emulator.encoders.p1 import telegram
from tests.formats.samples import SAMPLES
from tests.formats.telegrams import without_prefix
from tests.support import real_data, vsmgw
from vsmgw.cli.decode import command

GOOD = telegram(
    [
        "0-0:1.0.0(250114081500W)",
        "0-0:96.1.1(4530303030303031)",
        "1-0:1.8.1(000512.250*kWh)",
        "0-1:24.2.1(999999999999S)(00000.000)",
    ]
)
BAD = GOOD.replace(b"512", b"513")


def decoded(path):
    """In this process, because a start for each capture would take long."""
    result = CliRunner().invoke(command, [str(path), "--json"])
    readings = [json.loads(line) for line in result.stdout.splitlines()]
    assert (result.exit_code == 0) == bool(readings), result.exception
    return readings


def test_readings_go_to_stdout_and_problems_to_stderr(tmp_path):
    path = tmp_path / "capture"
    path.write_bytes(GOOD + BAD + GOOD)
    done = vsmgw("decode", path, "--json", "--tz", "Europe/Helsinki")
    assert [json.loads(line) for line in done.stdout.splitlines()] == 2 * [
        {
            "time": "2025-01-14T06:15:00Z",
            "status": "ok",
            "serial": "E0000001",
            "values": {"1-0:1.8.1": {"value": "512250", "unit": "Wh"}},
        }
    ]
    assert done.stderr.splitlines() == [
        "skipped: a P1 telegram has a wrong checksum",
        "warning: reading 1: 0-1:24.2.1 is left out: '999999999999S' is not a time",
    ]


def test_a_table_from_standard_input():
    table = CliRunner().invoke(command, ["-"], input=GOOD).stdout
    assert " ".join(table.split()) == "2025-01-14T07:15:00Z serial E0000001 1-0:1.8.1 512250 Wh"


def test_a_capture_without_a_valid_telegram_fails():
    done = vsmgw("decode", "-", input=BAD.decode(), code=1)
    assert done.stdout == ""
    assert "looks like P1, but holds no valid telegram" in done.stderr


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (None, [], "No such file"),
        (b"", [], "it is empty"),
        (b"time,energy\n1,2\n", [], "known format"),
        (GOOD, ["--tz", "Europe"], "not a time zone"),
        (GOOD, ["--aes-key", "0011"], "--aes-key (or VSMGW_AES_KEY): a key has 32 hex digits"),
    ],
    ids=["missing", "empty", "other format", "zone", "key"],
)
def test_bad_input_is_one_line(tmp_path, content, options, cause):
    path = tmp_path / "capture"
    if content is not None:
        path.write_bytes(content)
    done = vsmgw("decode", path, *options, code=2)
    assert [cause in line for line in done.stderr.splitlines()] == [True]


def test_help_has_an_example():
    assert "vsmgw decode meter.bin" in CliRunner().invoke(command, ["--help"]).stdout


@pytest.mark.parametrize("name", SAMPLES)
def test_our_own_samples(tmp_path, name):
    sample = SAMPLES[name]
    (tmp_path / name).write_bytes(sample.data)
    sample.check(decoded(tmp_path / name))


@pytest.mark.parametrize("kind", ["sml", "p1"])
def test_real_meters(kind):
    folder = real_data(kind)
    cases = json.loads((folder / "expected.json").read_text())
    assert set(cases) == {path.name for path in folder.iterdir() if path.suffix in (".bin", ".txt")}
    for name, case in cases.items():
        readings = decoded(folder / name)
        assert len(readings) == case["frames"], name
        for code, item in case["values"].items():
            found = readings[0]["values"][code]
            assert (Decimal(found["value"]), found["unit"]) == without_prefix(item), (name, code)
        if "din_43863_5_id" in case:
            assert readings[0]["serial"] == case["din_43863_5_id"], name


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sml-kermit-bare-time.bin", [(None, ["1234567.8", "-46"])]),
        ("p1-gas-without-date.txt", [("2025-01-14T07:15:00Z", ["512250"])]),
        (
            "p1-autumn-repeated-hour.txt",
            [("2025-10-26T00:30:00Z", ["700000"]), ("2025-10-26T01:30:00Z", ["700400"])],
        ),
    ],
)
def test_telegrams_that_broke_other_readers(name, expected):
    assert [
        (reading["time"], [item["value"] for item in reading["values"].values()])
        for reading in decoded(real_data("reported") / name)
    ] == expected


def test_reported_telegrams_give_their_right_values(monkeypatch):
    folder = real_data("reported")
    monkeypatch.chdir(folder)
    cases = json.loads((folder / "expected.json").read_text())
    for name, case in cases.items():
        verb, *args = case["args"]
        if verb != "decode":
            continue
        if "without-unit" in name:
            args += ["--energy-unit", "kWh"]
        result = CliRunner().invoke(command, args)
        readings = [json.loads(line) for line in result.stdout.splitlines()]
        assert len(readings) == len(case["right"]["readings"]), name
        assert "skipped" not in result.stderr, name
        for reading, right in zip(readings, case["right"]["readings"], strict=True):
            values = reading["values"]
            assert reading["time"] == right["time"], name
            assert {code: item["value"] for code, item in values.items()} == right["values"], name
            for code, time in right.get("value_times", {}).items():
                assert values[code]["time"] == time, name


def test_a_clock_that_was_never_set_gives_no_time():
    data = telegram(["0-0:1.0.0(000101010000W)", "1-0:1.8.0(5*Wh)"])
    result = CliRunner().invoke(command, ["-", "--json"], input=data)
    assert json.loads(result.stdout)["time"] is None
    assert "clock has not been set" in result.stderr


def test_an_early_time_in_json_is_kept():
    data = b'{"time": "2000-01-01T10:00:00Z", "values": {"1-0:1.8.0": 1}}'
    result = CliRunner().invoke(command, ["-", "--json"], input=data)
    assert json.loads(result.stdout)["time"] == "2000-01-01T10:00:00Z"


def test_a_repeated_problem_is_shown_once_and_counted():
    result = CliRunner().invoke(command, ["-"], input=GOOD + BAD * 1000)
    assert [line for line in result.stderr.splitlines() if line.startswith("skipped")] == [
        "skipped: a P1 telegram has a wrong checksum",
        "skipped 1000 times in all: a P1 telegram has a wrong checksum",
    ]


def test_energy_without_a_unit_names_the_option():
    data = telegram(["1-0:1.8.0(4.5)"])
    assert "--energy-unit" in CliRunner().invoke(command, ["-"], input=data).stderr
    result = CliRunner().invoke(command, ["-", "--energy-unit", "kwh"], input=data)
    assert result.stdout.split()[-2:] == ["4500", "Wh"]
