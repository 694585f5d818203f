"""A container is refused the same hosts for its database as for any other peer."""

import pytest

from vsmgw.fleet.reach import url_problem
from vsmgw.storage.postgres.access import is_local

OWN = ["LocalHost.", "db.localhost", "127.0.0.2", "127.1", "0.0.0.0", "[::]", "[::ffff:127.0.0.1]"]
OTHERS = ["db", "127.example", "localhost.example", "192.0.2.1", "[2001:db8::1]"]


@pytest.mark.parametrize("host", [*OWN, *OTHERS])
def test_the_database_and_other_peers_are_judged_alike(host):
    is_own = host in OWN
    assert bool(url_problem("the head end", f"https://{host}/")) == is_own
    assert is_local(f"postgresql://{host}/x") == is_own
    assert is_local(f"postgresql://first,{host}:5433/x") == is_own


@pytest.mark.parametrize("hosts", ["", "%2Frun", "first,%2Frun", "first,%40abstract"])
def test_a_unix_socket_is_local(hosts):
    assert is_local(f"postgresql://{hosts}/x")
