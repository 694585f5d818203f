"""The forwarder, in memory."""

from itertools import pairwise

import pytest

from tests.gateway.fakes import GATEWAY, OTHER_GATEWAY
from tests.gateway.helpers import readings
from tests.gateway.profile_helpers import reading
from vsmgw.gateway.forwarding import forwarder
from vsmgw.metering.load_tests import PREFIX
from vsmgw.service.client import UplinkError
from vsmgw.site import CONCENTRATOR, Site
from vsmgw.site.provisioning import provision


def forwarded(host):
    return [int(body.split(b"|")[1]) for _, _, body in host.uplink.readings]


def pauses_s(requests):
    return [later - earlier for (earlier, _), (later, _) in pairwise(requests)]


def parked_retries(host):
    return [(at, request) for at, request in host.uplink.batch_requests if request.stretch is None]


async def test_a_commit_is_forwarded_without_waiting_for_the_heartbeat(host):
    await host.take(readings(3))
    await host.clock.advance(0.01)
    assert forwarded(host) == [0, 1, 2]
    assert host.stats.forwarded.value == 3
    assert not host.journal.has_news(CONCENTRATOR)


async def test_a_trickle_of_commits_shares_requests(host):
    for payload in readings(100):
        await host.take([payload])
        await host.clock.advance(0.001)
    await host.clock.advance(0.03)
    assert forwarded(host) == list(range(100))
    with_readings = [(at, request) for at, request in host.uplink.batch_requests if request.batches]
    assert pauses_s(with_readings) == pytest.approx([0.025] * 4, abs=0.001)


@pytest.mark.parametrize("fault", [None, "outage", "lost store"])
async def test_a_backlog_is_signed_a_page_ahead_and_nothing_is_skipped(host, monkeypatch, fault):
    monkeypatch.setattr(forwarder, "_PAGE_READINGS", 20)
    answer = host.uplink.batches
    read = host.journal.read
    read_upto = []
    leads = []

    async def watched_read(*arguments):
        page = await read(*arguments)
        read_upto.append(page.upto)
        return page

    async def slow_answer(request):
        await host.clock.sleep(0.01)
        if request.batches:
            leads.append(read_upto[-1] - request.stretch.upto)
        if len(leads) == 3 and request.batches and fault == "outage":
            raise UplinkError("no answer")
        if len(leads) == 3 and fault == "lost store":
            host.uplink.lose_store()
        return await answer(request)

    monkeypatch.setattr(host.journal, "read", watched_read)
    monkeypatch.setattr(host.uplink, "batches", slow_answer)
    await host.take(readings(100))
    await host.clock.advance(1)
    assert leads[:3] == [20, 20, 20]
    assert sorted(set(forwarded(host))) == list(range(100))
    assert not host.journal.has_news(CONCENTRATOR)


async def test_a_large_budget_gathers_readings_until_the_host_stops(host):
    await host.stop()
    settings = host.site.root / "vsmgw.toml"
    settings.write_text(settings.read_text().replace("[gateway]", "[gateway]\nlatency_ms = 15000"))
    host.site = Site(host.site.root)
    await host.start()
    for payload in readings(12):
        await host.take([payload])
        await host.clock.advance(1)
    host.wan.stop_pausing()
    await host.clock.advance(0.01)
    batches = [batch for _, request in host.uplink.batch_requests for batch in request.batches]
    assert [len(batch.readings) for batch in batches] == [1, 7, 4]


async def test_quick_deliveries_lengthen_the_tick(host):
    for payload in readings(50):
        await host.take([payload])
        await host.clock.advance(0.1)
    assert 0.085 < host.pace.tick_s <= 0.092


async def test_an_outage_raises_an_alarm_backs_off_and_signs_nothing_in_vain(host):
    host.uplink.away.add(CONCENTRATOR)
    await host.clock.advance(3)
    await host.take(readings(3))
    await host.clock.advance(60)
    assert host.wan.alarms() == ["cannot forward: no answer"]
    assert not any(request.batches for _, request in host.uplink.batch_requests)
    assert all(1 <= pause_s <= 2.001 for pause_s in pauses_s(host.uplink.batch_requests)[-20:])
    host.uplink.away.clear()
    await host.clock.advance(2.1)
    assert forwarded(host) == [0, 1, 2]
    assert host.wan.alarms() == []


async def test_a_failing_journal_delays_readings_and_loses_none(host):
    await host.take(readings(3))
    host.journal.problem = "the disk is full"
    await host.clock.advance(5)
    assert "cannot forward: the disk is full" in host.wan.alarms()
    host.journal.problem = None
    await host.clock.advance(2.1)
    assert forwarded(host) == [0, 1, 2]


async def test_a_concentrator_that_lost_its_store_is_refilled_while_no_meter_sends(host):
    await host.take(readings(5))
    await host.clock.advance(1)
    host.uplink.lose_store()
    await host.clock.advance(2.1)
    assert forwarded(host) == list(range(5))


