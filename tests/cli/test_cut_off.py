"""Each command that changes a site, killed before each of its file operations in turn."""

import json
import re
import shlex
import shutil

import pytest
from cryptography import x509

from tests.gateway.helpers import first_meter, readings, run, send, values
from tests.killing import each_kill, killed_at
from tests.support import vsmgw
from vsmgw.errors import InputError
from vsmgw.maintenance.folder_alarms import folder_alarms
from vsmgw.pki.signing import load_private_key
from vsmgw.pki.tls import client_context, server_context
from vsmgw.site import Site, store
from vsmgw.site.backend import open_backend
from vsmgw.site.setup import create_site
from vsmgw.storage.postgres.database import blocking

slow = pytest.mark.slow


def serial_in(path):
    return f"{x509.load_pem_x509_certificate(path.read_bytes()).serial_number:x}"


def check_services(site):
    """Each could start now, be accepted, and sign."""
    registry = site.registry()
    services = {"h1": registry.hosts["h1"].cert, "concentrator": registry.concentrator}
    for name, credential in services.items():
        assert serial_in(site.identity(name)) in credential.serials
        server_context(site.ca_cert, site.identity(name))
    if site.config.network.passwords:
        assert site.rsa_identity("h1").exists()
    for name, gateway in registry.gateways.items():
        load_private_key(site.signing_key(gateway.host, name, len(gateway.keys) - 1).read_bytes())


def check_whole(site):
    check_services(site)
    for role, name, credential in site.registry().clients():
        if not credential.revoked:
            cert, key = site.client(role, name)
            assert serial_in(cert) in credential.serials
            client_context(site.ca_cert, cert, key)
    assert folder_alarms(site) == []


def follow(alarms):
    """Runs the commands that the alarms name."""
    for alarm in alarms:
        program, *words = shlex.split(re.search("`(.*)`", alarm)[1])
        assert program == "vsmgw"
        run(*words)


def resetter(root):
    """A function that puts the folder back as it is now."""
    saved = shutil.copytree(root, root.with_name("saved"))

    def reset():
        shutil.rmtree(root)
        shutil.copytree(saved, root)

    return reset


def remover(root):
    return lambda: shutil.rmtree(root, ignore_errors=True)


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "a site")


@slow
@pytest.mark.parametrize("on_postgres", [False, True])
def test_a_killed_renewal_locks_nobody_out_and_is_finished(request, tmp_path, on_postgres):
    settings = {"store": {"url": request.getfixturevalue("postgres").url}} if on_postgres else {}
    site = create_site(tmp_path / "a site", settings=settings)
    names = ["h1", "gw-00001"]
    before = []

    def remember():
        before[:] = site.registry().hosts["h1"].cert.serials

    for _ in each_kill(remember, "renew", site.root, *names, "--revoke-old"):
        check_services(site)
        follow(folder_alarms(site))
        check_whole(site)
        registry = open_backend(site).newest_registry()
        assert registry.hosts["h1"].cert.serials == [serial_in(site.identity("h1"))]
        # All or nothing: a renewed host comes with a renewed gateway, whose old key is gone.
        if registry.hosts["h1"].cert.serials != before:
            assert len(list(site.keys("h1").glob("gw-00001.*.pem"))) == 1
    check_whole(site)
    assert not list(site.root.rglob("*.next"))


@slow
@pytest.mark.parametrize(
    "line",
    [
        "configure SITE --name new.example",
        "meter add SITE kitchen",
        "meter revoke SITE m-00001",
        "gateways add SITE flat",
        "gateways revoke SITE gw-00001",
        "party add SITE box --role device",
        "party revoke SITE technician",
        "relay add SITE bridge --meter m-00001",
        "relay revoke SITE old",
    ],
)
def test_a_killed_change_leaves_a_working_site_and_can_be_repeated(site, line):
    def outcome():
        clients = [(role, name, each.revoked) for role, name, each in site.registry().clients()]
        return clients, Site(site.root).config

    run("relay", "add", site.root, "old", "--meter", "m-00001")
    words = [site.root if word == "SITE" else word for word in line.split()]
    reset = resetter(site.root)
    run(*words)
    wanted = outcome()
    for _ in each_kill(reset, *words):
        check_services(Site(site.root))
        run(*words)
        check_whole(Site(site.root))
        assert outcome() == wanted


