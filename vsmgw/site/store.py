"""A site whose state is in PostgreSQL: how it gets there, and what it keeps there of its folder."""

import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, check_version
from vsmgw.site.layout import CONCENTRATOR, Paths, Site
from vsmgw.site.registry import Registry, parse_registry, save_registry
from vsmgw.storage.postgres.access import Access, split_password
from vsmgw.tomlfile import read_text

if TYPE_CHECKING:
    from vsmgw.storage.postgres.database import Blocking

URL_VARIABLE, PASSWORD_VARIABLE = "VSMGW_STORE_URL", "VSMGW_STORE_PASSWORD"
PASSWORD_FILE_VARIABLE = f"{PASSWORD_VARIABLE}_FILE"
SECRET_VERSION = 1
_KEY_BYTES = 32


class _Secret(msgspec.Struct):
    version: int
    access: Access


def prepare(paths: Paths, site_id: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Writes the key, and a password that is in the URL. Returns what [store] is to say."""
    url, password = split_password(given["url"])
    paths.store.mkdir(mode=0o700, exist_ok=True)
    files.replace(paths.store_key, secrets.token_hex(_KEY_BYTES).encode(), files.PRIVATE)
    if password is not None:
        files.replace(paths.store_password, password.encode(), files.PRIVATE)
    return {**given, "url": url, "schema": f"vsmgw_{site_id}"}


def _password(site: Site) -> str | None:
    if found := os.environ.get(PASSWORD_VARIABLE):
        return found
    named = os.environ.get(PASSWORD_FILE_VARIABLE)
    if named or site.store_password.exists():
        return read_text(Path(named or site.store_password)).rstrip("\r\n")
    return os.environ.get("PGPASSWORD")


def access(site: Site) -> Access:
    settings = site.config.store
    if settings.url is None or settings.schema is None:
        raise InputError("this site keeps its data in SQLite: see `vsmgw store move`")
    url, password = split_password(os.environ.get(URL_VARIABLE) or settings.url)
    try:
        key = bytes.fromhex(read_text(site.store_key))
    except ValueError:
        key = b""
    if len(key) != _KEY_BYTES:
        raise InputError(f"{site.store_key} is damaged: put it back from a backup")
    return Access(url, settings.schema, password or _password(site), key)


def secret(site: Site) -> bytes:
    """All that a replica without a folder needs."""
    return msgspec.json.encode(_Secret(SECRET_VERSION, access(site)))


def read_secret(path: Path) -> Access:
    try:
        found = msgspec.json.decode(read_text(path), type=_Secret)
    except msgspec.DecodeError:
        raise InputError(f"{path} is not what `vsmgw store secret` prints") from None
    check_version(path, found.version, SECRET_VERSION)
    return found.access


@contextmanager
def connected(site: Site, *, create: bool = False) -> Iterator["Blocking"]:
    from vsmgw.storage.postgres.database import blocking

    with blocking(access(site), migrate=False) as session:
        session.run(session.database.migrate(create=create))
        yield session


def drop(site: Site) -> None:
    """Delete all that the site has in the database."""
    from vsmgw.storage.postgres.database import blocking

    with blocking(access(site), migrate=False) as session:
        session.run(session.database.drop())


def name_of(site: Paths, path: Path) -> str:
    return path.relative_to(site.root).as_posix()


def _owner(path: Path) -> str | None:
    return path.parent.parent.name if path.parent.name == "keys" else None


def _is_shared(site: Site, path: Path) -> bool:
    """Neither the CA's key nor the clients' ever leave the folder."""
    return path.parent.name == "keys" or path.parent == site.public or path == site.config_file


def newest_registry(site: Site) -> Registry:
    """Another copy of the folder may have changed the site."""
    from vsmgw.storage.postgres import site_files

    local = site.registry()
    with connected(site) as session:
        if session.run(site_files.revision(session.database)) <= local.revision:
            return local
        found = session.run(site_files.fetch(session.database, None, local.revision))[1]
        data = found[name_of(site, site.registry_file)] or b""
        newest = parse_registry(data, "the database's registry")
        for owner in (CONCENTRATOR, *newest.hosts):
            found |= session.run(site_files.fetch(session.database, owner, local.revision))[1]
    for name, content in found.items():
        if (path := site.root / name).parent.name != "keys":
            continue
        if content is None:
            path.unlink(missing_ok=True)
        else:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            files.replace(path, content, files.PRIVATE)
    save_registry(site.registry_file, newest)
    return newest


def publish(
    site: Site, registry: Registry, changed: Mapping[Path, bytes | None], *, create: bool = False
) -> None:
    """Raises the registry's revision. Returns when the running replicas have followed."""
    from vsmgw.storage.postgres import site_files

    with connected(site, create=create) as session:
        database = session.database
        before = session.run(site_files.revision(database))
        paths = [site.config_file, *site.public.glob("*.crt")]
        if not before or before < registry.revision:
            # The database is new, or was restored from a backup.
            for service in (CONCENTRATOR, *registry.hosts):
                paths += site.keys(service).glob("*.pem")
        contents: dict[Path, bytes | None] = {path: path.read_bytes() for path in paths}
        contents |= {path: data for path, data in changed.items() if _is_shared(site, path)}
        before = min(before, registry.revision)
        registry.revision += 1
        contents[site.registry_file] = msgspec.json.encode(registry)
        named = {name_of(site, p): (_owner(p), data) for p, data in contents.items()}
        session.run(site_files.publish(database, named, before, registry.revision))
        save_registry(site.registry_file, registry)
        session.run(site_files.wait_until_followed(database, registry.revision))
