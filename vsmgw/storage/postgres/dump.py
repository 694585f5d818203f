"""Backs a site's schema up with PostgreSQL's own pg_dump."""

import asyncio
import os
import shutil
from contextlib import suppress
from pathlib import Path

from vsmgw import files
from vsmgw.errors import VsmgwError
from vsmgw.storage.postgres import parameters, session
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.parameters import Parameters, Server
from vsmgw.storage.postgres.servers import Link, Servers


def _url_of(server: Server, given: Parameters) -> str:
    """With only what every release of libpq knows."""
    chosen = {name: given[name] for name in parameters.FOR_DRIVER if name in given}
    if chosen.get("sslnegotiation") == "postgres":
        del chosen["sslnegotiation"]
    if server.host:
        chosen["host"] = server.host
    if server.port:
        chosen["port"] = str(server.port)
    chosen["connect_timeout"] = str(session.connect_timeout_s(given))
    return parameters.with_parameters("postgresql://", chosen)


async def _run(command: list[str], access: Access, servers: Servers, link: Link) -> None:
    """Until pg_dump ends, or another server replaces that of the connection beside it."""
    given = parameters.effective(access.url)
    # The URL has what libpq's variables say.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    # Other users can read a process's arguments, but not its environment.
    environment["PGPASSWORD"] = session.password_of(access, given) or ""
    process = await asyncio.create_subprocess_exec(
        *command,
        f"--dbname={_url_of(link.server, given)}",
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
        with servers.watching(link):
            await _run(command, access, servers, link)
    finally:
        link.db.terminate()
