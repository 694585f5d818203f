import pytest

from loadtests import sites
from loadtests.testbed.postgres import Postgres, find_binaries
from tests.support import need
from vsmgw.errors import VsmgwError
from vsmgw.fleet.deployment import Deployment


def test_a_site_whose_engine_is_away_stays_for_the_next_run(tmp_path, monkeypatch):
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/absent.sock")
    site = sites.make_site(tmp_path / "site", Deployment("docker", "vsmgw:any"), gateways=1)
    with pytest.raises(VsmgwError, match="Docker"):
        sites.remove_site(site.root)
    assert (site.root / "vsmgw.toml").exists()


def test_a_site_whose_database_is_gone_is_removed_all_the_same(tmp_path, capsys):
    need(find_binaries(), "PostgreSQL's server is not installed")
    with Postgres() as server:
        site = sites.make_site(tmp_path / "site", Deployment("process"), 1, store=server.url)
    sites.remove_site(site.root)
    assert not site.root.exists()
    assert "Could not clear up after site" in capsys.readouterr().err
