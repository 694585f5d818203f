"""`vsmgw helm-values`. tests/deploy/test_chart.py gives its output to Helm."""

import pytest
import yaml

from tests.fleet.helpers import attempt
from tests.gateway.helpers import run
from vsmgw.errors import InputError
from vsmgw.fleet import deployment
from vsmgw.fleet.deployment import Deployment
from vsmgw.fleet.replica_bootstrap import fetched_site
from vsmgw.site import store
from vsmgw.site.locks import ServiceLock
from vsmgw.site.setup import create_site, edited

DIGEST = "sha256:" + "0" * 64


@pytest.fixture
def site(postgres, tmp_path, monkeypatch):
    """Its database is on loopback, and passes for one that pods reach."""
    monkeypatch.setattr("vsmgw.site.backend.postgres.is_local", lambda url: False)
    settings = {"store": {"url": postgres.url}, "network": {"base_port": 30000}}
    return create_site(tmp_path / "site", 4, hosts=2, settings=settings)


def printed(site, *flags):
    return yaml.safe_load(run("helm-values", site.root, *flags))


def change(site, **settings):
    text, _ = edited(site.config_file.read_text(), settings)
    site.config_file.write_text(text)


def refusal(site, *flags):
    before = deployment.read(site)
    with pytest.raises(InputError) as refused:
        attempt("helm-values", site.root, *flags)
    assert deployment.read(site) == before
    return str(refused.value)


def test_it_prints_the_site_and_notes_where_it_runs(site, postgres):
    change(site, network={"passwords": True}, swarm={"replicas": 3}, supervision={"start_s": 0.5})
    values = printed(site, "--image", "vsmgw:1")
    assert values["gateway"] == {"replicas": 3}
    assert values["site"]["id"] == site.registry().site
    assert values["site"]["startSeconds"] == 1
    assert values["site"]["concentrator"] == {"ports": {"wan": 30003, "ops": 30004}}
    ports = {"lmn": 30010, "han": 30011, "ops": 30012, "password": 30015, "wake": 30016}
    assert values["site"]["shards"][1] == {"name": "h2", "gateways": 2, "ports": ports}
    assert postgres.password not in str(values)
    assert deployment.read(site) == Deployment("kubernetes", "vsmgw:1")


def test_new_settings_reach_a_replica_and_change_the_digest(site, tmp_path, monkeypatch):
    before = printed(site)["site"]["settings"]
    assert printed(site)["site"]["settings"] == before
    change(site, gateway={"retention_days": 7})
    assert printed(site)["site"]["settings"] != before

    (tmp_path / "secret").write_bytes(store.secret(site))
    # A replica takes its process for itself.
    monkeypatch.setenv(store.URL_VARIABLE, "")
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with fetched_site(tmp_path / "secret", "h1") as fetched:
        assert fetched.config.gateway.retention_days == 7


def test_an_images_name_is_taken_apart(site):
    assert "image" not in printed(site)
    for image, parts in {
        "vsmgw": ["vsmgw", "", ""],
        "vsmgw:1.10": ["vsmgw", "1.10", ""],
        "example.org:5000/a/vsmgw": ["example.org:5000/a/vsmgw", "", ""],
        f"example.org/vsmgw:007@{DIGEST}": ["example.org/vsmgw", "007", DIGEST],
    }.items():
        assert list(printed(site, "--image", image)["image"].values()) == parts
    for image in ("", "vsmgw:", "a b", "vsmgw:1\nsite: {}"):
        assert "not an image's name" in refusal(site, "--image", image)


def test_it_refuses_a_database_that_pods_cannot_use(postgres, tmp_path):
    assert "vsmgw store move" in refusal(create_site(tmp_path / "sqlite"))
    on_loopback = create_site(tmp_path / "loopback", settings={"store": {"url": postgres.url}})
    assert "a container would take" in refusal(on_loopback)


def test_it_refuses_a_head_end_on_loopback(site):
    change(site, headend={"url": "http://127.0.0.1:9/readings"})
    assert "[headend] url is on loopback" in refusal(site)


def test_it_refuses_a_site_that_runs_in_another_way(site):
    with ServiceLock(site, "h2").claim():
        assert "vsmgw down" in refusal(site)
    deployment.remember(site, Deployment("swarm", "vsmgw:1"))
    assert "vsmgw down" in refusal(site)
