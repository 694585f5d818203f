"""Logs of docker, systemd and other programs."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vsmgw.errors import InputError

START = datetime(2026, 12, 31, tzinfo=UTC)
# The hour, the action and the attributes. Only the deaths at 2 and at 30 are failures.
DOCKER = [
    (1, "start", {}),
    (2, "oom", {}),
    (2, "die", {"exitCode": "137"}),
    (3, "start", {}),
    (4, "exec_start: sh -c (true)", {}),
    (4, "exec_die", {"exitCode": "1"}),
    (5, "kill", {"signal": "15"}),
    (5, "die", {"exitCode": "143"}),
    (5, "stop", {}),
    (6, "start", {}),
    (7, "die", {"exitCode": "0"}),
    (8, "start", {}),
    (30, "die", {"exitCode": "1"}),
    (32, "start", {}),
]
JOURNAL = [
    (1, "systemd", "Started web.service - Shop."),
    (2, "web", "error: failed to reach the cache"),
    (2, "systemd", "web.service: Main process exited, code=exited, status=1/FAILURE"),
    (2, "systemd", "web.service: Failed with result 'exit-code'."),
    (3, "systemd", "web.service: Scheduled restart job, restart counter is at 1."),
    (3, "systemd", "Started web.service - Shop."),
    (30, "systemd", "web.service: Failed with result 'watchdog'."),
    (32, "systemd", "Started web.service - Shop."),
]


def at(hour):
    return START + timedelta(hours=hour)


def docker_lines(events=DOCKER):
    for hour, action, attributes in events:
        pairs = ", ".join(f"{key}={value}" for key, value in {**attributes, "name": "web"}.items())
        yield f"{at(hour):%Y-%m-%dT%H:%M:%S}.000000000Z container {action} 4f3a ({pairs})"


def docker_json():
    for hour, action, attributes in DOCKER:
        actor = {"ID": "4f3a", "Attributes": {**attributes, "name": "web"}}
        nanoseconds = int(at(hour).timestamp()) * 10**9
        yield json.dumps(
            {"Type": "container", "Action": action, "Actor": actor, "timeNano": nanoseconds}
        )


def journal_lines(form, entries=JOURNAL):
    yield "-- Boot 19b1f03d --"
    for hour, program, message in entries:
        yield f"{at(hour):{form}} box {program}[1]: {message}"
    yield "      a second line of a message"


def journal_json():
    for hour, program, message in JOURNAL:
        time = str(int(at(hour).timestamp()) * 10**6)
        yield json.dumps(
            {"__REALTIME_TIMESTAMP": time, "SYSLOG_IDENTIFIER": program, "MESSAGE": message}
        )


SHORT = "%b %d %H:%M:%S"
SHORT_ISO = "%Y-%m-%dT%H:%M:%S%z"
LOGS = {
    "docker": "\n".join(docker_lines()),
    "docker json": "\n".join(docker_json()),
    "short": "\n".join(journal_lines(SHORT)),
    "short, newest first": "\n".join(journal_lines(SHORT, JOURNAL[::-1])),
    "short-iso": "\n".join(journal_lines(SHORT_ISO)),
    "older systemd": "\n".join(journal_lines(SHORT_ISO)).replace("web.service - ", ""),
    "journal json": "\n".join(journal_json()),
}


@pytest.mark.parametrize("name", LOGS)
def test_only_failures_count_and_starts_end_them(read, name):
    start = START.replace(tzinfo=None) if name.split(",")[0] == "short" else START
    data = read(LOGS[name], start=start, end=48)
    assert (data.times.tolist(), sorted(data.repairs), data.end) == ([2, 30], [1, 2], 48)
    assert "Not counted: " in " ".join(data.notes)


def test_a_container_that_stays_dead_is_an_open_outage_unless_it_is_removed(read):
    dead = read("\n".join(docker_lines(DOCKER[:-1])), start=START, end=48)
    assert (dead.repairs.tolist(), dead.open_outages) == ([1, 18], 1)
    removed = read("\n".join(docker_lines([*DOCKER[:-1], (31, "destroy", {})])), end=48)
    assert (removed.repairs.tolist(), removed.open_outages) == ([1], 0)


def test_filters_choose_other_lines_as_the_failures(read):
    assert read(LOGS["docker"], where="action=die", start=START).times.tolist() == [2, 5, 7, 30]
    assert read(LOGS["docker"], where="exitCode!=137", start=START).times.tolist() == [30]
    assert read(LOGS["short-iso"], where="message~cache", start=START).times.tolist() == [2]


def test_plain_lines_count_only_if_alike_or_chosen(read):
    alike = "2026-03-01 02:00:00 worker 7 crashed\n2026-03-01 05:00:00 worker 12 crashed\n"
    assert read(alike, start="2026-03-01").times.tolist() == [2, 5]
    mixed = alike + "2026-03-01 06:00:00 ready\n"
    with pytest.raises(InputError, match=r"not every row is sure to be a failure.*message~TEXT"):
        read(mixed)
    data = read(mixed, where="message~crashed", start="2026-03-01")
    assert (data.times.tolist(), data.open_outages) == ([2, 5], 0)


@pytest.mark.parametrize(
    "text", ["GET /health 200", "health check ok", "9 ran, 0 failed", "done, no error"]
)
def test_healthy_lines_are_no_failures(read, text):
    with pytest.raises(InputError, match="--where"):
        read(f"2026-03-01 02:00:00 job 1 {text}\n2026-03-01 05:00:00 job 2 {text}\n")


@pytest.mark.parametrize(
    "text",
    ["container exec_start: x (" + "a=" * 200_000 + " y z", "payload is " + "a" * 400_000],
    ids=["docker", "one word"],
)
def test_a_long_line_does_not_hang(read, text):
    with pytest.raises(InputError):
        read(f"2026-03-01T06:00:00Z {text}\n")


def test_a_journal_without_a_failed_unit_is_no_clean_run(read):
    with pytest.raises(InputError, match="--where"):
        read("\n".join(journal_lines(SHORT, JOURNAL[:2])), end=9)


def test_other_json_lines_are_a_table(read):
    levels = [(1, "info"), (2, "error"), (5, "error"), (9, "info")]
    content = "\n".join(json.dumps({"v": 0, "time": t, "level": level}) for t, level in levels)
    data = read(content, where="level=error")
    assert data.times.tolist() == [2, 5]
    with pytest.raises(InputError, match="line 5 is no complete JSON"):
        read(content + '\n{"time": 1')


@settings(max_examples=80)
@given(st.sampled_from(list(LOGS.values())), st.data())
def test_a_damaged_log_gives_sound_data_or_one_line(read, log, draw):
    cut = draw.draw(st.integers(0, len(log)))
    damaged = log[:cut] + draw.draw(st.text('9 :"{\n', max_size=3)) + log[cut + 2 :]
    try:
        data = read(damaged)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(0 <= time <= data.end for time in data.times)
