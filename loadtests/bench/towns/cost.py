"""The CPU time that a reading costs at a town's own traffic."""

from collections.abc import Sequence
from typing import NamedTuple

from loadtests.bench import latencies
from loadtests.bench.brokers import MOSQUITTO
from loadtests.bench.lab import Lab
from loadtests.bench.results import TO_ACK, TO_STORE
from loadtests.bench.towns.setup import Lineup, serving
from loadtests.bench.towns.subjects import Subject, Turn, Vsmgw
from loadtests.load import checker
from vsmgw.errors import VsmgwError


class Traffic(NamedTuple):
    """So many households, each of which sends one reading in each interval."""

    households: int
    interval_s: float

    def __str__(self) -> str:
        return f"{self.households}/{self.interval_s:g}s"


async def _take_turn(lab: Lab, case: str, subject: Subject, traffic: Traffic) -> Turn:
    turn = await subject.take_turn(case, traffic.households / traffic.interval_s, lab.duration_s)
    if not turn.load.acknowledged:
        raise VsmgwError(f"{case}: nothing was acknowledged in {lab.duration_s:g} s")
    lab.results.warn(case, turn.load.warning)
    lab.results.add_latency(
        case, TO_ACK, latencies.to_ack(turn.load), reference=subject.is_reference
    )
    return turn


def _costs(turn: Turn) -> dict[str, float]:
    each_us = {name: used_s * 1e6 / turn.load.acknowledged for name, used_s in turn.cpu_s.items()}
    ack_p99_ms = turn.load.latencies.summary_ms()["p99"]
    return {"total_cpu": sum(each_us.values()), **each_us, "ack_p99": ack_p99_ms}


async def _measure_release(lab: Lab, subject: Vsmgw, traffic: Traffic) -> None:
    case = f"{traffic}, {subject.title}"
    turn = await _take_turn(lab, case, subject, traffic)
    series = turn.load.series
    times = checker.store_times(subject.site, series)
    to_store = latencies.of_store_times(times, series.start_us)
    lab.results.add_latency(case, TO_STORE, to_store, reference=subject.is_reference)
    to_store_ms = times.latencies().summary_ms()
    percentiles = {name: to_store_ms[name] for name in ("p50", "p99") if name in to_store_ms}
    subject.record(case, _costs(turn) | percentiles)


async def _measure_peer(lab: Lab, subject: Subject, traffic: Traffic) -> None:
    case = f"{traffic}, {subject.title}"
    subject.record(case, _costs(await _take_turn(lab, case, subject, traffic)))


def _without_missing_peer(lab: Lab, lineup: Lineup) -> Lineup:
    if not lineup.with_mosquitto:
        return lineup
    version = MOSQUITTO.installed_version()
    if version is None:
        lab.results.warn(MOSQUITTO.title, "left out, since it is not installed")
        return lineup._replace(with_mosquitto=False)
    lab.results.settings["peers"] = {MOSQUITTO.key: version}
    return lineup


async def run(lab: Lab, all_traffic: Sequence[Traffic], lineup: Lineup) -> None:
    lineup = _without_missing_peer(lab, lineup)
    for traffic in all_traffic:
        async with serving(lab, traffic.households, lineup) as subjects:
            for _ in lab.rounds():
                for release in subjects.releases:
                    await _measure_release(lab, release, traffic)
                for peer in subjects.peers:
                    await _measure_peer(lab, peer, traffic)
        ours, *baselines = subjects.releases
        for other in (*subjects.peers, *baselines):
            name = f"{traffic} CPU: {ours.title} / {other.title}"
            cases = (f"{traffic}, {ours.title}", f"{traffic}, {other.title}")
            lab.results.add_ratio(name, "total_cpu", *cases)
