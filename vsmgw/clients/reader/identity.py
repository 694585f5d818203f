"""Who the reader is, by its certificate.

The standard library can only read a peer's certificate, and `cryptography` would take a quarter of
the reader's memory. Two names are all that is needed, so they are taken from the DER here.
"""

import re
import ssl
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from vsmgw.errors import InputError
from vsmgw.pki.tls import meter_context

# An id names a folder of the spool and a level of a topic.
METER_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")

_PEM = re.compile(rb"-----BEGIN CERTIFICATE-----[\sA-Za-z0-9+/=]+-----END CERTIFICATE-----")
_COMMON_NAME = bytes.fromhex("550403")
_ORGANISATIONAL_UNIT = bytes.fromhex("55040b")
_SEQUENCE = 0x30


class Identity(msgspec.Struct, frozen=True):
    """A meter or a relay of one site. It stays the same when its certificate is renewed."""

    role: str
    id: str
    issuer: str

    def __str__(self) -> str:
        return f"the {self.role} {self.id} of {self.issuer}"


class Credentials(NamedTuple):
    """The files that the reader connects with. They are read anew for each connection."""

    ca: Path
    cert: Path
    key: Path

    def context(self) -> ssl.SSLContext:
        for path in self:
            try:
                path.open("rb").close()
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
        return meter_context(self.ca, self.cert, self.key)

    def identity(self) -> Identity:
        try:
            identity = _identity_in(self.cert.read_bytes())
        except OSError as error:
            raise InputError(f"{self.cert}: {error.strerror}") from None
        except (ValueError, IndexError):
            raise InputError(f"{self.cert} holds no certificate") from None
        if identity.role not in ("meter", "relay") or not METER_ID.fullmatch(identity.id):
            raise InputError(
                f"{self.cert} is not a meter's or a relay's certificate: "
                "`vsmgw meter add` and `vsmgw relay add` make those"
            )
        return identity


def _identity_in(pem: bytes) -> Identity:
    """RFC 5280, section 4.1."""
    match = _PEM.search(pem)
    if match is None:
        raise ValueError("no PEM block")
    (certificate,) = _sequences(ssl.PEM_cert_to_DER_cert(match[0].decode()))
    signed_part, *_ = _sequences(certificate)
    _algorithm, issuer, _validity, subject, *_ = _sequences(signed_part)
    names = _attributes(subject)
    return Identity(
        role=names.get(_ORGANISATIONAL_UNIT, ""),
        id=names.get(_COMMON_NAME, ""),
        issuer=_attributes(issuer).get(_COMMON_NAME, ""),
    )


def _attributes(name: bytes) -> dict[bytes, str]:
    found = {}
    for _, group in _elements(name):
        for attribute in _sequences(group):
            (_, kind), (_, value) = _elements(attribute)
            found[kind] = value.decode()
    return found


def _sequences(der: bytes) -> list[bytes]:
    return [content for tag, content in _elements(der) if tag == _SEQUENCE]


def _elements(der: bytes) -> Iterator[tuple[int, bytes]]:
    """The tag and the content of each element."""
    at = 0
    while at < len(der):
        tag = der[at]
        length = der[at + 1]
        at += 2
        if length & 0x80:
            length_bytes = length & 0x7F
            length = int.from_bytes(der[at : at + length_bytes])
            at += length_bytes
        yield tag, der[at : at + length]
        at += length
