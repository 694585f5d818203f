"""How a site reaches its PostgreSQL database: the URL, the password, and the key to its files."""

import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import msgspec

from vsmgw import files
from vsmgw.errors import InputError, check_version
from vsmgw.site import store_files
from vsmgw.site.layout import Paths, Site
from vsmgw.site.registry import Registry, parse_registry
from vsmgw.storage.postgres.access import Access, split_password
from vsmgw.tomlfile import read_text

URL_VARIABLE = "VSMGW_STORE_URL"
PASSWORD_VARIABLE = "VSMGW_STORE_PASSWORD"
PASSWORD_FILE_VARIABLE = f"{PASSWORD_VARIABLE}_FILE"
# Names a file that a replica takes in place of its secret's `sslrootcert`.
CA_FILE_VARIABLE = "VSMGW_STORE_CA_FILE"
SECRET_VERSION = 1
_KEY_BYTES = 32
# Swarm takes no larger one.
_LARGEST_SECRET_BYTES = 500_000


class _Secret(msgspec.Struct, omit_defaults=True):
    version: int
    access: Access
    # What the URL's files hold, by their parameter.
    files: dict[str, bytes] = {}


def schema_of(site_id: str) -> str:
    return f"vsmgw_{site_id}"


def prepare(paths: Paths, site_id: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Writes the key, and a password that is in the URL. Returns what [store] is to say."""
    url, password = split_password(given["url"])
    url = store_files.anchored(url, Path.cwd())
    paths.store.mkdir(mode=0o700, exist_ok=True)
    files.replace(paths.store_key, secrets.token_hex(_KEY_BYTES).encode(), files.PRIVATE)
    if password is not None:
        files.replace(paths.store_password, password.encode(), files.PRIVATE)
    return {**given, "url": url, "schema": schema_of(site_id)}


def _read_password(path: Path) -> str:
    return read_text(path).rstrip("\r\n")


def saved_password(site: Site) -> str | None:
    """The one in the site's folder."""
    return _read_password(site.store_password) if site.store_password.exists() else None


def _password(site: Site) -> str | None:
    if password := os.environ.get(PASSWORD_VARIABLE):
        return password
    if file_name := os.environ.get(PASSWORD_FILE_VARIABLE):
        return _read_password(Path(file_name))
    saved = saved_password(site)
    return os.environ.get("PGPASSWORD") if saved is None else saved


def _key(site: Site) -> bytes:
    try:
        key = bytes.fromhex(read_text(site.store_key))
    except ValueError:
        key = b""
    if len(key) != _KEY_BYTES:
        raise InputError(f"{site.store_key} is damaged: put it back from a backup")
    return key


def given_url(site: Site) -> tuple[str, str | None]:
    """The URL of the variable or the settings, and the password that was in it."""
    return split_password(os.environ.get(URL_VARIABLE) or site.config.store.url or "")


def access(site: Site) -> Access:
    """From the site's settings and files. The variables above take precedence."""
    schema = site.config.store.schema
    if schema is None:
        raise InputError("this site keeps its data in SQLite: see `vsmgw store move`")
    url, password = given_url(site)
    return Access(store_files.located(site, url), schema, password or _password(site), _key(site))


def secret(site: Site) -> bytes:
    """All that a replica without a folder needs."""
    found = access(site)
    data = msgspec.json.encode(_Secret(SECRET_VERSION, found, store_files.read(found.url)))
    if len(data) > _LARGEST_SECRET_BYTES:
        raise InputError("the files in the store's URL are too large for a secret of 500 kB")
    return data


def read_secret(path: Path) -> tuple[Access, dict[str, bytes]]:
    """Also gives the content of the files that the URL names, but for a CA from the variable."""
    try:
        found = msgspec.json.decode(read_text(path), type=_Secret)
    except msgspec.DecodeError:
        raise InputError(f"{path} is not what `vsmgw store secret` prints") from None
    check_version(path, found.version, SECRET_VERSION)
    if ca_file := os.environ.get(CA_FILE_VARIABLE):
        found.files.pop("sslrootcert", None)
        url = store_files.with_ca_file(found.access.url, ca_file)
        return msgspec.structs.replace(found.access, url=url), found.files
    return found.access, found.files


def name_of(site: Paths, path: Path) -> str:
    """What the database calls one of the site's files."""
    return path.relative_to(site.root).as_posix()


def registry_among(
    site: Paths,
    fetched: Mapping[str, bytes | None],
    parse: Callable[[bytes, object], Registry] = parse_registry,
) -> Registry:
    """The registry among files that were fetched from the database."""
    data = fetched.get(name_of(site, site.registry_file)) or b""
    registry = parse(data, "the database's registry")
    if registry.has_history:
        return registry
    history = fetched.get(name_of(site, site.history_file))
    if history is None and site.history_file.exists():
        history = site.history_file.read_bytes()
    if history is not None:
        registry.restore_history(history)
    return registry
