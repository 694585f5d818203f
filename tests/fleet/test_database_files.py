"""The files that a database's URL names reach processes, containers and replicas."""

import asyncio
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization

from loadtests.testbed.postgres import Postgres, find_binaries
from tests.fleet.test_on_postgres import bridge_address, in_containers
from tests.gateway.helpers import first_meter, readings, run, send
from tests.rig import eventually
from tests.storage.fronts import demand_tls, tls_url, write_client_files
from tests.support import VSMGW, need, vsmgw
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet.containers import IMAGE_USER
from vsmgw.site import Site, store, store_files
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import Paths
from vsmgw.site.setup import create_site, edited
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.dump import dump


def strict_server(address):
    need(find_binaries(), "PostgreSQL's server is not installed")
    with Postgres(hosts=[address]) as server:
        server.client_files = demand_tls(server)
        yield server


@pytest.fixture(scope="module")
def on_loopback():
    yield from strict_server("127.0.0.1")


@pytest.fixture(scope="module")
def on_bridge(client):
    yield from strict_server(bridge_address(client))


@pytest.fixture
def enter_files(tmp_path, monkeypatch):
    """Goes to a folder that has a server's files for clients."""

    def enter(server):
        write_client_files(tmp_path / "files", server.client_files)
        monkeypatch.chdir(tmp_path / "files")
        return tmp_path / "files"

    return enter


def with_url(site, url):
    text, _ = edited(site.config_file.read_text(), {"store": {"url": url}})
    site.config_file.write_text(text)
    return Site(site.root)


def test_pg_dump_has_no_password_in_its_arguments(on_loopback, enter_files, monkeypatch):
    async def start(*arguments, env, **options):
        assert not any("sesame" in each or on_loopback.password in each for each in arguments)
        service_files.append(Path(env["PGSERVICEFILE"]))
        assert service_files[0].stat().st_mode & 0o777 == 0o600
        return await really_start(*arguments, env=env, **options)

    key_file = enter_files(on_loopback) / "client.key"
    key = serialization.load_pem_private_key(key_file.read_bytes(), None)
    locked = serialization.BestAvailableEncryption(b"open #sesame=")
    key_file.write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked)
    )
    service_files = []
    really_start = asyncio.create_subprocess_exec
    monkeypatch.setattr(asyncio, "create_subprocess_exec", start)
    url = tls_url(on_loopback, sslpassword="open%20%23sesame%3D", passfile=None)
    archive = key_file.with_name("dump")
    asyncio.run(dump(Access(url, "public", on_loopback.password, b""), archive))
    assert archive.read_bytes().startswith(b"PGDMP")
    assert not service_files[0].exists()


def test_relative_paths_outlast_the_folder_of_the_command(
    on_loopback, enter_files, tmp_path, monkeypatch
):
    enter_files(on_loopback)
    made = create_site(tmp_path / "made", settings={"store": {"url": tls_url(on_loopback)}})
    moved = create_site(tmp_path / "moved")
    run("store", "move", moved.root, tls_url(on_loopback))
    assert "already" in run("store", "move", moved.root, tls_url(on_loopback))
    monkeypatch.chdir("/")
    run("export", made.root)
    run("export", moved.root)
    open_backend(made).upgrader().back_up(Paths(tmp_path), lambda _: None)

    # In the settings, they start from the site.
    write_client_files(made.root, on_loopback.client_files)
    run("export", with_url(made, tls_url(on_loopback)).root)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"sslrootcert": "other-ca.crt"}, "certificate verify failed"),
        ({"sslrootcert": "system"}, "certificate verify failed|no readable file"),
        ({"sslcrl": "server.crl"}, "certificate revoked"),
        ({"sslcert": None, "sslkey": None}, "requires a valid client certificate"),
        ({"sslkey": "absent.key"}, "sslkey: there is no readable file"),
    ],
)
def test_each_file_is_heeded(on_loopback, enter_files, tmp_path, changes, said):
    enter_files(on_loopback)
    with pytest.raises(VsmgwError, match=said):
        create_site(tmp_path / "site", settings={"store": {"url": tls_url(on_loopback, **changes)}})


def test_a_copy_stands_in_only_for_its_own_original(tmp_path):
    site = Paths(tmp_path)
    original = tmp_path / "a.crt"
    url = f"postgresql://db/x?sslrootcert={original}"
    of_copy = store_files.write_copies(site, url, {"sslrootcert": b"old"})
    assert store_files.located(site, url) == of_copy != url
    mistyped = url.replace("a.crt", "b.crt")
    assert store_files.located(site, mistyped) == mistyped
    original.write_bytes(b"new")
    assert store_files.located(site, url) == url


def test_containers_refuse_what_only_this_shell_says(postgres, tmp_path, monkeypatch):
    site = create_site(tmp_path / "site", settings={"store": {"url": postgres.url}})
    # Nothing connects to it.
    backend = open_backend(with_url(site, "postgresql://vsmgw@db.invalid/x?sslmode=require"))
    monkeypatch.setenv("HOME", str(tmp_path))
    assert backend.container_problem() is None
    write_client_files(tmp_path / ".postgresql", {"root.crt": b""})
    assert "root.crt: put sslrootcert into [store] url" in backend.container_problem()
    monkeypatch.setenv("PGSSLROOTCERT", "ca.crt")
    with pytest.raises(InputError, match="do not see PGSSLROOTCERT: put sslrootcert"):
        backend.prepare_mounted_access()


