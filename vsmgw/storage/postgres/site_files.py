"""A site's registry, settings and keys in the database, for replicas that have no folder.

Each file is encrypted with AES-256-GCM and bound to its name. So whoever can read the database
learns no key, and whoever can write it cannot add an identity.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from vsmgw.errors import InputError, VsmgwError, check_version
from vsmgw.storage.postgres.database import Database

_VERSION, _NONCE_BYTES = 1, 12


class SiteFile(NamedTuple):
    # Its path in the site's folder.
    name: str
    # The service that alone needs it, if one does.
    owner: str | None
    # None deletes it.
    content: bytes | None


def _seal(database: Database, name: str, data: bytes) -> bytes:
    nonce = os.urandom(_NONCE_BYTES)
    return (
        bytes([_VERSION]) + nonce + AESGCM(database.access.key).encrypt(nonce, data, name.encode())
    )


def _open(database: Database, name: str, sealed: bytes) -> bytes:
    check_version(f"{name} in the database", sealed[0], _VERSION)
    nonce, rest = sealed[1 : 1 + _NONCE_BYTES], sealed[1 + _NONCE_BYTES :]
    try:
        return AESGCM(database.access.key).decrypt(nonce, rest, name.encode())
    except (InvalidTag, ValueError):
        raise InputError(
            f"{name} in the database cannot be decrypted: it was altered, or the key is another's"
        ) from None


async def revision(database: Database) -> int:
    return int(await database.value("SELECT revision FROM site"))


async def publish(database: Database, files: Sequence[SiteFile], before: int, after: int) -> None:
    """All or none, and only if the database is still at revision `before`."""
    sealed = [None if data is None else _seal(database, n, data) for n, _, data in files]
    async with database.transaction(120) as db:
        sql = "UPDATE site SET revision = $2 WHERE revision = $1 RETURNING true"
        if not await db.fetchval(sql, before, after):
            raise VsmgwError("the site was changed from another folder meanwhile: try again")
        await db.execute(
            """INSERT INTO files SELECT name, owner, $4, sealed
            FROM unnest($1::text[], $2::text[], $3::bytea[]) AS new (name, owner, sealed)
            ON CONFLICT (name) DO UPDATE SET revision = $4, sealed = excluded.sealed""",
            *([each.name for each in files], [each.owner for each in files], sealed, after),
        )


async def fetch(
    database: Database, owner: str | None, after: int = 0
) -> tuple[int, dict[str, bytes | None]]:
    """The revision, and the files for all and for `owner` that changed since an earlier one."""
    rows = await database.rows(
        """SELECT site.revision, name, sealed FROM site
        LEFT JOIN files ON files.revision > $2 AND (owner IS NULL OR owner = $1)""",
        *(owner, after),
    )
    found = {name: sealed and _open(database, name, sealed) for _, name, sealed in rows if name}
    return rows[0][0], found
