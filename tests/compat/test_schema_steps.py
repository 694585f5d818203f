"""The rules of `vsmgw.storage.schema` hold for a real release, with steps that are planted."""

import shutil

import pytest

from tests.compat.sites import Site, json_lines, numbered_readings
from tests.compat.versions import TODAY, Version

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("compat")]

_SCHEMAS = {"sqlite": ("JOURNAL", "READINGS"), "postgres": ("SCHEMA",)}


def with_a_step(folder, *, breaking):
    """Today's code, with one more step in each schema."""
    shutil.copytree(TODAY.root / "vsmgw", folder / "vsmgw")
    step = f"Step('planted', 'CREATE TABLE planted (name text)', breaking={breaking})"
    for store, names in _SCHEMAS.items():
        with (folder / "vsmgw" / "storage" / store / "schema.py").open("a") as module:
            module.write("from vsmgw.storage.schema import Step\n")
            for name in names:
                module.write(f"{name} = {name}._replace(steps=(*{name}.steps, {step}))\n")
    return Version(folder)


def serve(version, site, number):
    """Runs the site for one reading. Returns all that the concentrator has afterwards."""
    site.start(version, "concentrator", "gateway")
    site.send(site.meters[0], numbered_readings([number]))
    site.wait_until_forwarded()
    stored = site.stored_values(site.meters[0])
    site.stop("gateway")
    site.stop("concentrator")
    return stored


def has_the_step(site, store_url, request):
    if store_url == "sqlite:":
        return all(b"planted" in path.read_bytes() for path in site.root.rglob("*.db"))
    query = f"SELECT count(*) FROM {site.schema}.planted"
    return request.getfixturevalue("postgres").sql(query) == "0"


def test_the_release_runs_after_an_additive_step(release, store_url, request, tmp_path):
    successor = with_a_step(tmp_path / "successor", breaking=False)
    with Site(release, tmp_path / "site", store_url) as site:
        serve(release, site, 1)
        serve(successor, site, 2)
        assert has_the_step(site, store_url, request)
        assert serve(release, site, 3) == [1, 2, 3]
    release.run("check", site.root)


def test_only_an_explicit_upgrade_ends_the_way_back(release, store_url, tmp_path):
    successor = with_a_step(tmp_path / "successor", breaking=True)
    backup = tmp_path / "backup"
    with Site(release, tmp_path / "site", store_url) as site:
        serve(release, site, 1)
        successor.run("export", site.root, code=2)
        assert serve(release, site, 2) == [1, 2]
        successor.run("store", "upgrade", site.root, "--yes", "--backup-to", backup)
        release.run("export", site.root, code=2)
        assert serve(successor, site, 3) == [1, 2, 3]
    if store_url == "sqlite:":
        assert len(json_lines(release.run("export", backup))) == 2
