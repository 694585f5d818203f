"""Throwaway sites that are made at the same time get different ports."""

import random

from loadtests.ports import free_ports


def test_ports_are_not_given_out_again_before_their_site_has_started(monkeypatch):
    taken = free_ports(10)
    draws = [taken]
    draw = random.SystemRandom().randrange
    monkeypatch.setattr(
        random.SystemRandom, "randrange", lambda _, *span: draws.pop() if draws else draw(*span)
    )
    assert free_ports(10) != taken
    assert draws == []
