"""What may stand between vsmgw and PostgreSQL: a link that falls silent, a pooler, and TLS."""

import asyncio
import os
import pwd
import socket
import subprocess
import tempfile
import threading
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from loadtests.faults.proxy import Proxy
from loadtests.ports import free_ports
from loadtests.testbed.postgres import DATABASE, USER
from tests.rig import eventually
from tests.support import need_program
from vsmgw import files
from vsmgw.pki.authority import Authority
from vsmgw.site.layout import Address


def url_at(server, *ports, query=""):
    """The server's URL with these ports of the loopback address as its hosts."""
    hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
    return f"postgresql://{USER}:{server.password}@{hosts}/{DATABASE}{query}"


class Link:
    """A way to a server. Once it is silent, it still accepts connections, and passes nothing."""

    def __init__(self, proxy, port):
        self.port = port
        self._proxy = proxy

    def fall_silent(self):
        self._proxy.partitioned = True

    def delay(self, each_way_s):
        self._proxy.delay_s = each_way_s


@contextmanager
def link_to(server):
    loop = asyncio.new_event_loop()

    async def start():
        proxy = Proxy(Address("127.0.0.1", server.port), payload_bytes=1)
        return proxy, await proxy.listen("127.0.0.1")

    async def stop():
        proxy.close()

    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    proxy, address = asyncio.run_coroutine_threadsafe(start(), loop).result()
    try:
        yield Link(proxy, address.port)
    finally:
        asyncio.run_coroutine_threadsafe(stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def mute_port():
    """TCP connects to it, and nothing is ever said."""
    with socket.create_server(("127.0.0.1", 0), backlog=512) as listener:
        yield listener.getsockname()[1]


@contextmanager
def full_port():
    """Its backlog is full, so not even TCP gets an answer."""
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        for _ in range(3):
            filler = stack.enter_context(socket.socket())
            filler.setblocking(False)
            filler.connect_ex(listener.getsockname())
        yield listener.getsockname()[1]


def _listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def pgbouncer(server, **settings):
    """Gives its port."""
    program = need_program("pgbouncer")
    port = free_ports(1)
    with tempfile.TemporaryDirectory(prefix="vsmgw-pgbouncer-") as name:
        folder = Path(name)
        settings |= {"listen_addr": "127.0.0.1", "listen_port": port, "unix_socket_dir": ""}
        settings |= {"auth_type": "scram-sha-256", "auth_file": folder / "users"}
        lines = ["[databases]", f"* = host=127.0.0.1 port={server.port}", "[pgbouncer]"]
        lines += [f"{key} = {value}" for key, value in settings.items()]
        (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        (folder / "users").write_text(f'"{USER}" "{server.password}"\n')
        # It refuses to run as root.
        user = pwd.getpwnam("nobody").pw_uid if os.geteuid() == 0 else None
        if user:
            for path in (folder, *folder.iterdir()):
                os.chown(path, user, -1)
        command = [program, "--quiet", folder / "pgbouncer.ini"]
        with subprocess.Popen(command, user=user) as process:
            try:
                eventually(lambda: process.poll() is not None or _listens(port))
                assert process.poll() is None
                yield port
            finally:
                process.kill()


def _revocation_list(authority, *identities):
    now = datetime.now(UTC) - timedelta(hours=1)
    builder = x509.CertificateRevocationListBuilder().issuer_name(authority.certificate.subject)
    builder = builder.last_update(now).next_update(now + timedelta(days=1))
    for identity in identities:
        entry = x509.RevokedCertificateBuilder().serial_number(identity.certificate.serial_number)
        builder = builder.add_revoked_certificate(entry.revocation_date(now).build())
    return builder.sign(authority.key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def demand_tls(server):
    """From now on it wants TLS, a client certificate and the password. Gives a client's files."""
    authority = Authority.create("database")
    own = authority.issue("host", "database", 1, server.hosts)
    client = authority.issue("meter", USER, 1)
    data = server.folder / "data"
    files.replace(data / "server.crt", own.cert_pem)
    files.replace(data / "server.key", own.key_pem, files.PRIVATE)
    files.replace(data / "root.crt", authority.cert_pem)
    with (data / "postgresql.conf").open("a") as config:
        config.write("ssl = on\nssl_ca_file = 'root.crt'\n")
    rule = f"hostssl all {USER} all scram-sha-256 clientcert=verify-ca\n"
    (data / "pg_hba.conf").write_text(rule)
    server.stop()
    server.start()
    passwords = f"elsewhere:*:*:*:not-ours\n{server.hosts[-1]}:*:*:{USER}:{server.password}\n"
    return {
        "ca.crt": authority.cert_pem,
        "other-ca.crt": Authority.create("other").cert_pem,
        "none.crl": _revocation_list(authority),
        "server.crl": _revocation_list(authority, own),
        "client.crt": client.cert_pem,
        "client.key": client.key_pem,
        "passwords": passwords.encode(),
    }


def write_client_files(folder, contents):
    folder.mkdir(exist_ok=True)
    for name, content in contents.items():
        files.replace(folder / name, content, files.PRIVATE, sync=False)


def tls_url(server, **changes):
    """It names each kind of file, by a relative path, and has no password."""
    query = {
        "sslmode": "verify-full",
        "sslrootcert": "ca.crt",
        "sslcrl": "none.crl",
        "sslcert": "client.crt",
        "sslkey": "client.key",
        "passfile": "passwords",
        **changes,
    }
    options = "&".join(f"{name}={value}" for name, value in query.items() if value)
    return f"postgresql://{USER}@{server.hosts[-1]}:{server.port}/{DATABASE}?{options}"
