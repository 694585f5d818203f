"""TLS contexts, and who a handshake says the peer is. Uses the standard library alone."""

import ssl
import sys
from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any, Literal, NamedTuple

from vsmgw.errors import InputError

PartyRole = Literal["admin", "technician", "controller", "device", "recipient"]
ClientRole = Literal["meter", "consumer", "headend", "relay", "probe", PartyRole]
Role = Literal["gateway", "host", "concentrator", ClientRole]

# Only the concentrator's certificate has this name, so no host can pose as it.
CONCENTRATOR_NAME = "concentrator.vsmgw.internal"
# The TLS 1.2 suites of BSI TR-03116-3. TLS 1.3 keeps OpenSSL's own.
_CIPHERS = "ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-AES256-GCM-SHA384"
# The object identifier of brainpoolP256r1 (RFC 5639), as DER.
_BRAINPOOL = bytes.fromhex("06092b2403030208010107")
X25519 = "X25519"
BSI_SESSION_S = 48 * 3600


def recipient_name(recipient: str) -> str:
    """Only that recipient's certificate has it. An id need not be a valid host name."""
    return f"r{sha256(recipient.encode()).hexdigest()[:24]}.vsmgw.internal"


def is_bsi(ca: Path) -> bool:
    """Whether a site keeps to BSI TR-03116-3. Its CA's curve decides, so no setting can differ."""
    try:
        return _BRAINPOOL in ssl.PEM_cert_to_DER_cert(ca.read_text().strip())
    except (OSError, ValueError):
        return False


class Peer(NamedTuple):
    """Who a verified certificate says the other side is."""

    role: str
    id: str
    serial: int
    expires_s: int


@lru_cache(1024)
def _end_s(not_after: str) -> int:
    """Parsing is slow, and a host shows its certificate with each request."""
    return int(ssl.cert_time_to_seconds(not_after))


def peer_of(certificate: Mapping[str, Any] | None) -> Peer:
    """Read a verified `getpeercert()`. Without a certificate, the peer has no role."""
    if not certificate:
        return Peer("", "", 0, 0)
    subject = dict(pair for group in certificate["subject"] for pair in group)
    return Peer(
        sys.intern(subject.get("organizationalUnitName", "")),
        subject.get("commonName", ""),
        int(certificate["serialNumber"], 16),
        _end_s(certificate["notAfter"]),
    )


def load_identity(context: ssl.SSLContext, cert: Path, key: Path | None = None) -> None:
    """Also renews a context in use: connections made from now on get this certificate."""
    try:
        context.load_cert_chain(cert, key)
    except OSError as error:
        raise InputError(f"cannot load the certificate {cert}: {error.strerror}") from None


def trust(context: ssl.SSLContext, ca: Path) -> None:
    try:
        context.load_verify_locations(ca)
    except OSError as error:
        raise InputError(f"cannot load the CA certificate {ca}: {error.strerror}") from None


def _context(protocol: ssl._SSLMethod, ca: Path, cert: Path, key: Path | None) -> ssl.SSLContext:
    """It takes any of OpenSSL's curves, unless the site keeps to BSI TR-03116-3."""
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    context.set_ciphers(_CIPHERS)
    if is_bsi(ca):
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ecdh_curve("brainpoolP256r1")
    load_identity(context, cert, key)
    trust(context, ca)
    return context


def _on_one_curve(context: ssl.SSLContext, ca: Path) -> ssl.SSLContext:
    """Left free, a peer may pick P-384, which doubles the cost of a handshake."""
    if not is_bsi(ca):
        context.set_ecdh_curve("prime256v1")
    return context


def server_context(ca: Path, identity: Path, key: Path | None = None) -> ssl.SSLContext:
    context = _on_one_curve(_context(ssl.PROTOCOL_TLS_SERVER, ca, identity, key), ca)
    # Without resumption, every connection shows a certificate that is valid now.
    context.num_tickets = 0
    context.options |= ssl.OP_NO_TICKET | ssl.OP_NO_RENEGOTIATION
    return context


def x25519_context(ca: Path, identity: Path) -> ssl.SSLContext | None:
    """As `server_context`, for clients of TLS 1.3 that take X25519. None where there is none.

    Most begin with it, and are spared a round trip. And OpenSSL keeps both sides' keys for as long
    as the connection lasts, which takes 4 KiB more on P-256.
    """
    if not has_x25519(ca):
        return None
    context = server_context(ca, identity)
    context.set_ecdh_curve(X25519)
    return context


def has_x25519(ca: Path) -> bool:
    """An older Python cannot set this curve, and OpenSSL in FIPS mode refuses it."""
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).set_ecdh_curve(X25519)
    except (ssl.SSLError, ValueError):
        return False
    return not is_bsi(ca)


def password_context(ca: Path, identity: Path, rsa_identity: Path) -> ssl.SSLContext:
    """Asks for no certificate. Tasmota knows only ECDHE-RSA, so there is an RSA identity too."""
    context = server_context(ca, identity)
    context.verify_mode = ssl.CERT_NONE
    context.set_ciphers(f"{_CIPHERS}:ECDHE-RSA-AES128-GCM-SHA256")
    load_identity(context, rsa_identity)
    return context


def public_context(identity: Path) -> ssl.SSLContext:
    """For browsers, with a public authority's certificate. It asks for none, so none prompts."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(f"{_CIPHERS}:ECDHE-RSA-AES128-GCM-SHA256:ECDHE-RSA-AES256-GCM-SHA384")
    context.options |= ssl.OP_NO_RENEGOTIATION
    load_identity(context, identity)
    return context


def client_context(ca: Path, cert: Path, key: Path | None = None) -> ssl.SSLContext:
    return _on_one_curve(_context(ssl.PROTOCOL_TLS_CLIENT, ca, cert, key), ca)


def meter_context(ca: Path, cert: Path, key: Path | None = None) -> ssl.SSLContext:
    """For a client of the LMN. Like other MQTT clients, it offers all of OpenSSL's curves."""
    return _context(ssl.PROTOCOL_TLS_CLIENT, ca, cert, key)


def outside_context(ca: Path | None) -> ssl.SSLContext:
    """For a server that is not the site's. Without `ca`, it trusts the system's authorities."""
    context = ssl.create_default_context(cafile=ca)
    if ca is not None:
        # Python 3.13 sets this, and then refuses a CA without a key usage, as OpenSSL makes it.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
