"""Trouble in a site's folder that no running service would notice before its next start."""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cryptography import x509

from vsmgw.errors import VsmgwError
from vsmgw.maintenance import resharding
from vsmgw.maintenance.backups import unfinished_restores
from vsmgw.maintenance.erasure import review
from vsmgw.maintenance.load_tests import session
from vsmgw.pki.signing import load_private_key
from vsmgw.site import CONCENTRATOR, Site, replacements
from vsmgw.site.backend import open_backend
from vsmgw.site.locks import hold_site
from vsmgw.site.registry import Credential, Registry

_NAMED = 20


def folder_alarms(site: Site) -> list[str]:
    """Each says what to run."""
    return [
        *unfinished_restores(site),
        *resharding.alarms(site),
        *review.alarms(site),
        *session.alarms(site),
        *_certificate_alarms(site),
        *_public_alarms(site),
    ]


def _public_copies_differ(site: Site) -> bool:
    contents: set[bytes | None] = set()
    for service in (CONCENTRATOR, *site.registry().hosts):
        try:
            contents.add(site.public_identity(service).read_bytes())
        except FileNotFoundError:
            contents.add(None)
        except OSError:
            # Only a container's user may read it.
            continue
    return len(contents) > 1


def _public_alarms(site: Site) -> list[str]:
    """A command was cut off, or a release without public certificates has added a host."""
    if not _public_copies_differ(site):
        return []
    try:
        with hold_site(site, wait=False):
            if not _public_copies_differ(site):
                return []
    except BlockingIOError:
        # A change is under way.
        return []
    return [
        "the services do not all have the same public certificate: run `vsmgw configure SITE` "
        "with --public-cert and --public-key, or with --no-public-cert"
    ]


def _certificate_alarms(site: Site) -> list[str]:
    if not replacements.is_unfinished(site) and not any(_unaccepted(site, site.registry())):
        return []
    renew = shlex.join(["vsmgw", "renew", str(site.root)])
    try:
        held = hold_site(site, wait=False)
    except BlockingIOError:
        # A change is under way.
        return []
    with held:
        if replacements.is_unfinished(site):
            return [f"a renewal was cut off: run `{renew}`"]
        registry = site.registry()
        # A replica takes its certificate from the store, whose registry may be the newer one.
        with suppress(VsmgwError):
            registry = open_backend(site).newest_registry()
        names = list(_unaccepted(site, registry))
    if not names:
        return []
    which = " ".join(names) if len(names) <= _NAMED else "--all"
    return [f"{len(names)} certificate(s) in the folder would be refused: run `{renew} {which}`"]


def _unaccepted(site: Site, registry: Registry) -> Iterator[str]:
    """The ids whose files would not get them in."""
    services = {name: host.cert for name, host in registry.hosts.items()}
    services[CONCENTRATOR] = registry.concentrator
    for name, credential in services.items():
        if not _is_accepted(credential, site.identity(name), site.identity(name)):
            yield name
    for role, name, credential in registry.clients():
        if not credential.revoked and not _is_accepted(credential, *site.client(role, name)):
            yield name


def _is_accepted(credential: Credential, cert: Path, key: Path) -> bool:
    try:
        certificate = x509.load_pem_x509_certificate(cert.read_bytes())
        if f"{certificate.serial_number:x}" not in credential.serials:
            return False
        # A key is slow to load. It is written first, so only a newer one can be a stray.
        if key.stat().st_mtime_ns > cert.stat().st_mtime_ns:
            return load_private_key(key.read_bytes()).public_key() == certificate.public_key()
    except OSError:
        # It may have been moved to its device.
        return True
    except ValueError:
        return False
    return True
