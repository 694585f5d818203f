"""A public authority's certificate for browsers, beside the site's own for programs."""

import http.client
import json
import os
import socket
import ssl
import subprocess
import time
from contextlib import closing

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import (
    BestAvailableEncryption,
    Encoding,
    NoEncryption,
    PrivateFormat,
)
from cryptography.x509.oid import ExtendedKeyUsageOID

from tests.gateway.helpers import run
from tests.public_ca import NAME, PublicCa
from tests.rig import eventually
from tests.support import VSMGW
from vsmgw.errors import InputError
from vsmgw.maintenance.folder_alarms import folder_alarms
from vsmgw.service.public_tls import PublicTls
from vsmgw.site import Site, store
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site

OWN_NAME = "gateway.example.org"
DAY_S = 86_400


@pytest.fixture
def ca(tmp_path):
    return PublicCa(tmp_path / "ca")


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "site", settings={"network": {"names": [OWN_NAME]}})


def page_url(site):
    return json.loads(run("gateways", "password", site.root, "gw-00001", "--json"))["url"]


def refusal(site, *flags):
    with pytest.raises(InputError) as raised:
        run("configure", site.root, *flags)
    return str(raised.value)


def visit(rig, name, trusted, identity=None, path="/api/household"):
    """The status and the server's certificate, for a client that knows the host by `name`."""
    context = ssl.create_default_context(cafile=trusted)
    if identity:
        context.load_cert_chain(identity["cert"], identity["key"])
    address = rig.site.address(rig.site.registry(), "h1", "han")
    with closing(http.client.HTTPConnection(name)) as connection:
        plain = socket.create_connection(address, timeout=30)
        connection.sock = context.wrap_socket(plain, server_hostname=name)
        shown = connection.sock.getpeercert(binary_form=True)
        connection.request("GET", path)
        return connection.getresponse().status, shown


def test_browsers_and_programs_share_the_port_through_a_renewal_and_a_removal(make_rig, ca):
    rig = make_rig(1, network={"names": [OWN_NAME]}).start("gateway")
    consumer = rig.info["gateways"][0]["consumer"]
    for key in (rsa.generate_private_key(65537, 2048), ec.generate_private_key(ec.SECP384R1())):
        issued = ca.issue(OWN_NAME, NAME, key=key)
        said = run("configure", rig.root, *ca.flags)
        assert f"{OWN_NAME} keeps the site's own certificate" in said
        assert visit(rig, NAME, ca.root, path="/") == (200, issued)
        # The client has a certificate, and is not asked for it.
        assert visit(rig, NAME.upper(), ca.root, consumer) == (401, issued)
        for name in (OWN_NAME, "localhost", "127.0.0.1"):
            status, _ = visit(rig, name, rig.site.ca_cert, consumer)
            assert status == 200
    assert rig.site.public_identity("h1").stat().st_mode & 0o777 == 0o600
    assert page_url(rig.site) == rig.info["han_url"].replace("127.0.0.1", NAME) + "/"
    assert "certificate" not in str(rig.status()["alarms"])

    ca.issue(days=(-80, 10))
    run("configure", rig.root, *ca.flags)
    assert f"the public certificate of {NAME} must be renewed" in str(rig.status()["alarms"])

    run("configure", rig.root, "--no-public-cert")
    with pytest.raises(ssl.SSLCertVerificationError):
        visit(rig, NAME, ca.root)
    assert not list(rig.root.rglob("public.pem"))
    assert "certificate" not in str(rig.status()["alarms"])
    assert page_url(rig.site) == rig.info["han_url"] + "/"


@pytest.mark.slow
def test_it_moves_into_postgres_and_reaches_a_replica_without_a_folder(
    make_rig, postgres, tmp_path, ca
):
    rig = make_rig(1)
    issued = ca.issue()
    run("configure", rig.root, *ca.flags)
    run("store", "move", rig.root, postgres.url)
    secret = tmp_path / "secret"
    secret.write_bytes(store.secret(Site(rig.root)))
    rig.processes["gateway"] = subprocess.Popen(
        [*VSMGW, "replica", "h1", "--secret", secret], env={**os.environ, "TMPDIR": str(tmp_path)}
    )
    eventually(rig.status)
    assert visit(rig, NAME, ca.root) == (401, issued)
    renewed = ca.issue()
    run("configure", rig.root, *ca.flags)
    eventually(lambda: visit(rig, NAME, ca.root) == (401, renewed))
    run("configure", rig.root, "--no-public-cert")
    eventually(lambda: not list(tmp_path.rglob("public.pem")))


