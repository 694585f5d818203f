"""Backs a site's schema up with PostgreSQL's own pg_dump."""

import asyncio
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vsmgw import files
from vsmgw.errors import VsmgwError
from vsmgw.storage.postgres import parameters, session
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.parameters import Parameters, Server
from vsmgw.storage.postgres.servers import Link, Servers

_SERVICE = "vsmgw"


def _url_of(server: Server, given: Parameters) -> str:
    """With only what every release of libpq knows, and no password: others can read arguments."""
    chosen = {name: given[name] for name in parameters.FOR_DRIVER if name in given}
    chosen.pop("sslpassword", None)
    chosen["service"] = _SERVICE
    if chosen.get("sslnegotiation") == "postgres":
        del chosen["sslnegotiation"]
    if server.host:
        chosen["host"] = server.host
    if server.port:
        chosen["port"] = str(server.port)
    chosen["connect_timeout"] = str(session.connect_timeout_s(given))
    return parameters.with_parameters("postgresql://", chosen)


@contextmanager
def _environment(access: Access) -> Iterator[dict[str, str]]:
    """Hands pg_dump the passwords. That of a key has no variable, and goes in a private file."""
    given = parameters.effective(access.url)
    key_password = given.get("sslpassword", "")
    if "\n" in key_password or key_password != key_password.rstrip():
        raise VsmgwError("pg_dump cannot take an sslpassword with a line break or a final space")
    # The URL has what libpq's variables say.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    environment["PGPASSWORD"] = session.password_of(access, given) or ""
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="vsmgw-") as service_file:
        service_file.write(f"[{_SERVICE}]\n")
        if key_password:
            service_file.write(f"sslpassword={key_password}\n")
        service_file.flush()
        environment["PGSERVICEFILE"] = service_file.name
        yield environment


async def _run(
    command: list[str], environment: dict[str, str], servers: Servers, link: Link
) -> None:
    """Until pg_dump ends, or another server replaces that of the connection beside it."""
    process = await asyncio.create_subprocess_exec(
        *command,
        env=environment,
        stderr=asyncio.subprocess.PIPE,
    )

    def kill() -> None:
        with suppress(ProcessLookupError):
            process.kill()

    def kill_if_replaced(*_: object) -> None:
        # A server may also end the connection only because it is idle.
        if servers.current != link.server:
            kill()

    link.db.add_termination_listener(kill_if_replaced)
    try:
        _, complaint = await process.communicate()
    finally:
        kill()
    if process.returncode:
        cause = " ".join(complaint.decode(errors="replace").split())
        if servers.current != link.server:
            cause = f"the connection to {link.server} was lost"
        raise VsmgwError(f"the backup failed: {cause or 'pg_dump was killed'}")


async def dump(access: Access, path: Path) -> None:
    """Writes an archive that pg_restore reads.

    pg_dump would wait for ever for a silent server, and would take a standby. So it is given only
    the server that takes writes, which is watched meanwhile.
    """
    program = shutil.which("pg_dump")
    if program is None:
        raise VsmgwError("the backup needs pg_dump, which is not installed")
    # pg_dump keeps the mode of a file that is there, and would make a new one readable by all.
    files.replace(path, b"", files.PRIVATE)
    command = [program, "--format=custom", "--no-password", f"--schema={access.schema}"]
    command.append(f"--file={path}")
    servers = Servers(access)
    link = await servers.connect()
    try:
        command.append(f"--dbname={_url_of(link.server, parameters.effective(access.url))}")
        with _environment(access) as environment, servers.watching(link):
            await _run(command, environment, servers, link)
    finally:
        link.db.terminate()
