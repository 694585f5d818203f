"""Keeps a site's folder and its copy in PostgreSQL level.

The database has what the services need: the settings, the public folder with the registry, and
each service's keys, with those that open its meters' telegrams. The keys of the CA and of the
clients' certificates never leave the folder. Every change raises a revision, by which replicas and
other copies of the folder see what they lack.
"""

from collections.abc import Mapping
from pathlib import Path

import msgspec

from vsmgw import files
from vsmgw.errors import InputError
from vsmgw.site import price_files, store
from vsmgw.site.layout import CONCENTRATOR, Paths, Site
from vsmgw.site.meter_keys import key_file_of
from vsmgw.site.registry import Registry, save_registry, service_name_of
from vsmgw.storage.data_files import METER_KEY_SUFFIX
from vsmgw.storage.errors import StoreRefusedError
from vsmgw.storage.postgres import membership, site_files
from vsmgw.storage.postgres.access import Access
from vsmgw.storage.postgres.database import Blocking, Database


def _is_key(path: Path) -> bool:
    return path.parent.name == "keys"


def _owner(path: Path) -> str | None:
    """The service that alone needs the file, if one does."""
    return path.parent.parent.name if _is_key(path) else None


def _is_shared(site: Site, path: Path) -> bool:
    return _is_key(path) or path.parent == site.public or path == site.config_file


def pull(session: Blocking, site: Site) -> Registry:
    """Takes over the registry and the keys that another copy of the folder has changed."""
    database = session.database
    local = site.registry()
    if session.run(site_files.revision(database)) <= local.revision:
        return local
    _, changed = session.run(site_files.fetch(database, None, local.revision))
    newest = store.registry_among(site, changed)
    for service in (CONCENTRATOR, *newest.hosts):
        _, own = session.run(site_files.fetch(database, service, local.revision))
        changed |= own
    for name, content in changed.items():
        path = site.root / name
        is_history = path == site.history_file
        if content is not None and (is_history or price_files.is_price_file(site, path)):
            files.replace(path, content)
        if not _is_key(path):
            continue
        if content is None:
            path.unlink(missing_ok=True)
        else:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            files.replace(path, content, files.PRIVATE)
    save_registry(site.registry_file, newest)
    return newest


def push(
    session: Blocking, site: Site, registry: Registry, changed: Mapping[Path, bytes | None]
) -> None:
    """Raises the registry's revision. Returns when the running replicas have followed."""
    database = session.database
    stored_revision = session.run(site_files.revision(database))
    paths = [site.config_file, *site.public.glob("*.crt")]
    is_new_or_restored = not stored_revision or stored_revision < registry.revision
    contents: dict[Path, bytes | None] = {}
    if is_new_or_restored:
        paths += price_files.in_folder(site)
        for service in (CONCENTRATOR, *registry.hosts):
            paths += site.keys(service).glob("*.pem")
            paths += site.meter_keys(service)
        paths += site.public.glob(site.history_file.name)
        # A dump brings back the keys that were deleted after it was made.
        stored = (site.root / name for name in session.run(site_files.meter_key_names(database)))
        named = {key_file_of(site, registry, name) for name in registry.meters}
        contents |= {path: None for path in stored if path not in named}
    contents |= {path: path.read_bytes() for path in paths}
    contents |= {path: data for path, data in changed.items() if _is_shared(site, path)}

    expected_revision = min(stored_revision, registry.revision)
    registry.revision += 1
    contents[site.registry_file] = msgspec.json.encode(registry)
    site_file_list = [
        site_files.SiteFile(store.name_of(site, path), _owner(path), data)
        for path, data in contents.items()
    ]
    session.run(site_files.publish(database, site_file_list, expected_revision, registry.revision))
    save_registry(site.registry_file, registry)
    session.run(membership.wait_until_followed(database, registry.revision))


def meter_keys(session: Blocking, site: Site, host: str) -> dict[Path, bytes]:
    _, found = session.run(site_files.fetch(session.database, host))
    return {
        site.root / name: data
        for name, data in found.items()
        if name.endswith(METER_KEY_SUFFIX) and data is not None
    }


def prices(session: Blocking, site: Site) -> dict[Path, bytes]:
    _, found = session.run(site_files.fetch(session.database, None))
    return price_files.among(site, found)


def _find_service(registry: Registry, service_name: str) -> str:
    if service_name == CONCENTRATOR:
        return CONCENTRATOR
    if service_name not in map(service_name_of, registry.hosts):
        known = ", ".join([*registry.hosts, CONCENTRATOR])
        raise InputError(f"there is no service {service_name!r}: this site has {known}")
    return registry.find_host(service_name)


async def fetch_start_files(access: Access, paths: Paths, service_name: str) -> dict[Path, bytes]:
    """What a replica must have in the empty folder `paths` to start. It makes the data folder.

    Raises UnavailableError while the database is away, and InputError if it refuses.
    """
    database = Database(access, connections=1)
    try:
        await database.open_schema()
        _, found = await site_files.fetch(database, service_name)
        service = _find_service(store.registry_among(paths, found), service_name)
        if service != service_name:
            _, found = await site_files.fetch(database, service)
    except StoreRefusedError as error:
        raise InputError(str(error)) from None
    finally:
        await database.close()
    paths.data(service).mkdir(parents=True, exist_ok=True)
    # Signing keys and meters' keys are never written. The service keeps them in memory.
    wanted = (
        paths.config_file,
        paths.identity(service),
        paths.rsa_identity(service),
        paths.public_identity(service),
    )
    present = {paths.root / name: data for name, data in found.items() if data is not None}
    return {
        path: data
        for path, data in present.items()
        if path in wanted or path.parent == paths.public
    }
