from datetime import UTC, datetime, timedelta

import msgspec
import pytest

from vsmgw import failurelog
from vsmgw.analysis import load
from vsmgw.errors import InputError
from vsmgw.failurelog import Exposure, Failure, Fault
from vsmgw.fleet.local import log_files

NOW = datetime(2026, 1, 14, tzinfo=UTC)
COMMON = {"site": "s", "component": "gateway", "host": "h1", "version": "1", "start": NOW}
EXPOSURE = Exposure(**COMMON, end=NOW)
FAILURE = Failure(
    **COMMON, id="1", kind="slow", injected=True, gateways=12, detected=NOW, detail='ä"\1'
)


def test_the_latest_state_of_each_failure_stands_in_its_first_place(tmp_path):
    ended = msgspec.structs.replace(FAILURE, recovered=NOW)
    fault = Fault(**COMMON, id="1", kind="kill")
    for record in (FAILURE, fault, EXPOSURE, EXPOSURE, ended):
        failurelog.append(tmp_path / "log", record)
    assert failurelog.read(tmp_path / "log") == [ended, fault, EXPOSURE, EXPOSURE]


def test_a_line_torn_anywhere_costs_only_itself(tmp_path):
    line = msgspec.json.encode(FAILURE)
    path = tmp_path / "log"
    path.write_bytes(b"\n".join(line[:size] for size in range(1, len(line))))
    failurelog.append(path, EXPOSURE)
    warnings = []
    assert failurelog.read(path, warnings.append) == [EXPOSURE]
    assert len(warnings) == len(line) - 1


LINE = msgspec.json.encode(EXPOSURE)


@pytest.mark.parametrize(
    ("damaged", "whole_records", "said"),
    [
        (bytes(300), 0, "300 NUL bytes"),
        (bytes(300) + LINE, 1, "300 NUL bytes"),
        (LINE + bytes(300), 1, "300 NUL bytes"),
        (LINE[:40] + bytes(4096) + LINE, 1, "4,096 NUL bytes"),
        (LINE[:40] + bytes(4096) + LINE[90:], 0, "4,096 NUL bytes"),
        (LINE[:40] + LINE, 1, "cut short"),
    ],
    ids=["alone", "before", "after", "after a torn line", "a hole", "glued to a torn line"],
)
def test_what_a_power_loss_leaves_costs_no_whole_record(tmp_path, damaged, whole_records, said):
    path = tmp_path / "log"
    path.write_bytes(LINE + b"\n" + damaged)
    failurelog.append(path, FAILURE)
    warnings = []
    assert failurelog.read(path, warnings.append) == [EXPOSURE] * (1 + whole_records) + [FAILURE]
    (warning,) = warnings
    assert f"line 2: {said}" in warning


def test_fit_knows_a_log_that_starts_with_nuls_and_says_what_it_left_out(tmp_path):
    path = tmp_path / "copy.txt"
    path.write_bytes(bytes(8192))
    failurelog.append(path, Exposure(**COMMON, end=NOW + timedelta(seconds=60)))
    data = load(path)
    assert data.end == 60
    assert "line 1: 8,192 NUL bytes" in data.notes[0]


def test_a_service_log_survives_a_power_loss_too(tmp_path):
    path = tmp_path / "h1.log"
    path.write_bytes(b"one\ntw" + bytes(500) + b"three\nfou")
    with log_files.open_to_append(path) as file:
        file.write(b"five\n")
    note = b"[500 NUL bytes, as a power loss leaves, are left out]\n"
    expected = [b"one\n", b"tw\n", note, b"three\n", b"fou\n", b"five\n"]
    assert list(log_files.lines(path, None)) == expected


def test_a_byte_order_mark_and_blank_lines_are_harmless():
    lines = [b"\xef\xbb\xbf" + msgspec.json.encode(EXPOSURE) + b"\r\n", b"\r\n"]
    assert failurelog.parse(lines, "log", pytest.fail) == [EXPOSURE]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b'{"v": 99, "type": "future"}', "format version 99"),
        (b'{"v": 1, "type": "failure"}', "missing required field"),
        (LINE.replace(b'offset_s":0', b'offset_s":99999999999999999'), "out of range"),
        (b"time,failures", "not a failure log record"),
    ],
)
def test_another_kind_of_line_is_named(line, cause):
    with pytest.raises(InputError, match=f"line 2.*{cause}"):
        failurelog.parse([b"", line], "log", pytest.fail)