def test_an_add_that_is_repeated_says_where_the_first_one_left_its_files(site):
    run("meter", "add", site.root, "kitchen")
    with pytest.raises(InputError, match=r"added before, with the certificate .*kitchen\.crt"):
        run("meter", "add", site.root, "kitchen")


def check_refused_as_cut_off(root, command):
    if root.exists() and any(root.iterdir()):
        with pytest.raises(InputError, match=f"`vsmgw {command}` was cut off: run the same"):
            run("status", root)


@slow
def test_a_killed_init_says_so_and_can_be_repeated(tmp_path):
    root = tmp_path / "site"
    for _ in each_kill(remover(root), "init", root):
        check_refused_as_cut_off(root, "init")
        run("init", root)
        check_whole(Site(root))


def test_a_repeated_init_drops_the_schema_of_the_one_that_was_killed(tmp_path, postgres):
    def schemas():
        with blocking(store.access(site)) as session:
            rows = session.run(session.database.rows("SELECT nspname FROM pg_namespace"))
        return {name for (name,) in rows}

    root = tmp_path / "site"
    assert killed_at(150, "init", root, "--store", postgres.url, "--gateways", 30)
    abandoned = re.search(r"vsmgw_\w{8}", (root / "vsmgw.toml").read_text())[0]
    site = create_site(tmp_path / "other", settings={"store": {"url": postgres.url}})
    assert abandoned in schemas()
    run("init", root, "--store", postgres.url)
    assert abandoned not in schemas()


def test_a_repeated_init_deletes_nothing_of_its_user(tmp_path):
    assert killed_at(20, "init", tmp_path)
    check_refused_as_cut_off(tmp_path, "init")
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(InputError, match="never overwrites"):
        run("init", tmp_path)
    assert (tmp_path / "thesis.tex").exists()


@pytest.fixture
def used(make_rig):
    """A stopped site with five readings, and a backup with the first three."""
    rig = make_rig(1).start("concentrator", "gateway")
    rig.backup = rig.root.with_name("monday")
    send(rig, first_meter(rig), readings(3))
    rig.delivered()
    run("backup", rig.root, rig.backup)
    send(rig, first_meter(rig), readings(3, 5))
    rig.delivered()
    # This leaves write-ahead logs.
    rig.close()
    return rig


def exported(root):
    return values(map(json.loads, run("export", root).splitlines()))


@slow
@pytest.mark.parametrize("command", ["backup", "restore"])
def test_a_killed_copy_says_so_and_can_be_repeated(used, tmp_path, command):
    target = tmp_path / "copy"
    for _ in each_kill(remover(target), command, used.backup, target):
        check_refused_as_cut_off(target, command)
        run(command, used.backup, target)
        check_whole(Site(target))
        assert exported(target) == [0, 1, 2]


@slow
@pytest.mark.parametrize("service", ["concentrator", "h1"])
def test_a_killed_restore_into_a_site_raises_an_alarm_that_finishes_it(used, service):
    words = ["restore", used.backup, used.root, "--service", service]
    for _ in each_kill(resetter(used.root), *words):
        if alarms := folder_alarms(used.site):
            follow(alarms)
            assert exported(used.root) == list(range(3 if service == "concentrator" else 5))
        else:
            assert exported(used.root) == list(range(5))
        check_whole(used.site)
        journal, _ = json.loads(run("check", used.root, "--json"))
        assert (journal["state"], journal["intact"]) == ("ok", 5)


def test_a_renewal_that_was_killed_before_it_counted_is_not_taken_for_done(site):
    step = 1
    while not folder_alarms(site):
        assert killed_at(step, "renew", site.root, "m-00001", "--revoke-old")
        step += 1
    assert "renewed nothing: run it again" in run("renew", site.root)
    check_whole(site)


@pytest.mark.parametrize("stray", ["hosts/h1/keys/tls.pem", "clients/meters/m-00001.key"])
def test_status_names_a_certificate_that_would_be_refused(site, tmp_path, stray):
    """As a killed renewal of release 0.1.0 leaves it."""
    other = shutil.copytree(site.root, tmp_path / "other")
    run("renew", other, "--all")
    (site.root / stray).write_bytes((other / stray).read_bytes())
    status = json.loads(vsmgw("status", site.root, "--json").stdout)
    (alarm,) = [each for each in status["alarms"] if "would be refused" in each]
    follow([alarm])
    check_whole(site)
