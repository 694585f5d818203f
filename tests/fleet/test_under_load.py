"""The load that the other tests run under must itself catch a service that misbehaves."""

import pytest

from tests.fleet import helpers
from tests.fleet.helpers import under_load
from tests.mqtt.client import Client, puback
from tests.rig import eventually


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with helpers.deployed(tmp_path_factory.mktemp("load") / "site") as found:
        yield found.up("--no-supervisor")


def test_one_wrong_ack_fails_the_test_and_a_hang_up_does_not(site, monkeypatch):
    planted = []
    real_read = Client.read

    def read(client):
        reply = real_read(client)
        if planted and reply == puback(1):
            return planted.pop()
        return reply

    monkeypatch.setattr(Client, "read", read)
    with pytest.raises(AssertionError, match="got 40020063 in place of 40020001"), under_load(site):
        for reply in (b"", puback(99)):
            planted.append(reply)
            eventually(lambda: not planted)
