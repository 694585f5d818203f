from datetime import UTC, datetime
from itertools import islice

import pytest

from loadtests.campaign import scenario
from loadtests.campaign.feasibility import adapt
from loadtests.faults.kinds import CLUSTER_KINDS
from loadtests.load.checker import Delivery
from loadtests.load.outages import Outage
from loadtests.scenario_schema import Scenario
from loadtests.testbed.infrastructure import Placement
from loadtests.testbed.swarm import failover, logs, prediction
from loadtests.testbed.swarm.injected_fault import InjectedFault
from loadtests.testbed.swarm.parts import PartGroup, pooled
from loadtests.testbed.swarm.report import SwarmFindings, SwarmPresentation
from loadtests.testbed.swarm.testbed import timetable
from vsmgw import analysis, failurelog
from vsmgw.errors import InputError
from vsmgw.failurelog import Exposure, Failure, Fault
from vsmgw.report import Page
from vsmgw.tomlfile import parse_toml

# The last two are no part of a failover at 10 s: one comes later, and one after the repair.
OUTAGES = [(0, 10, 11, True), (1, 10.5, 12, True), (2, 15, 16, False), (3, 50, 50.5, False)]


def test_a_part_counts_overlapping_failures_and_one_that_is_never_mended():
    part = PartGroup(2, 0)
    for up, when in ((1, 10), (0, 12), (1, 14), (3, 20), (1, 90), (1, 100)):
        part.note(up, when)
    found = pooled([part])
    assert (found["failures"], found["repairs_s"], found["mttr_s"]) == (3, [4, 8], 6)
    assert (found["up_time_s"], found["down_time_s"], found["availability"]) == (178, 22, 0.89)


def history_of(kind="replica_kill", outages=OUTAGES):
    """Four meters for 100 s. One replica is away from 10 to 20 s, and a node from 90 s on."""
    about = {"site": "site", "component": "gateway", "host": "h1", "version": "1"}
    fault = Fault(**about, id="f", kind=kind, start=datetime.fromtimestamp(10, UTC), effect="gone")
    parts = {name: PartGroup(2, 0) for name in ("h1", "concentrator", "node")}
    parts["h1"].note(1, 10)
    parts["h1"].note(2, 20)
    parts["node"].note(1, 90)
    for part in parts.values():
        part.note(part.up, 100)
    injected = InjectedFault(
        fault=fault,
        target="h1",
        service_names=["h1"],
        began=10,
        landed=10.1,
        lifted=10.1,
        settled=20,
        recovered=True,
        meters=2,
        leader=True,
    )
    deliveries = [(9, 9.1), (10, 13), (11, 13.25), (70, 72), (80, 80.1)]
    return failover.SwarmHistory(
        label="0.1.0",
        site="site",
        began=0,
        ended=100,
        replicas=2,
        keep_alive_s=5,
        connect_timeout_s=5,
        slow_s=0.5,
        interval_s=1,
        shards=["h1"] * 4,
        outages=[Outage(*each) for each in outages],
        deliveries={"h1": [Delivery(*each) for each in deliveries]},
        faults=[injected],
        parts=parts,
    )


def figures_with_files(out, *, append=False):
    findings = SwarmFindings([], history_of())
    figures = findings.figures()
    findings.write_files(figures, out, "", append=append)
    return figures


def test_failover_availability_and_the_log_follow_from_the_outages():
    history = history_of()
    found = failover.summarize(history)
    [row] = found["failovers"]
    wanted = {"meters": 2, "failover_s": 2, "forwarding_s": 3.25, "repair_s": 10}
    assert {key: row[key] for key in wanted} == wanted
    assert row["unserved_s"] == 3.5 / 4
    assert found["availability"] == pytest.approx(0.99)
    assert found["forwarding_availability"] == pytest.approx(0.95)
    records = logs.of_services(history)
    assert {each.version for each in records} == {"0.1.0"}
    assert [(r.host, r.kind, r.fault, r.gateways) for r in records if isinstance(r, Failure)] == [
        ("h1", "unavailable", "f", 2),
        ("h1", "unavailable", "f", 1),
        ("h1", "slow", None, 1),
        ("concentrator", "slow", None, 4),
    ]
    up = [r.end - r.start for r in records if isinstance(r, Exposure) and r.host == "h1"]
    assert sum(each.total_seconds() for each in up) == 96.5


@pytest.mark.parametrize(
    ("kind", "outages", "meters", "failover_s"),
    [
        # One straggler decides.
        ("replica_kill", [(0, 10, 10.25, True), (1, 10, 19, True)], 2, 9),
        # A first ack does not end it for a meter that must then connect again.
        ("replica_kill", [(0, 10, 11, False), (0, 13, 14, True)], 1, 4),
        ("replica_kill", [(0, 5, 6, True)], 0, None),
        ("rolling_update", [(0, 11, 11.25, True), (1, 18, 18.5, True)], 2, 0.5),
    ],
)
def test_a_failover_lasts_until_the_last_meter_is_served(kind, outages, meters, failover_s):
    [row] = failover.summarize(history_of(kind, outages))["failovers"]
    assert (row["meters"], row["failover_s"]) == (meters, failover_s)


