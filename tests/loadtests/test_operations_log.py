"""The operations campaign's failure log has each failure's release, time and component."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

from loadtests.load.checker import Verdict
from loadtests.operations import failure_log
from loadtests.operations.findings import Finding, Stage, TakenStep, blame, when_replayed
from vsmgw import failurelog
from vsmgw.failurelog import Exposure, Failure
from vsmgw.metering.periods import Period

HOST = {"site": "s", "component": "gateway", "host": "h1", "version": "0.1.0"}


def at(seconds):
    return datetime(2026, 1, 14, tzinfo=UTC) + timedelta(seconds=seconds)


def outage(name, start_s, end_s):
    times = {"start": at(start_s), "detected": at(start_s), "recovered": at(end_s)}
    return Failure(**HOST, **times, id=name, kind="unavailable", injected=False, gateways=1)


def test_a_simulated_time_is_dated_to_when_the_meters_sent_it():
    stages = [Stage(Period(100, 200), at(0), at(2)), Stage(Period(200, 300), at(10), at(14))]
    moments = [when_replayed(time_us, stages) for time_us in (0, 150, 225, 900)]
    assert moments == [at(0), at(1), at(11), at(14)]


def test_the_concentrator_is_blamed_only_for_what_the_journal_has_right():
    assert blame(Verdict(lost=1), Verdict()) == "concentrator"
    assert blame(Verdict(lost=1), Verdict(lost=1)) == "gateway"
    assert blame(Verdict(duplicated=1), Verdict(duplicated=1)) == "gateway"
    assert blame(Verdict(altered=1), Verdict()) == "gateway"


def test_the_log_has_one_label_and_its_failures_lie_in_the_up_time(tmp_path):
    supervised = [
        Exposure(**HOST, start=at(0), end=at(10)),
        outage("excused", 10, 14),
        Exposure(**HOST, start=at(14), end=at(30)),
        outage("real", 30, 31),
    ]
    run = SimpleNamespace(
        label="tuned+0.1.0",
        steps=[TakenStep("restore", 0, at(9), at(12), "")],
        findings=[
            Finding("wrong", "in a restart", 1, "gateway", at(13), at(29)),
            Finding("lost", "in the store", 1, "concentrator", at(20), at(20)),
        ],
    )
    failure_log.write(tmp_path / "log", "s", supervised, run)
    records = failurelog.read(tmp_path / "log")
    assert {record.version for record in records} == {"tuned+0.1.0"}
    failures = [record for record in records if isinstance(record, Failure)]
    assert [(each.host, each.start, each.injected) for each in failures] == [
        ("h1", at(10), True),
        ("h1", at(14), False),
        ("concentrator", at(20), False),
        ("h1", at(30), False),
    ]
    assert [finding.kind for finding in run.findings] == ["wrong", "lost", "unavailable"]
