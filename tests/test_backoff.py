from vsmgw.backoff import Backoff


def test_delays_double_up_to_the_longest_and_start_anew_after_a_success():
    backoff = Backoff(1, 5, jitter=0)
    assert [backoff.next_delay_s() for _ in range(5)] == [1, 2, 4, 5, 5]
    backoff.reset()
    assert backoff.next_delay_s() == 1


def test_jitter_spreads_delays_and_only_shortens_them():
    backoff = Backoff(8, 8)
    delays = {backoff.next_delay_s() for _ in range(100)}
    assert len(delays) > 1
    assert all(4 <= delay <= 8 for delay in delays)
