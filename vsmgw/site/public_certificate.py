"""The file that holds a site's public certificate, which browsers get in place of the CA's.

Each service has a copy among its keys, and the concentrator's is the one that new hosts get. The
file is a line of JSON, which TLS skips, and then the key and the chain. So one write replaces all
of it, and a release that knows no public certificate leaves it alone.
"""

from pathlib import Path

import msgspec

from vsmgw.errors import InputError
from vsmgw.site.layout import CONCENTRATOR, Paths
from vsmgw.versioned import Versioned, decode_versioned

VERSION = 1


class PublicCertificate(Versioned):
    """What a service must know of the certificate, without parsing it."""

    # A client that asks for one of these gets it. The first is the address that people are given.
    names: list[str]
    starts_s: int
    expires_s: int

    def encode(self, pem: bytes) -> bytes:
        return msgspec.json.encode(self) + b"\n" + pem


def read_public_certificate(path: Path) -> PublicCertificate | None:
    """None if there is none. Raises InputError if the file is damaged or newer."""
    try:
        header, _, _ = path.read_bytes().partition(b"\n")
        return decode_versioned(header, PublicCertificate, path, VERSION)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeError):
        raise InputError(f"{path} is damaged") from None


def public_name(site: Paths) -> str | None:
    """The name to give to people with a browser, if the site has a public certificate."""
    certificate = read_public_certificate(site.public_identity(CONCENTRATOR))
    return certificate.names[0] if certificate else None
