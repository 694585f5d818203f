"""How results reach their recipients, in memory."""

from datetime import timedelta
from itertools import pairwise

from tests.gateway.fakes import DAY, GATEWAY, OTHER_GATEWAY
from tests.gateway.profile_helpers import profile, steady, tariff
from vsmgw.site.provisioning import provision

EARLIER = DAY - timedelta(days=3)


def to(recipient):
    return profile(recipient, 7, EARLIER, 1, f'recipient = "{recipient}"')


async def test_a_dead_recipient_is_tried_ever_more_rarely_and_delays_no_other(host):
    host.uplink.away.add("one")
    await host.configure(to("one") + to("two"))
    assert len(host.results("two")) == 1
    await host.clock.advance(300)
    tries_s = [at for at, recipient in host.uplink.deliveries if recipient == "one"]
    pauses_s = [later - earlier for earlier, later in pairwise(tries_s)]
    assert pauses_s[0] <= 0.201
    assert 15 <= pauses_s[-1] <= 30.001
    assert host.wan.alarms() == ["cannot deliver to one: no answer"]
    assert (await host.events("system")).count("cannot deliver") == 1

    host.uplink.away.clear()
    await host.clock.advance(31)
    assert len(host.results("one")) == 1
    assert host.wan.alarms() == []


async def test_unsent_results_go_after_a_restart(host):
    host.uplink.away.add("one")
    await host.configure(to("one"))
    await host.stop()
    host.uplink.away.clear()
    await host.start()
    assert len(host.results("one")) == 1


async def test_what_waits_for_a_revoked_recipient_is_dropped(host):
    host.uplink.away.add("one")
    await host.configure(to("one"))
    with provision(host.site) as provisioner:
        provisioner.revoke_party("one")
    host.view.refresh()
    host.uplink.away.clear()
    await host.clock.advance(31)
    assert host.results("one") == []
    assert await host.journal.records.unsent_counts() == {}


async def test_a_gateway_without_its_key_holds_up_no_other(host):
    host.site.signing_key("h1", GATEWAY, 0).unlink()
    await host.configure(profile("p", 7, EARLIER, 1, 'period = "15m"'))
    await host.configure(profile("p", 7, EARLIER), OTHER_GATEWAY)
    await host.clock.advance(31)
    assert [result["gateway"] for result in host.results()] == [OTHER_GATEWAY]
    assert await host.journal.records.unsent_counts() == {("concentrator", False): 96}
    (alarm,) = host.wan.alarms()
    assert f"a result of {GATEWAY} has no key" in alarm


async def test_a_concentrator_that_lost_its_store_gets_the_same_results_again(host):
    await host.take(steady(EARLIER))
    await host.configure(tariff(EARLIER) + profile("s", 7, EARLIER, 1, 'period = "15m"'))
    before = host.results()
    assert len(before) == 97
    host.uplink.lose_store()
    await host.clock.advance(6)
    assert host.results() == before
