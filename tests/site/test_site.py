import os
import stat

import pytest

from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.config import TEMPLATE, Config, load_config
from vsmgw.site.live_registry import LiveRegistry
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "site", 2, 2)


def test_keys_are_private_whatever_the_umask(tmp_path):
    before = os.umask(0)
    try:
        root = create_site(tmp_path / "site", 2, 2).root
    finally:
        os.umask(before)
    keys = [p for p in root.rglob("*") if p.is_file() and b"PRIVATE KEY" in p.read_bytes()]
    # The CA, concentrator, host, head end, probe, administrator and technician, and two gateways
    # with a consumer and two meters.
    assert [stat.S_IMODE(path.stat().st_mode) for path in keys] == [0o600] * 15


def test_a_site_can_be_moved(site, tmp_path):
    moved = Site(site.root.rename(tmp_path / "moved"))
    contents = [path.read_bytes() for path in moved.root.rglob("*") if path.is_file()]
    assert not any(bytes(tmp_path) in content for content in contents)
    assert moved.describe()["ca"] == str(moved.root / "public" / "ca.crt")


def test_a_failed_init_leaves_nothing(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        create_site(tmp_path / "site", advance=interrupt)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["../x", "a/b", "a+", "#", "", "-x", "ä", "x" * 65, "M-00001"])
def test_an_unfit_or_taken_id_changes_nothing(site, name):
    before = site.registry_file.read_bytes()
    with pytest.raises(InputError), provision(site) as provisioner:
        provisioner.add_meter("gw-00001", name)
    assert site.registry_file.read_bytes() == before


@pytest.mark.parametrize(
    ("content", "cause"), [(b'{"version": 99}', "format version 99"), (b"{", "damaged")]
)
def test_a_service_keeps_its_registry_if_the_new_one_is_unreadable(site, content, cause):
    live = LiveRegistry(site.registry_file)
    site.registry_file.write_bytes(content)
    with pytest.raises(InputError, match=cause):
        live.refresh()
    assert len(live.refresh().meters) == 4


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_template_shows_the_defaults_as_any_editor_saves_it(tmp_path, encoding):
    (tmp_path / "vsmgw.toml").write_text(TEMPLATE, encoding, newline="\r\n")
    assert load_config(tmp_path / "vsmgw.toml") == Config()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[gateway]\nquota_md = 5", r"'quota_md' in \[gateway\]; did you mean 'quota_mb'"),
        ("[network]\nquota_mb = 5", "belongs in another table"),
        ("[gatway]", "did you mean 'gateway'"),
        ("[gateway]\nquota_mb = '5'", "gateway.quota_mb"),
        ("[gateway]\nquota_mb = nan", "gateway.quota_mb"),
        ("[gateway]\ntimezone = 'Europe'", "not a time zone"),
        ("[network]\nlisten = 'all'", "not an IP address"),
        ("[network]\nnames = ['concentrator.vsmgw.internal']", "not a host name"),
        ("version = 99\n[future]", "format version 99"),
        ("listen = ", "not valid TOML"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, cause):
    (tmp_path / "vsmgw.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_config(tmp_path / "vsmgw.toml")
