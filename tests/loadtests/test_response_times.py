"""`vsmgw bench requests`, `monitoring` and `control`."""

import json

import pytest

from loadtests.bench import control, devices, requests, requirements
from loadtests.bench.requirements import MONITORING, Round
from loadtests.load.latency import Latencies
from tests.fleet.helpers import attempt
from tests.loadtests.test_bench import QUICK, bench
from vsmgw.clients.admin import AdminClient
from vsmgw.errors import InputError, VsmgwError
from vsmgw.site import Site

SMALL_CONTROL = ("control", "--gateways", 3, "--devices", 2, "--poll", "0.2s", "--duration", "1s")


@pytest.fixture(autouse=True)
def without_settling(monkeypatch):
    monkeypatch.setattr("loadtests.bench.lab._SETTLE_S", 0)


def a_round(counts_by_ms, lateness_ms=1, without_ack=0):
    latencies = Latencies()
    for latency_ms, count in counts_by_ms.items():
        latencies.add([round(1000 * latency_ms)] * count)
    return Round(latencies, len(latencies) + without_ack, lateness_ms)


@pytest.mark.parametrize(
    ("rounds", "verdict", "reason"),
    [
        ([a_round({9.9: 990, 50: 10})], "met", "99 % of 1,000"),
        ([a_round({3: 500}), a_round({3: 500})], "met", "100 % of 1,000"),
        ([a_round({3: 1000}, lateness_ms=80)], "met", "100 %"),
        ([a_round({3: 9899, 12: 101})], "missed", "98.9 %"),
        ([a_round({3: 989}, without_ack=11)], "missed", "98.9 %"),
        ([a_round({3: 900, 50: 100}, lateness_ms=30)], "missed", "90 %"),
        ([a_round({3: 900, 35: 100}, lateness_ms=30)], "undecided", "up to 30 ms late"),
        ([a_round({3: 900}, lateness_ms=30), a_round({35: 100})], "missed", "90 %"),
        ([a_round({3: 999})], "undecided", "too few"),
        ([a_round({50: 999})], "undecided", "too few"),
    ],
)
def test_a_limit_is_met_missed_or_undecided(rounds, verdict, reason):
    finding = requirements.judge("case", MONITORING, "to the ack", rounds)
    assert finding.verdict == verdict
    assert reason in finding.reason


def test_the_worst_load_decides():
    loads = {
        "light": [a_round({3: 1000})],
        "short": [a_round({3: 10})],
        "heavy": [a_round({3: 900, 50: 100})],
        "heavier": [a_round({3: 500, 50: 500})],
    }
    finding = requirements.judge_worst("case", MONITORING, "to the ack", loads)
    assert finding.verdict == "missed"
    assert finding.reason == "At worst (heavier), 50 % of 1,000 readings were in time"
    del loads["heavy"], loads["heavier"]
    assert requirements.judge_worst("case", MONITORING, "to the ack", loads).verdict == "undecided"


def test_legs_add_up_and_none_is_negative():
    timing = control.Timing(0, 5000, 4000, 9000, 8000, 20_000)
    assert timing.legs_ms() == [5, 0, 4, 0, 11]
    assert timing.to_confirmation_ms == 9


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("requests", "--interval", "1m"), "shorter than --duration"),
        (("requests", "--duration", "1s"), "sends every 1 s.*raise --duration"),
        (("requests", "--require", "p99<1s"), "request_p50"),
        (("monitoring", "--duration", "50ms"), "longer than a meter's interval"),
        (("monitoring", "--require", "within>99ms"), "measured in %"),
        (("control", "--gateways", 1, "--devices", 2), "raise --gateways"),
        (("control", "--poll", "10ms"), "--poll"),
        (("control", "--duration", "0.1s"), "at least 1s"),
    ],
)
def test_bad_options_are_refused(tmp_path, arguments, complaint):
    with pytest.raises(InputError, match=complaint):
        attempt("bench", *arguments, "--out", tmp_path / "out")


