"""A site's registry, settings and keys in the database, for replicas that have no folder.

Each file is encrypted with AES-256-GCM and bound to its name. So whoever can read the database
learns no key, and whoever can write it cannot add an identity. A sealed file is one byte with the
format's version, the nonce, and the ciphertext.
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from vsmgw.errors import InputError, VsmgwError, check_version
from vsmgw.storage.data_files import METER_KEY_SUFFIX
from vsmgw.storage.postgres.database import Database, columns

_VERSION = 1
_NONCE_BYTES = 12
_PUBLISH_TIMEOUT_S = 120


class SiteFile(NamedTuple):
    """One file that is to be published."""

    # Its path in the site's folder.
    name: str
    # The service that alone needs it, if one does.
    owner: str | None
    # None deletes it.
    content: bytes | None


def _seal(key: bytes, name: str, content: bytes | None) -> bytes | None:
    if content is None:
        return None
    nonce = os.urandom(_NONCE_BYTES)
    return bytes([_VERSION]) + nonce + AESGCM(key).encrypt(nonce, content, name.encode())


def _unseal(key: bytes, name: str, sealed: bytes | None) -> bytes | None:
    if not sealed:
        return sealed
    check_version(f"{name} in the database", sealed[0], _VERSION)
    nonce = sealed[1 : 1 + _NONCE_BYTES]
    ciphertext = sealed[1 + _NONCE_BYTES :]
    try:
        return AESGCM(key).decrypt(nonce, ciphertext, name.encode())
    except (InvalidTag, ValueError):
        raise InputError(
            f"{name} in the database cannot be decrypted: it was altered, or the key is another's"
        ) from None


def _content(key: bytes, name: str, sealed: bytes | None) -> bytes | None:
    try:
        return _unseal(key, name, sealed)
    except InputError:
        # One meter's key must not stop a host. Its reader finds an empty file, and says so.
        if name.endswith(METER_KEY_SUFFIX):
            return b""
        raise


async def revision(database: Database) -> int:
    return int(await database.value("SELECT revision FROM site"))


async def meter_key_names(database: Database) -> list[str]:
    sql = "SELECT name FROM files WHERE sealed IS NOT NULL AND name LIKE $1"
    return [row["name"] for row in await database.rows(sql, f"%{METER_KEY_SUFFIX}")]


async def publish(database: Database, files: Sequence[SiteFile], before: int, after: int) -> None:
    """All or none, and only if the database is still at revision `before`."""
    key = database.access.key
    rows = [(name, owner, _seal(key, name, content)) for name, owner, content in files]
    async with database.transaction(_PUBLISH_TIMEOUT_S) as db:
        sql = "UPDATE site SET revision = $2 WHERE revision = $1 RETURNING true"
        if not await db.fetchval(sql, before, after):
            raise VsmgwError("the site was changed from another folder meanwhile: try again")
        sql = """INSERT INTO files (name, owner, revision, sealed) SELECT name, owner, $4, sealed
            FROM unnest($1::text[], $2::text[], $3::bytea[]) AS new (name, owner, sealed)
            ON CONFLICT (name) DO UPDATE SET revision = $4, sealed = excluded.sealed"""
        await db.execute(sql, *columns(rows, 3), after)


async def fetch(
    database: Database, owner: str | None, after: int = 0
) -> tuple[int, dict[str, bytes | None]]:
    """The revision, and the files for all and for `owner` that changed since an earlier one."""
    # If none has changed, it gives one row that has only the revision.
    sql = """SELECT site.revision, name, sealed FROM site
        LEFT JOIN files ON files.revision > $2 AND (owner IS NULL OR owner = $1)"""
    rows = await database.rows(sql, owner, after)
    key = database.access.key
    changed = {name: _content(key, name, sealed) for _, name, sealed in rows if name}
    return rows[0]["revision"], changed