def test_new_and_migrated_hosts_get_it_and_one_without_it_is_an_alarm(site, ca):
    ca.issue()
    run("configure", site.root, *ca.flags)
    with provision(site) as provisioner:
        provisioner.add_host()
        provisioner.replace_host("h1", "h1-2")
    for host in ("h1-2", "h2"):
        assert ca.chain.read_bytes() in site.public_identity(host).read_bytes()
    assert not folder_alarms(site)
    site.public_identity("h2").unlink()
    assert "not all have the same public certificate" in folder_alarms(site)[0]
    run("configure", site.root, *ca.flags)
    assert not folder_alarms(site)


def test_a_name_of_the_site_or_under_a_wildcard_must_be_asked_for_and_then_stays(site, ca):
    ca.issue(OWN_NAME)
    assert f"--public-name {OWN_NAME}" in refusal(site, *ca.flags)
    assert "another name" in run("configure", site.root, *ca.flags, "--public-name", OWN_NAME)
    ca.issue("*.example.org")
    run("configure", site.root, *ca.flags)
    assert page_url(site) == f"https://{OWN_NAME}:8884/"
    assert "not for a.b.example.org" in refusal(site, *ca.flags, "--public-name=a.b.example.org")
    ca.issue("shop.example.com")
    assert f"not for {OWN_NAME}" in refusal(site, *ca.flags)
    run("configure", site.root, "--no-public-cert")
    ca.issue("*.example.org")
    assert "wildcard" in refusal(site, *ca.flags)


def test_a_bad_chain_or_key_is_named_and_changes_nothing(site, ca, tmp_path):
    ca.issue()
    run("configure", site.root, *ca.flags)
    before = site.public_identity("h1").read_bytes()
    for cause, faults in {
        "ended at": {"days": (-90, -1)},
        "not valid before": {"days": (1, 90)},
        "not one for a server": {"purpose": ExtendedKeyUsageOID.CLIENT_AUTH},
        "2048 bits": {"key": rsa.generate_private_key(65537, 1024)},
        "P-256": {"key": ed25519.Ed25519PrivateKey.generate()},
    }.items():
        ca.issue(**faults)
        assert cause in refusal(site, *ca.flags)
    key = ec.generate_private_key(ec.SECP256R1())
    ca.issue(key=key)
    other = PublicCa(tmp_path / "other")
    other.issue()
    for cause, chain in {
        "is not the key of": other.chain.read_bytes(),
        "must come before": ca.issuer_pem + ca.leaf_pem,
        "not issued by certificate 2": ca.leaf_pem + other.issuer_pem,
        "no readable certificates": ca.key.read_bytes(),
        "more than 64 KiB": ca.leaf_pem * 1000,
    }.items():
        ca.chain.write_bytes(chain)
        assert cause in refusal(site, *ca.flags)
    ca.chain.write_bytes(ca.leaf_pem + ca.issuer_pem)
    ca.key.write_bytes(
        ca.issuer_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    )
    assert "is the key of an issuer" in refusal(site, *ca.flags)
    ca.chain.write_bytes(ca.leaf_pem)
    locked = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(b"x"))
    ca.key.write_bytes(locked)
    assert "passphrase" in refusal(site, *ca.flags)
    ca.key.unlink()
    assert "cannot be read" in refusal(site, *ca.flags)
    assert "give both" in refusal(site, "--public-cert", ca.chain)
    assert site.public_identity("h1").read_bytes() == before


@pytest.mark.parametrize(("lifetime", "ahead"), [(365, 30), (90, 22.5), (45, 14)])
def test_the_alarm_comes_after_an_acme_client_would_have_renewed(site, ca, lifetime, ahead):
    ca.issue(days=(0, lifetime))
    run("configure", site.root, *ca.flags)
    public = PublicTls(site.public_identity("h1"))
    due_s = time.time() + (lifetime - ahead) * DAY_S
    assert not public.alarms(due_s - 600)
    assert "it ends at" in public.alarms(due_s + 600)[0]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b'"version":1', b'"version":2', "version 2"),
        (b"{", b"", "damaged"),
        (b"BEGIN PRIVATE", b"", "cannot load"),
    ],
)
def test_an_unusable_file_is_an_alarm_until_it_is_installed_again(site, ca, old, new, cause):
    ca.issue()
    run("configure", site.root, *ca.flags)
    path = site.public_identity("concentrator")
    path.write_bytes(path.read_bytes().replace(old, new))
    public = PublicTls(path)
    assert cause in public.alarms(time.time())[0]
    run("configure", site.root, *ca.flags)
    assert not public.alarms(time.time())