@pytest.mark.parametrize(("name", "up_s", "repairs_s"), [("gateway", 190, [10]), ("node", 190, [])])
def test_a_fit_reads_from_the_log_of_parts_what_the_results_say(tmp_path, name, up_s, repairs_s):
    part = figures_with_files(tmp_path)["cluster"]["parts"][name]
    data = analysis.load(tmp_path / "parts.jsonl", "s", component=name, origin="both")
    assert (part["failures"], part["up_time_s"], part["repairs_s"]) == (1, up_s, repairs_s)
    # The node is still down at the end, and a fit counts that outage with its length so far.
    assert (len(data.times), data.end, list(data.repairs)) == (1, up_s, [10])


@pytest.mark.parametrize(("append", "failures"), [(False, 1), (True, 2)])
def test_only_a_soak_test_appends_to_the_log_of_parts(tmp_path, append, failures):
    figures_with_files(tmp_path)
    figures_with_files(tmp_path, append=append)
    records = failurelog.read(tmp_path / "parts.jsonl")
    nodes = [each for each in records if isinstance(each, Failure) and each.component == "node"]
    assert len(nodes) == failures


def test_the_prediction_follows_from_the_parts_and_stands_beside_the_observed(tmp_path):
    figures = figures_with_files(tmp_path)
    found = figures["cluster"]
    predicted = found["predicted"]
    # A replica is down for 10 s in 200, and the one failover cost the average meter 0.875 s.
    assert predicted["without_failover"] == pytest.approx(1 - 0.05**2)
    assert predicted["availability"] == pytest.approx((1 - 0.05**2) * (1 - 0.00875))
    low, high = predicted["availability_interval"]
    assert low < found["availability"] < high
    [(headers, [row])] = SwarmPresentation().closing_tables({"run": figures})
    assert (headers[1:3], row[1:3]) == (("Observed", "Predicted"), ("99.00 %", "98.88 %"))
    found["parts"]["gateway"]["mttr_s"] = None
    assert prediction.predict(found, tmp_path / "parts.jsonl") is None


def test_the_report_has_the_failover_beside_the_keep_alive(tmp_path):
    page = Page("Title", "")
    findings = SwarmFindings([], history_of())
    figures = findings.figures()
    findings.add_sections(page, figures, with_heading=True)
    page.write(tmp_path / "report.html")
    assert "2.00 s" in (tmp_path / "report.html").read_text()
    [(headers, [row])] = SwarmPresentation().fault_tables(figures)
    assert headers[3:5] == ["Failover", "Keep-alive"]
    assert row[:5] == ["replica_kill", "h1, leader", 2, "2.00 s", "5 s"]


def test_the_built_in_scenarios_cover_every_fault_and_treat_variants_alike():
    assert set(scenario.load("failover").kinds) == set(CLUSTER_KINDS)
    plan = scenario.load("replicas")
    assert [plan.under(each).site.replicas for each in plan.variant] == [1, 2, 3]
    one_replica, _, three_replicas = plan.variant

    def first_faults(variant, seed):
        return list(islice(timetable(plan.under(variant), seed), 8))

    assert first_faults(one_replica, seed=1) == first_faults(three_replicas, seed=1)
    assert first_faults(one_replica, seed=1) != first_faults(one_replica, seed=2)


def test_random_faults_that_a_swarm_cannot_have_are_left_out_with_a_reason():
    fitted, left_out = adapt(scenario.load("faults"), Placement("swarm", nodes=3))
    assert fitted.kinds == ["kill", "stop"]
    assert any("partition" in note and "proxy" in note for note in left_out)


@pytest.mark.parametrize(
    ("text", "where", "cause"),
    [
        ('[[fault]]\nkind = "replica_kill"', ("process",), "needs --runtime swarm"),
        ("[site]\nreplicas = 2", ("docker",), "has replicas"),
        ('[[fault]]\nkind = "disk_full"', ("process", None, "url"), "store is PostgreSQL"),
        ('[[fault]]\nkind = "database_crash"', ("swarm", None, "url"), "only to a throwaway"),
        ('[[fault]]\nkind = "node_cut"', ("swarm", 1), "no worker"),
        ('[[fault]]\nkind = "node_loss"\n' * 2, ("swarm", 2), "no worker is left"),
        ('[random_faults]\nkinds = ["node_loss"]', ("swarm", 3), "never comes back"),
        ("[growth]\nlambda0 = 1\ntheta = 1\nup_time_s = 1", ("swarm", 3), "supervisor"),
    ],
)
def test_what_cannot_be_done_is_refused(text, where, cause):
    with pytest.raises(InputError, match=cause):
        adapt(parse_toml(text, "it", Scenario, 1), Placement(*where))


@pytest.mark.parametrize("options", [("auto", 3, None), ("swarm", 3, "url"), ("swarm", None, None)])
def test_options_that_do_not_go_together_are_refused(options):
    with pytest.raises(InputError, match="--nodes"):
        Placement(*options).check()
