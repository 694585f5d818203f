"""`fit`, `failures` and the console read a site's file and its database as one log."""

import json

import pytest

from loadtests.testbed.postgres import Postgres
from tests.analysis.fleets import write_log
from tests.analysis.test_logs import failure, up
from tests.support import vsmgw
from vsmgw.analysis import load
from vsmgw.console.availability import read_record
from vsmgw.site import store
from vsmgw.site.setup import create_site
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.postgres import failure_log
from vsmgw.storage.postgres.database import opened


def site_with_both_logs(folder, server):
    site = create_site(folder, settings={"store": {"url": server.url}})
    write_log(site.failure_log, [up("h1", 0, 100), failure("h1", 100, 110, False)])
    stored = [up("h1", 110, 300, observer="a"), failure("h1", 300, 330, False, observer="a")]
    with opened(store.access(site)) as session:
        session.run(failure_log.write(session.database, stored))
    return site


def test_the_file_and_the_database_are_one_log(tmp_path, postgres):
    site = site_with_both_logs(tmp_path / "site", postgres)
    with site.failure_log.open("ab") as file:
        file.write(b'{"type":"exposure","v":1,"si')
    archive = tmp_path / "archive.jsonl"
    vsmgw("failures", site.root, "--out", archive)
    assert vsmgw("failures", site.root).stdout == archive.read_text()
    for paths in ([site.root], [archive], [archive, site.root]):
        data = load(paths)
        assert data.end == 290
        assert data.repairs.tolist() == [10, 30]
    assert json.loads(vsmgw("fit", site.root, "--json").stdout)["observed"]["down_time"] == 40
    [service] = read_record(site).services
    assert len(service.outages) == 2


@pytest.mark.slow
@pytest.mark.usefixtures("postgres")
def test_half_a_log_gives_no_figure(tmp_path):
    with Postgres() as server:
        site = site_with_both_logs(tmp_path / "site", server)
    for command in ("fit", "failures"):
        result = vsmgw(command, site.root, code=1)
        assert "the failure log in the database cannot be read" in result.stderr
        assert not result.stdout
    with pytest.raises(UnavailableError, match="failure log in the database"):
        read_record(site)


@pytest.mark.parametrize("command", ["fit", "failures"])
def test_a_site_without_a_record_says_so(tmp_path, command):
    site = create_site(tmp_path / "site")
    assert "has no failure log yet" in vsmgw(command, site.root, code=2).stderr


def test_the_sites_own_log_is_not_overwritten(tmp_path):
    site = create_site(tmp_path / "site")
    write_log(site.failure_log, [up("h1", 0, 100)])
    assert "overwrite" in vsmgw("failures", site.root, "--out", site.failure_log, code=2).stderr
