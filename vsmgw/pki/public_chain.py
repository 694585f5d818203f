"""Checks a certificate chain from a public authority, and its key, before a site takes them."""

from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

from vsmgw.errors import InputError

MAX_FILE_BYTES = 64 << 10
_MIN_RSA_BITS = 2048
_BROWSER_CURVES = ("secp256r1", "secp384r1")
_UNREADABLE = (
    ValueError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)

_Key = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey


@dataclass(frozen=True)
class PublicChain:
    """A server's key with its certificates, which belong together and are valid now."""

    # The key, and then the certificates.
    pem: bytes
    # In lower case. Some may be wildcards.
    names: list[str]
    starts_s: int
    expires_s: int
    has_issuer: bool

    def covers(self, name: str) -> bool:
        _, _, parent = name.partition(".")
        return name in self.names or f"*.{parent}" in self.names


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} has more than {MAX_FILE_BYTES >> 10} KiB: it is no chain or key")
    return data


def _load_key(path: Path) -> _Key:
    try:
        key = serialization.load_pem_private_key(_read(path), None)
    except TypeError:
        raise InputError(f"{path} has a passphrase: remove it with `openssl pkey`") from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{path} holds no private key in PEM, as privkey.pem does") from None
    if isinstance(key, rsa.RSAPrivateKey) and key.key_size >= _MIN_RSA_BITS:
        return key
    if isinstance(key, ec.EllipticCurvePrivateKey) and key.curve.name in _BROWSER_CURVES:
        return key
    raise InputError(
        f"{path}: browsers need an RSA key of {_MIN_RSA_BITS} bits or more, or P-256 or P-384"
    )


def _check_order(path: Path, chain: list[x509.Certificate]) -> None:
    for number, (certificate, issuer) in enumerate(pairwise(chain), start=1):
        try:
            certificate.verify_directly_issued_by(issuer)
        except (ValueError, TypeError, InvalidSignature):
            raise InputError(
                f"{path}: certificate {number} was not issued by certificate {number + 1}"
            ) from None


def _has_issued_any(issuer: x509.Certificate, chain: list[x509.Certificate]) -> bool:
    return any(each.issuer == issuer.subject for each in chain if each != issuer)


def _check_dates(path: Path, what: str, certificate: x509.Certificate) -> None:
    now = datetime.now(UTC)
    start = certificate.not_valid_before_utc
    end = certificate.not_valid_after_utc
    if end < now:
        raise InputError(f"{path}: {what} ended at {end:%Y-%m-%dT%H:%M:%SZ}")
    if start > now:
        raise InputError(f"{path}: {what} is not valid before {start:%Y-%m-%dT%H:%M:%SZ}")


def _server_names(path: Path, certificate: x509.Certificate) -> list[str]:
    names: list[str] = []
    for extension in certificate.extensions:
        value = extension.value
        if isinstance(value, x509.SubjectAlternativeName):
            names = [name.lower() for name in value.get_values_for_type(x509.DNSName)]
        if (
            isinstance(value, x509.ExtendedKeyUsage)
            and ExtendedKeyUsageOID.SERVER_AUTH not in value
        ):
            raise InputError(f"{path}: the certificate is not one for a server")
    if not names:
        raise InputError(f"{path}: the certificate has no DNS name among its alternative names")
    return names


def _pem(key: _Key, chain: list[x509.Certificate]) -> bytes:
    encoding = serialization.Encoding.PEM
    key_pem = key.private_bytes(
        encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return key_pem + b"".join(certificate.public_bytes(encoding) for certificate in chain)


def load_public_chain(cert_file: Path, key_file: Path) -> PublicChain:
    """Raises InputError, which shows nothing of the key."""
    try:
        chain = x509.load_pem_x509_certificates(_read(cert_file))
        public_keys = [certificate.public_key() for certificate in chain]
        key = _load_key(key_file)
        if key.public_key() not in public_keys:
            raise InputError(f"{key_file} is not the key of the certificate in {cert_file}")
        if key.public_key() != public_keys[0]:
            if _has_issued_any(chain[public_keys.index(key.public_key())], chain):
                raise InputError(
                    f"{key_file} is the key of an issuer in {cert_file}: give the server's own key"
                )
            raise InputError(f"{cert_file}: the server's certificate must come before its issuers")
        names = _server_names(cert_file, chain[0])
    except _UNREADABLE:
        raise InputError(
            f"{cert_file} holds no readable certificates in PEM, as fullchain.pem does"
        ) from None
    _check_order(cert_file, chain)
    # Those further up do not count: a browser may know a better path than an old cross-signature.
    needed = chain[:2]
    for what, certificate in zip(("the certificate", "its issuer"), needed, strict=False):
        _check_dates(cert_file, what, certificate)
    return PublicChain(
        pem=_pem(key, chain),
        names=names,
        starts_s=int(chain[0].not_valid_before_utc.timestamp()),
        expires_s=min(int(each.not_valid_after_utc.timestamp()) for each in needed),
        has_issuer=len(chain) > 1,
    )