async def test_a_refused_batch_blocks_nothing_and_is_retried_ever_more_rarely(host):
    host.uplink.refused[GATEWAY] = "unknown_gateway"
    await host.take(readings(3))
    await host.take(readings(7, 8), OTHER_GATEWAY)
    await host.clock.advance(1200)
    assert forwarded(host) == [7]
    assert (await host.journal.backlog(CONCENTRATOR)).parked == 3
    # A retry that is due goes with the next heartbeat.
    expected_s = [2, 4, 8, 16, 32, 64, 128, 256, 300, 300]
    assert pauses_s(parked_retries(host)) == pytest.approx(expected_s, abs=2.1)

    host.uplink.refused.clear()
    with provision(host.site) as provisioner:
        provisioner.add_gateway(host="h1")
    host.view.refresh()
    await host.clock.advance(0.1)
    assert forwarded(host)[:4] == [7, 0, 1, 2]
    assert (await host.journal.backlog(CONCENTRATOR)).parked == 0


async def test_readings_without_a_signing_key_are_parked(host):
    host.site.signing_key("h1", GATEWAY, 0).unlink()
    await host.take(readings(2))
    await host.clock.advance(1)
    parked = await host.journal.parked(CONCENTRATOR, 0, 10)
    assert [each.cause for each in parked] == ["no_signing_key"] * 2


async def test_withholding_goes_by_a_readings_time_and_not_by_its_arrival(host):
    before = reading(host.clock.now_us() - 1, wh=1)
    await host.configure("forward_all = false")
    during = reading(host.clock.now_us() - 1, wh=2)
    await host.take([before])
    await host.configure("")
    await host.take([during, reading(host.clock.now_us(), wh=3)])
    await host.clock.advance(1)
    assert forwarded(host) == [1, 3]


async def test_receipts_outlast_a_failed_save(host):
    await host.take(readings(3))
    await host.clock.advance(1)
    host.journal.problem = "the disk is full"
    await host.wan.receipts.save()
    host.journal.problem = None
    (receipt,) = await host.wan.receipts.of(GATEWAY)
    assert (receipt.recipient, receipt.count) == (CONCENTRATOR, 3)


def erase_until_now(host):
    with provision(host.site) as provisioner:
        provisioner.gateway(GATEWAY).erased_before_us = host.clock.now_us()
    host.view.refresh()


def past_readings(host, count):
    return [reading(host.clock.now_us() - 1000 + wh, wh=wh) for wh in range(count)]


def erase_during_first_request(host, monkeypatch):
    answer = host.uplink.batches

    async def slow_answer(request):
        await host.clock.sleep(0.01)
        if request.batches and host.view.registry.erasure_of(GATEWAY) is None:
            erase_until_now(host)
        return await answer(request)

    monkeypatch.setattr(host.uplink, "batches", slow_answer)


async def test_a_page_that_was_signed_ahead_of_an_erasure_is_not_sent(host, monkeypatch):
    monkeypatch.setattr(forwarder, "_PAGE_READINGS", 20)
    erase_during_first_request(host, monkeypatch)
    await host.take(past_readings(host, 60))
    await host.clock.advance(1)
    assert forwarded(host) == list(range(20))
    assert not host.journal.has_news(CONCENTRATOR)


async def test_what_was_erased_on_its_way_does_not_return_to_the_journal(host, monkeypatch):
    erase_during_first_request(host, monkeypatch)
    host.uplink.refused[GATEWAY] = "erased"
    later = reading(host.clock.now_us() + 10**6, wh=7)
    await host.take([*past_readings(host, 3), later])
    await host.clock.advance(0.1)
    assert (await host.journal.backlog(CONCENTRATOR)).parked == 1
    host.uplink.refused.clear()
    await host.clock.advance(5)
    assert set(forwarded(host)) == {7}
    # The four that came, and the one that was parked.
    assert await host.journal.tail() == 5


TEST_GATEWAY = f"{PREFIX}gw"
TEST_METER = f"{PREFIX}m"


def begin_load_test(host):
    with provision(host.site) as provisioner:
        provisioner.add_load_test_gateway(TEST_GATEWAY, TEST_METER, "h1")
    host.view.refresh()


def end_load_test(host):
    """The host has yet to notice."""
    with provision(host.site) as provisioner:
        del provisioner.registry.gateways[TEST_GATEWAY]
        del provisioner.registry.meters[TEST_METER]


async def test_the_backlog_of_an_ended_load_test_is_left_out(host):
    begin_load_test(host)
    await host.take(readings(1))
    await host.clock.advance(0.001)
    await host.take(readings(3), TEST_GATEWAY)
    end_load_test(host)
    host.view.refresh()
    await host.clock.advance(0.1)
    assert forwarded(host) == [0]
    assert (await host.journal.backlog(CONCENTRATOR)).parked == 0
    assert await host.journal.tail() == 4


@pytest.mark.parametrize(("has_ended", "parked"), [(True, 0), (False, 3)])
async def test_a_refused_batch_of_a_load_test_is_parked_only_while_it_runs(host, has_ended, parked):
    begin_load_test(host)
    host.uplink.refused[TEST_GATEWAY] = "unknown_gateway"
    if has_ended:
        end_load_test(host)
    await host.take(readings(3), TEST_GATEWAY)
    await host.clock.advance(0.1)
    assert (await host.journal.backlog(CONCENTRATOR)).parked == parked
    assert await host.journal.tail() == 3
