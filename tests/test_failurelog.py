from datetime import UTC, datetime

import msgspec
import pytest

from vsmgw import failurelog
from vsmgw.errors import InputError
from vsmgw.failurelog import Exposure, Failure, Fault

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


def test_a_byte_order_mark_and_blank_lines_are_harmless():
    lines = [b"\xef\xbb\xbf" + msgspec.json.encode(EXPOSURE) + b"\r\n", b"\r\n"]
    assert failurelog.parse(lines, "log", pytest.fail) == [EXPOSURE]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b'{"v": 99, "type": "future"}', "format version 99"),
        (b'{"v": 1, "type": "failure"}', "missing required field"),
        (b"time,failures", "not a failure log record"),
    ],
)
def test_another_kind_of_line_is_named(line, cause):
    with pytest.raises(InputError, match=f"line 2.*{cause}"):
        failurelog.parse([b"", line], "log", pytest.fail)
