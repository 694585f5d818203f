"""Makes a site, and changes how it is reached."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from vsmgw import files
from vsmgw.errors import InputError, VsmgwError
from vsmgw.pki.authority import Authority
from vsmgw.site import config, new_folder, registry, store
from vsmgw.site.backend import open_backend
from vsmgw.site.layout import CONCENTRATOR, CONFIG_NAME, Paths, Site
from vsmgw.site.provisioning import Provisioner, provision, unissued
from vsmgw.site.registry import MAX_METERS, Registry
from vsmgw.tomlfile import parse_toml, read_text

# Settings by table and key, as in vsmgw.toml.
Settings = Mapping[str, Mapping[str, Any]]
# What `create_site` puts into a site's folder.
_OWN_NAMES = (CONFIG_NAME, CONCENTRATOR, "ca", "clients", "hosts", "public", "store")


def edited(text: str, settings: Settings) -> tuple[str, config.Config]:
    """The text of vsmgw.toml with these settings and its old comments, and what it then says."""
    # The image has no tomlkit, and must still be able to import this module.
    import tomlkit

    document = tomlkit.parse(text)
    for table, values in settings.items():
        document.setdefault(table, {}).update(values)
    text = tomlkit.dumps(document)
    return text, parse_toml(text, "the new settings", config.Config, config.VERSION)


def create_site(
    root: Path,
    gateways: int = 1,
    meters_per_gateway: int = 1,
    *,
    hosts: int = 1,
    bsi: bool = False,
    settings: Settings | None = None,
    advance: Callable[[], None] = lambda: None,
) -> Site:
    """Makes a site in a new or empty folder. `advance` is called after each gateway."""
    if gateways * max(meters_per_gateway, 1) > MAX_METERS:
        raise InputError(f"a site holds up to {MAX_METERS:,} meters and as many gateways")
    settings = dict(settings or {})
    store_settings = settings.pop("store", None)
    text, _ = edited(config.TEMPLATE, settings)
    paths = Paths(root)
    with new_folder.filling(paths.root, "init", _OWN_NAMES, partial(_drop_store, paths)):
        provisioner = _make_empty_site(paths, text, bsi, store_settings)
        host_names = [provisioner.add_host() for _ in range(hosts)]
        for index in range(gateways):
            gateway = provisioner.add_gateway(host=host_names[index * hosts // gateways])
            for _ in range(meters_per_gateway):
                provisioner.add_meter(gateway)
            advance()
        provisioner.save()
    return provisioner.site


def _drop_store(paths: Paths) -> None:
    """Of a site that was never finished. One without settings has no store yet."""
    with suppress(VsmgwError):
        open_backend(Site(paths.root)).drop()


def _make_empty_site(
    paths: Paths, config_text: str, bsi: bool, store_settings: Mapping[str, Any] | None
) -> Provisioner:
    """Makes the CA, the settings, the store, and the identities that every site has."""
    site_id = secrets.token_hex(4)
    if store_settings is not None:
        config_text, _ = edited(
            config_text, {"store": store.prepare(paths, site_id, store_settings)}
        )
    authority = Authority.create(site_id, bsi=bsi)
    paths.ca_key.parent.mkdir(mode=0o700)
    paths.public.mkdir()
    # A container's user reads this folder, whatever the umask here.
    paths.public.chmod(0o755)
    files.replace(paths.ca_key, authority.key_pem, files.PRIVATE)
    files.replace(paths.ca_cert, authority.cert_pem)
    files.replace(paths.config_file, config_text.encode())
    empty = Registry(
        version=registry.VERSION,
        site=site_id,
        ca_expires_s=authority.expires_s,
        concentrator=unissued(),
        headend=unissued(),
        hosts={},
        gateways={},
        meters={},
    )
    provisioner = Provisioner(Site(paths.root), empty)
    provisioner.issue_server(CONCENTRATOR)
    provisioner.issue_client("headend", "headend", empty.headend)
    provisioner.issue_probe()
    provisioner.add_party("admin", "admin")
    provisioner.add_party("technician", "technician")
    if store_settings is not None:
        # Now, and not after minutes of issuing certificates, if the database refuses.
        open_backend(provisioner.site).create()
        provisioner.save()
    return provisioner


def network_settings(listen: str | None, names: Sequence[str] | None) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if listen is not None:
        settings["listen"] = config.check_address(listen)
    if names is not None:
        settings["names"] = [config.check_name(name) for name in names]
    return settings


def reconfigure(site: Site, settings: Settings) -> None:
    """Changes vsmgw.toml, keeping its comments, and brings the servers' certificates in line."""
    with provision(site) as provisioner:
        text, site.config = edited(read_text(site.config_file), settings)
        for service in (CONCENTRATOR, *provisioner.registry.hosts):
            provisioner.issue_server(service)
        # The settings must never name what the certificates lack.
        provisioner.save()
        files.replace(site.config_file, text.encode())
