"""Packing and backup on random towns, judged by a checker that shares no code with them."""

import itertools

import numpy as np
import pytest

from vsmgw.planning.capacity.model import backup, failures
from vsmgw.planning.capacity.model.expectation import ServedShare
from vsmgw.planning.capacity.model.failures import HOUSEHOLDS, SERVICES
from vsmgw.planning.capacity.model.layout import NOT_TAKEN, STOPPED, ServerLayout
from vsmgw.planning.capacity.model.packing import pack
from vsmgw.planning.capacity.model.town import Town, subscribers
from vsmgw.planning.uncertainty import Rates, Uncertain


def town(households, neighbourhoods, demands, shares=(), seed=0):
    names = ("concentrator", "gateway", *(f"extra{n}" for n in range(len(shares))))
    takes = subscribers(households, list(shares), seed)
    return Town(households, neighbourhoods, names, np.array(demands, dtype=float), takes)


def random_layout(seed):
    rng = np.random.default_rng(seed)
    shares = rng.random(rng.integers(0, 4))
    resources = rng.integers(1, 3)
    demands = rng.uniform(0.005, 0.06, (2 + len(shares), resources))
    demands[0] = rng.uniform(0, 0.45, resources)
    made = town(int(rng.integers(20, 90)), int(rng.integers(1, 9)), demands, shares, seed)
    limit = rng.uniform(0.5, 1)
    layout = pack(made, limit)
    if seed % 3 == 0:
        layout = pack(made, limit, layout.servers + 2)
    return layout, limit, rng


def check(layout, limit=1.0):
    """Returns, by server, the load of its concentrators and gateways, and its whole load."""
    made = layout.town
    loads = np.zeros((len(made.names), layout.servers, made.demands.shape[1]))
    for kind, hosts in enumerate(layout.hosts):
        assert (hosts != NOT_TAKEN).sum() == made.counts[kind], "a service vanished"
        running = hosts[hosts >= 0]
        assert layout.alive[running].all(), "a service is on a failed server"
        counted = [(running == server).sum() for server in range(layout.servers)]
        assert counted == list(layout.running[:, kind]), "a service runs twice or not at all"
        np.add.at(loads[kind], running, made.demands[kind])
    assert loads.sum(axis=0).max() <= limit + 1e-9, "a server is over capacity"
    return loads[:2].sum(axis=0), loads.sum(axis=0)


def play(strategy, seed):
    layout, _, rng = random_layout(seed)
    made = layout.town
    playing = strategy(layout)
    now = playing.layout
    for server in rng.permutation(layout.servers):
        hit = now.hosts[1] == server
        playing.fail(server)
        critical, total = check(now)
        if strategy is backup.NoBackup:
            continue
        waiting = (now.hosts[1] == STOPPED) & now.connected()
        allowed = now.alive.copy()
        if strategy is backup.CircleBackup:
            waiting &= hit
            allowed &= np.arange(now.servers) == (server + 1) % now.servers
        room = (critical[allowed] + made.demands[1] <= 1).all(axis=1)
        assert not (waiting.any() and room.any()), "a household is lost before optional services"
        if strategy is not backup.AllForAllBackup:
            continue
        for kind in made.optional:
            room = (total[allowed] + made.demands[kind] <= 1).all(axis=1)
            stopped = (now.hosts[kind] == STOPPED) & now.served()
            assert not (stopped.any() and room.any()), "a service is dropped though there is room"
    assert failures.measure(now)[:2] == (made.households, made.takes.sum())


def test_packing_places_everything_within_the_limit():
    for seed in range(30):
        layout, limit, _ = random_layout(seed)
        check(layout, limit)
        assert failures.measure(layout)[:2] == (0, 0)
        for hosts, takes in zip(layout.hosts[2:], layout.town.takes, strict=True):
            assert (hosts[takes] == layout.hosts[1][takes]).all()


def test_servers_are_filled_exactly_and_by_the_scarcer_resource():
    assert pack(town(23, 1, [[0.1], [0.1]]), 0.8).servers == 3
    assert pack(town(24, 1, [[0.1], [0.1]]), 0.8).servers == 4
    assert pack(town(24, 1, [[0, 0], [0.1, 0.2]]), 0.8).servers == 6
    assert list(pack(town(24, 1, [[0], [0.1]]), 0.8, 6).running[:, 1]) == [4] * 6


@pytest.mark.parametrize("name", backup.STRATEGIES)
def test_every_failure_leaves_a_sound_placement(name):
    for seed in range(25):
        play(backup.STRATEGIES[name], seed)


def test_the_checker_catches_planted_faults(monkeypatch):
    places = ServerLayout.places
    faults = {
        "over capacity": ("shed", lambda *_: None),
        "lost before optional": ("places", lambda self, kind, beside=None: places(self, kind)),
        "twice or not at all": ("stop", lambda self, kind, which: self.hosts[kind].put(which, -1)),
    }
    for finding, fault in faults.items():
        with monkeypatch.context() as patch, pytest.raises(AssertionError, match=finding):
            patch.setattr(ServerLayout, *fault)
            for seed in range(25):
                play(backup.CircleBackup, seed)


def test_more_backup_loses_fewer_households():
    for seed in range(10):
        layout = random_layout(seed)[0]
        none, circle, all_for_all = (
            failures.fail_one_by_one(layout, name, 3, seed).runs[:, :, HOUSEHOLDS]
            for name in backup.STRATEGIES
        )
        assert (circle <= none).all()
        assert all_for_all.sum() <= circle.sum()


def test_the_phases_of_a_small_town_by_hand():
    # 4 servers' worth, half of it optional.
    layout = pack(town(20, 1, [[0], [0.1], [0.1]], [1]), 0.8)
    losses = failures.fail_one_by_one(layout, "all_for_all", 2, 1)
    assert list(losses.mean(HOUSEHOLDS)) == [0, 0, 0, 0, 10, 20]
    assert list(losses.mean(SERVICES)) == [0, 0, 10, 20, 20, 20]
    assert (losses.holds_down_to(HOUSEHOLDS, SERVICES), losses.holds_down_to(HOUSEHOLDS)) == (4, 2)


def test_the_expected_share_agrees_with_every_state_of_the_servers():
    layout = pack(town(30, 3, [[0.3], [0.1]]), 0.8)
    expected = 0
    for down in itertools.product((False, True), repeat=layout.servers):
        state = layout.copy()
        for server in np.flatnonzero(down):
            state.fail(server)
        expected += np.where(down, 0.1, 0.9).prod() * state.served().mean()
    lost = failures.lost_without_backup(layout) / 30
    exposure = ServedShare(lost, layout.servers * lost[1], Rates(Uncertain(9), Uncertain(1)), 0.5)
    assert exposure.served().value == pytest.approx(expected)


def test_servers_for_a_target_and_the_floor_that_failover_sets():
    # One server is enough, and is down a tenth of the time.
    rates = Rates(Uncertain(9), Uncertain(1))
    lost = np.array([0.0, 1])
    assert ServedShare(lost, 1, rates, 0).servers_for(0.9995, 1) == 4
    slow = ServedShare(lost, 1, rates, 0.01)
    assert slow.served(2).value == pytest.approx(1 - 0.01 - 0.001)
    assert slow.servers_for(0.9995, 1) is None
