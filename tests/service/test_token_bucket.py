import pytest

from tests.memory import FakeClock
from vsmgw.service.token_bucket import ATTEMPT_EVERY_S, FREE_ATTEMPTS, Attempts, TokenBucket


def granted(bucket):
    return [bucket.refuses() for _ in range(100)].count(False)


def test_a_bucket_refills_at_its_rate_up_to_its_burst():
    clock = FakeClock()
    bucket = TokenBucket(rate=2, burst=8, clock=clock)
    assert granted(bucket) == 8
    clock.stall(1.5)
    assert granted(bucket) == 3
    clock.stall(3600)
    assert granted(bucket) == 8


def test_overspending_says_how_long_to_wait():
    bucket = TokenBucket(rate=2, burst=8, clock=FakeClock())
    assert bucket.spend(8) == 0
    assert bucket.spend(5) == pytest.approx(2.5)


def test_guessing_locks_one_address_out_for_a_minute():
    clock = FakeClock()
    attempts = Attempts(clock)
    for _ in range(FREE_ATTEMPTS):
        assert attempts.objection("stranger", "gw", right=False) == "bad_password"
    clock.stall(ATTEMPT_EVERY_S - 1)
    assert attempts.objection("stranger", "gw", right=True) == "locked_out"
    assert attempts.objection("tenant", "gw", right=True) is None
    clock.stall(2)
    assert attempts.objection("stranger", "gw", right=True) is None
