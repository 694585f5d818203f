"""Backs a site's schema up with PostgreSQL's own pg_dump."""

import os
import shutil
import subprocess
from pathlib import Path

from vsmgw import files
from vsmgw.errors import VsmgwError
from vsmgw.storage.postgres.access import Access


def dump(access: Access, path: Path) -> None:
    """Writes an archive that pg_restore reads."""
    program = shutil.which("pg_dump")
    if program is None:
        raise VsmgwError("the backup needs pg_dump, which is not installed")
    # pg_dump keeps the mode of a file that is there, and would make a new one readable by all.
    files.replace(path, b"", files.PRIVATE)
    command = [program, "--format=custom", "--no-password", f"--schema={access.schema}"]
    command += [f"--file={path}", f"--dbname={access.url}"]
    # Other users can read a process's arguments, but not its environment.
    environment = {**os.environ, "PGPASSWORD": access.password or ""}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise VsmgwError(f"the backup failed: {' '.join(done.stderr.split())}")