def test_a_secret_without_files_is_as_release_0_1_0_wrote_it(postgres, tmp_path):
    site = create_site(tmp_path / "site", settings={"store": {"url": postgres.url}})
    assert list(json.loads(store.secret(site))) == ["version", "access"]


def test_a_replica_needs_only_its_secret(on_loopback, enter_files, make_rig, tmp_path):
    folder = enter_files(on_loopback)
    rig = make_rig(store={"url": tls_url(on_loopback)})
    secret = tmp_path / "secret"
    run("store", "secret", rig.root, "--out", secret)
    _, carried = store.read_secret(secret)
    assert b"not-ours" not in carried["passfile"]
    os.chdir(tmp_path)
    shutil.rmtree(folder)
    command = [*VSMGW, "replica", "h1", "--secret", secret]
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    rig.processes["gateway"] = subprocess.Popen(command, env=environment)
    eventually(rig.status)
    send(rig, first_meter(rig), readings(3))


def test_a_replica_follows_a_ca_file_that_is_renewed(on_loopback, enter_files, make_rig, tmp_path):
    folder = enter_files(on_loopback)
    rig = make_rig(store={"url": tls_url(on_loopback)})
    secret = tmp_path / "secret"
    run("store", "secret", rig.root, "--out", secret)
    ca_file = shutil.copy(folder / "ca.crt", tmp_path / "mounted.crt")
    command = [*VSMGW, "replica", "h1", "--secret", secret]
    environment = {**os.environ, "TMPDIR": str(tmp_path), store.CA_FILE_VARIABLE: str(ca_file)}
    rig.processes["gateway"] = subprocess.Popen(command, env=environment)
    eventually(rig.status)

    # The secret has the right CA, which must not stand in for this one.
    shutil.copy(folder / "other-ca.crt", ca_file)
    on_loopback.stop()
    on_loopback.start()
    eventually(lambda: "certificate verify failed" in str(rig.status()))
    shutil.copy(folder / "ca.crt", ca_file)
    eventually(lambda: not rig.status()["unready"])
    send(rig, first_meter(rig), readings(3))


def test_a_ca_file_that_would_go_unused_is_refused(postgres, tmp_path, monkeypatch):
    site = create_site(tmp_path / "site", settings={"store": {"url": postgres.url}})
    (tmp_path / "secret").write_bytes(store.secret(site))
    monkeypatch.setenv(store.CA_FILE_VARIABLE, str(tmp_path / "ca.crt"))
    with pytest.raises(InputError, match="needs sslmode=verify-full"):
        store.read_secret(tmp_path / "secret")


@pytest.mark.slow
def test_a_service_trusts_the_systems_authorities_if_it_is_told_to(
    on_loopback, enter_files, make_rig, monkeypatch
):
    folder = enter_files(on_loopback)
    rig = make_rig(store={"url": tls_url(on_loopback)})
    url = tls_url(on_loopback, sslrootcert="system", sslmode=None)
    with_url(rig.site, store_files.anchored(url, folder))
    monkeypatch.setenv("SSL_CERT_FILE", str(folder / "ca.crt"))
    send(rig.start("gateway"), first_meter(rig), readings(3))


@in_containers
@pytest.mark.slow
def test_in_containers_with_the_systems_authorities(
    image, on_bridge, enter_files, make_site, monkeypatch
):
    folder = enter_files(on_bridge)
    site = make_site(store={"url": tls_url(on_bridge)})
    with_url(site.site, store_files.anchored(tls_url(on_bridge, sslrootcert="system"), folder))
    monkeypatch.setenv("SSL_CERT_FILE", str(folder / "ca.crt"))
    vsmgw("up", site.root, "--runtime", "docker", "--image", image, "--no-supervisor")
    site.send(5)
    eventually(lambda: len(vsmgw("export", site.root).stdout.splitlines()) == 5)
    vsmgw("down", site.root)


@in_containers
@pytest.mark.slow
def test_with_compose(image, on_bridge, enter_files, make_site):
    enter_files(on_bridge)
    site = make_site(store={"url": tls_url(on_bridge)})
    site.start_with_compose(image)
    eventually(lambda: all(each["state"] == "ready" for each in site.status()["services"]))
    site.send(5)
    assert site.holds(5)


@in_containers
@pytest.mark.slow
def test_a_container_with_nothing_but_the_secret_as_on_swarm(
    client, image, on_bridge, enter_files, make_site, tmp_path
):
    enter_files(on_bridge)
    site = make_site(store={"url": tls_url(on_bridge)})
    backend = open_backend(site.site)
    secret = tmp_path / "secret"
    secret.write_bytes(backend.replica_secret())
    secret.chmod(0o644)
    container = client.containers.run(
        image,
        ["replica", "h1"],
        detach=True,
        read_only=True,
        user=str(IMAGE_USER),
        volumes={str(secret): {"bind": "/run/secrets/vsmgw", "mode": "ro"}},
    )
    try:
        eventually(backend.replicas)
    finally:
        container.remove(force=True)
