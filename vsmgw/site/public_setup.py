"""Installs, renews and removes a site's public certificate.

A listener tells browsers from programs by the name that they ask for. A name that the site's own
certificates have too stays with the programs that may use it, unless the operator says otherwise.
"""

from collections.abc import Sequence
from contextlib import suppress

from vsmgw.errors import InputError
from vsmgw.pki.public_chain import PublicChain
from vsmgw.pki.tls import is_bsi
from vsmgw.site.config import check_name
from vsmgw.site.layout import CONCENTRATOR, Site
from vsmgw.site.provisioning import provision
from vsmgw.site.public_certificate import VERSION, PublicCertificate, read_public_certificate


def own_names(site: Site) -> set[str]:
    """Those by which programs may know the site's own certificates."""
    return {"localhost", *map(str.lower, site.config.network.names)}


def _names_in_use(site: Site) -> list[str]:
    # Installing again is how a damaged file is mended.
    with suppress(InputError):
        if installed := read_public_certificate(site.public_identity(CONCENTRATOR)):
            return installed.names
    return []


def _first_names(site: Site, chain: PublicChain) -> list[str]:
    exact = [name for name in chain.names if not name.startswith("*")]
    free = [check_name(name) for name in exact if name not in own_names(site)]
    if free:
        return free
    if len(exact) < len(chain.names):
        raise InputError("the certificate has a wildcard: say the page's name with --public-name")
    raise InputError(
        f"programs that trust the site's CA may use {exact[0]}, and would refuse this certificate: "
        f"get one for another name, or give this one to browsers with --public-name {exact[0]}"
    )


def _names_for(site: Site, chain: PublicChain, asked: Sequence[str]) -> list[str]:
    """A renewal keeps the names, since people have them in their letters."""
    names = [check_name(name).lower() for name in asked] or _names_in_use(site)
    for name in names:
        if not chain.covers(name):
            covered = ", ".join(map(repr, chain.names))
            hint = "" if asked else "; to change the page's name, give --public-name"
            raise InputError(f"the certificate is for {covered}, and not for {name}{hint}")
    return list(dict.fromkeys(names)) or _first_names(site, chain)


def install(site: Site, chain: PublicChain, names: Sequence[str] = ()) -> PublicCertificate:
    if is_bsi(site.ca_cert):
        raise InputError("the bsi profile allows no certificate from another authority")
    with provision(site) as provisioner:
        chosen = _names_for(site, chain, names)
        certificate = PublicCertificate(VERSION, chosen, chain.starts_s, chain.expires_s)
        provisioner.set_public_identity(certificate.encode(chain.pem))
    return certificate


def remove(site: Site) -> None:
    with provision(site) as provisioner:
        provisioner.set_public_identity(None)