def spoilt_answers(text):
    """The answer with one fault each."""
    faults = [
        lambda readings: readings.pop(),
        lambda readings: readings.reverse(),
        lambda readings: readings[5].update(gateway="gw-of-a-neighbour"),
        lambda readings: readings[5]["values"]["1-0:1.8.0"].update(value="1.5"),
        lambda readings: readings[5]["values"]["1-0:1.8.0"].update(unit="kWh"),
    ]
    for spoil in faults:
        page = json.loads(text)
        spoil(page["readings"])
        yield json.dumps(page)
    yield text[:-1]


@pytest.mark.slow
def test_requests_sweeps_both_ways_and_counts_each_wrong_answer(tmp_path, monkeypatch):
    wrong_answers = requests.wrong_answers

    def with_faults_among_hosts(history, outcome):
        assert wrong_answers(history, outcome) == 0
        assert len(outcome.latencies_ms) == 25
        if len(history.meters) == 2:
            answers = next(iter(outcome.answers.values()))
            (right,) = answers
            assert len(json.loads(right)["readings"]) == 96
            answers.update(dict.fromkeys(spoilt_answers(right), 1))
        return wrong_answers(history, outcome)

    monkeypatch.setattr(requests, "wrong_answers", with_faults_among_hosts)
    flags = ("--hosts", 2, "--gateways", 20, "--duration", "0.5s", "--interval", "0.2s")
    found = bench(tmp_path, "requests", *flags, "--require", "request_p99<1m", code=1)
    assert found.problems == ["2 hosts, 2 gateways: 6 of 25 answers were not what the meter sent"]
    assert found.verdict.clean
    swept = [[gateways for gateways, _ in curve.line("Median")] for curve in found.curves]
    assert swept == [[1, 2], [1, 20]]
    assert found.find("1 host, 20 gateways / alone", "ratio")


@pytest.mark.slow
def test_monitoring_measures_both_settings_and_leaves_a_short_run_undecided(tmp_path, monkeypatch):
    budgets_ms = []
    open_fleet = control.open_fleet

    def noting(site):
        budgets_ms.append(Site(site.root).config.gateway.latency_ms)
        return open_fleet(site)

    monkeypatch.setattr("loadtests.bench.monitoring.open_fleet", noting)
    flags = ("--gateways", 2, "--interval-ms", 40, "--duration", "0.5s")
    found = bench(tmp_path, "monitoring", *flags, "--require", "latency_ms=0:within>100%", code=1)
    assert budgets_ms == [100, 0]
    [problem] = found.problems
    assert "is missed: latency_ms=0, every 40 ms" in problem
    assert [each.verdict for each in found.findings] == ["undecided"] * 8
    assert found.verdict.clean
    assert "Real-time pricing" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_control_times_each_leg_and_wakes_in_one_case_only(tmp_path, monkeypatch):
    wake = AdminClient.wake
    woken = []

    def noting(client, gateways):
        woken.extend(gateways)
        wake(client, gateways)

    monkeypatch.setattr(AdminClient, "wake", noting)
    found = bench(tmp_path, *SMALL_CONTROL, "--require", "confirmed_max<1m")
    assert len(woken) == found.find("with wake-up", "commands").median
    for case in ("with wake-up", "without wake-up, polling every 0.2 s"):
        assert found.find(case, "commands").median >= 2
        assert found.find(case, "confirmed_p50").median > 0
        assert all(found.find(case, leg) for leg in control.LEGS)


@pytest.mark.slow
def test_control_fails_if_a_device_gets_another_limit(tmp_path, monkeypatch):
    take = devices.Device.take

    async def misheard(device, command_id):
        obeyed = await take(device, command_id)
        return obeyed._replace(limit_w=7)

    monkeypatch.setattr(devices.Device, "take", misheard)
    with pytest.raises(VsmgwError, match="but its device got limit 7"):
        attempt("bench", *SMALL_CONTROL, *QUICK, "--out", tmp_path)


@pytest.mark.slow
def test_control_fails_if_a_command_is_never_done(tmp_path, monkeypatch):
    monkeypatch.setattr(devices.Device, "run", devices.Device.ask)
    monkeypatch.setattr(control, "_PATIENCE_S", 0.2)
    with pytest.raises(VsmgwError, match="and not done"):
        attempt("bench", *SMALL_CONTROL, *QUICK, "--out", tmp_path)
