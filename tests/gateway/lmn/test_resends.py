"""How many digests a meter keeps, which is what each of its commits writes."""

from vsmgw.gateway.lmn import resends
from vsmgw.gateway.lmn.resends import DigestKeeper
from vsmgw.mqtt.session import RECEIVE_MAXIMUM
from vsmgw.storage.digests import DIGEST_BYTES, MAX_DIGESTS, MIN_DIGESTS
from vsmgw.storage.journal import MeterState


def kept(state):
    return len(state.digests) // DIGEST_BYTES


def counts_while_sending(state, times_s, frames=1):
    keeper = DigestKeeper([])
    counts = []
    for time_s in times_s:
        keeper.remember("m", state, bytes(frames * DIGEST_BYTES), int(time_s * 1e6))
        counts.append(kept(state))
    return counts


def test_a_frame_a_second_needs_only_the_minimum():
    assert max(counts_while_sending(MeterState("g"), range(3600))) == MIN_DIGESTS


def test_a_burst_is_kept_as_far_as_it_may_be_in_flight_and_then_forgotten():
    state = MeterState("g")
    counts = counts_while_sending(state, (number / 100 for number in range(3 * RECEIVE_MAXIMUM)))
    assert min(counts[RECEIVE_MAXIMUM:]) >= RECEIVE_MAXIMUM
    assert max(counts) <= RECEIVE_MAXIMUM + 512
    assert counts_while_sending(state, range(200, 500))[-1] == MIN_DIGESTS


def test_messages_with_many_frames_count_once_up_to_a_limit():
    assert counts_while_sending(MeterState("g"), [0] * 1000, frames=10)[-1] == 10_000
    assert counts_while_sending(MeterState("g"), [0] * 100, frames=1000)[-1] == MAX_DIGESTS


def test_beyond_the_hosts_budget_the_quietest_meters_forget(monkeypatch):
    monkeypatch.setattr(resends, "HOST_EXTRA_BYTES", 2000 * DIGEST_BYTES)
    burst = bytes(1000 * DIGEST_BYTES)
    states = {name: MeterState("g", burst, seen_us=9 - n) for n, name in enumerate("abc")}
    keeper = DigestKeeper(states.items())
    assert [kept(state) for state in states.values()] == [1000, 1000, MIN_DIGESTS]
    keeper.remember("c", states["c"], burst, 0)
    assert [kept(state) for state in states.values()] == [1000, MIN_DIGESTS, 1000]
