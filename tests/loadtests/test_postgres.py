import os

import pytest

from loadtests.testbed.postgres import Postgres, find_binaries
from vsmgw.errors import VsmgwError

pytestmark = pytest.mark.skipif(
    find_binaries() is None and not os.environ.get("CI"), reason="PostgreSQL is not installed"
)


def test_commits_outlive_a_crash_and_with_a_standby_the_disk(tmp_path):
    with Postgres(tmp_path) as server:
        assert server.sql("SHOW fsync") == "on"
        server.sql("CREATE TABLE t AS SELECT 1 AS n")
        server.crash()
        with pytest.raises(VsmgwError, match="psql failed"):
            server.sql("SELECT 1")
        server.start()
        assert "automatic recovery" in (server.folder / "server.log").read_text()
        server.stop()
        server.start()

        standby = server.standby()
        server.sql("INSERT INTO t VALUES (2)")
        disks = [server.folder, standby.folder]
        server.destroy()
        standby.promote()
        standby.sql("INSERT INTO t VALUES (4)")
        assert standby.sql("SELECT sum(n) FROM t") == "7"
    assert standby.pid is None
    assert not any(disk.exists() for disk in disks)
