"""init, configure, meter, gateways and renew."""

import json
from pathlib import Path

import pytest
from cryptography import x509

from tests.gateway.helpers import run
from tests.support import vsmgw
from vsmgw.errors import InputError
from vsmgw.site import Site
from vsmgw.site.provisioning import Provisioner
from vsmgw.site.setup import create_site


def certificate(path):
    return x509.load_pem_x509_certificate(Path(path).read_bytes())


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "site", 2)


def test_init_prints_the_contract_and_never_overwrites(tmp_path):
    flags = ["--gateways", 2, "--meters-per-gateway", 3, "--base-port", 20000, "--json"]
    info = json.loads(vsmgw("init", "site", *flags, cwd=tmp_path).stdout)
    assert info["lmn"] == {"host": "127.0.0.1", "port": 20000}
    assert [info[key] for key in ("han_url", "gateway_ops_url", "concentrator_ops_url")] == [
        "https://127.0.0.1:20001",
        "http://127.0.0.1:20002",
        "http://127.0.0.1:20004",
    ]
    assert [len(gateway["meters"]) for gateway in info["gateways"]] == [3, 3]
    (line,) = vsmgw("init", "site", cwd=tmp_path, code=2).stderr.splitlines()
    assert "never overwrites" in line
    for gateway in info["gateways"]:
        for identity in (gateway["consumer"], *gateway["meters"]):
            assert Path(identity["key"]).is_absolute()
            certificate(identity["cert"]).verify_directly_issued_by(certificate(info["ca"]))


def test_address_and_names_are_set_and_changed(tmp_path):
    def names():
        extensions = certificate(Site(root).identity("h1")).extensions
        alternatives = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return {str(name.value) for name in alternatives}

    run("init", root := tmp_path / "site", "--listen", "127.0.0.2", "--name", "old.example")
    assert {"old.example", "127.0.0.2"} <= names()
    assert "restart" in run("configure", root, "--listen", "127.0.0.3", "--name", "new.example")
    assert names() & {"old.example", "new.example", "127.0.0.3"} == {"new.example", "127.0.0.3"}
    assert Site(root).describe()["lmn"]["host"] == "127.0.0.3"
    assert "# Where meters connect" in (root / "vsmgw.toml").read_text()


def test_add_list_and_revoke(site):
    def states(kind):
        return {
            each["id"]: each["state"] for each in json.loads(run(kind, "list", site.root, "--json"))
        }

    added = json.loads(run("gateways", "add", site.root, "flat", "--meters", 2, "--json"))
    assert [meter["id"] for meter in added["meters"]] == ["m-00003", "m-00004"]
    assert "meters/gas/readings" in run("meter", "add", site.root, "gas", "--gateway", "gw-00001")
    run("meter", "revoke", site.root, "m-00001")
    run("gateways", "revoke", site.root, "flat")
    assert [name for name, state in states("meter").items() if state == "active"] == [
        "m-00002",
        "gas",
    ]
    assert states("gateways") == {"gw-00001": "active", "gw-00002": "active", "flat": "revoked"}
    assert all("flat" in run(kind, "list", site.root) for kind in ("meter", "gateways"))
    assert "m-00001" not in run("renew", site.root, "--all")
    with pytest.raises(InputError, match="stays so"):
        run("renew", site.root, "m-00001")


def test_renew_takes_what_is_named_or_due(site):
    assert run("renew", site.root, "--within", 60) == "Nothing is due.\n"
    assert len(run("renew", site.root, "--within", 731).splitlines()) == 12
    assert run("renew", site.root, "m-00001", "--revoke-old") == "Renewed meter m-00001.\n"
    assert [len(meter.cert.serials) for meter in site.registry().meters.values()] == [1, 2]


def test_an_interrupted_renewal_locks_nobody_out(site, monkeypatch):
    def fail(*_):
        raise OSError("no space left")

    monkeypatch.setattr(Provisioner, "issue_signing_key", fail)
    with pytest.raises(OSError, match="no space"):
        run("renew", site.root, "--all", "--revoke-old")
    registry = site.registry()
    assert registry.hosts["h1"].cert.serials == [
        f"{certificate(site.identity('h1')).serial_number:x}"
    ]
    assert not registry.gateways["gw-00001"].cert.revoked


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("init new --store postgresql://user:secret#@127.0.0.1", "percent-encoded"),
        ("init new --listen everywhere", "not an IP address"),
        ("init new --gateways 100001", "up to 100,000"),
        ("configure site", "give --listen"),
        ("meter add site", "say which gateway"),
        ("meter add site --gateway gw-00001 --tz Mars", "not a time zone"),
        ("meter revoke site nobody", "no meter 'nobody'"),
        ("gateways add site --host h9", "no host 'h9'"),
        ("renew site", "say what to renew"),
        ("export new", "is not a site"),
        ("export site --meter nobody", "no meter 'nobody'"),
        ("export site --from 2026-02-01 --to 2026-01-01", "later than"),
        ("export site --decimal-comma", "needs --format csv"),
    ],
)
def test_bad_usage_names_its_cause(site, monkeypatch, line, cause):
    monkeypatch.chdir(site.root.parent)
    with pytest.raises(InputError, match=cause):
        run(*line.split())
    assert not Path("new").exists()


COMMANDS = ["init", "configure", "renew", "gateway", "concentrator", "export", "quarantine"]
COMMANDS += [
    f"{group} {verb}" for group in ("meter", "gateways") for verb in ("add", "list", "revoke")
]


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example(name):
    assert f"vsmgw {name} site" in run(*name.split(), "--help").partition("Example:")[2]
