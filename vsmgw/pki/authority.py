"""A site's certificate authority. A subject's OU is its role, and its CN its id."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from vsmgw.pki.signing import load_private_key
from vsmgw.pki.tls import Role

CA_DAYS = 20 * 365
# A device whose clock is somewhat behind must still accept a new certificate.
_BACKDATE = timedelta(days=1)
_CLIENT = ExtendedKeyUsageOID.CLIENT_AUTH
_SERVER = ExtendedKeyUsageOID.SERVER_AUTH
# Every other role is a client, except a gateway, whose key only signs.
_PURPOSES = {"host": [_SERVER, _CLIENT], "concentrator": [_SERVER, _CLIENT], "recipient": [_SERVER]}


_Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


def _pem(key: _Key) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


@dataclass(frozen=True)
class Identity:
    """A private key with its certificate."""

    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @property
    def key_pem(self) -> bytes:
        return _pem(self.key)

    @property
    def cert_pem(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def public_point(self) -> bytes:
        return self.key.public_key().public_bytes(
            serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
        )

    @property
    def expires_s(self) -> int:
        return int(self.certificate.not_valid_after_utc.timestamp())


def new_rsa_key() -> bytes:
    """2,048 bits, which is the most that an ESP8266 can check."""
    return _pem(rsa.generate_private_key(public_exponent=65537, key_size=2048))


def _builder(
    subject: x509.Name,
    key: _Key,
    days: float,
    *,
    ca: bool,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not ca,
        key_cert_sign=ca,
        crl_sign=ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .public_key(key.public_key())
        # 120 random bits, short enough for every TLS stack in a reader's firmware.
        .serial_number(x509.random_serial_number() >> 39)
        .not_valid_before(now - _BACKDATE)
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(ca=ca, path_length=0 if ca else None), critical=True)
        .add_extension(usage, critical=True)
    )


def _alternative_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)


class Authority(Identity):
    """The identity that signs all others of a site."""

    @classmethod
    def create(cls, site_id: str, *, bsi: bool = False) -> Self:
        key = ec.generate_private_key(ec.BrainpoolP256R1() if bsi else ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"vsmgw {site_id}")])
        key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        certificate = (
            _builder(name, key, CA_DAYS, ca=True)
            .issuer_name(name)
            .add_extension(key_id, critical=False)
            .sign(key, hashes.SHA256())
        )
        return cls(key, certificate)

    @classmethod
    def load(cls, key_pem: bytes, cert_pem: bytes) -> Self:
        key = load_private_key(key_pem)
        certificate = x509.load_pem_x509_certificate(cert_pem)
        if key.public_key() != certificate.public_key():
            raise ValueError("the key does not belong to this site's CA certificate")
        return cls(key, certificate)

    def issue(
        self,
        role: Role,
        name: str,
        days: float,
        addresses: Sequence[str] = (),
        key: ec.EllipticCurvePrivateKey | None = None,
    ) -> Identity:
        """With a new key, unless it is given one."""
        key = key or ec.generate_private_key(self.key.curve)
        return Identity(key, self._certify(key, role, name, days, addresses))

    def issue_rsa(self, key_pem: bytes, name: str, days: float, addresses: Sequence[str]) -> bytes:
        """A host's certificate for a key from `new_rsa_key`, as PEM."""
        key = serialization.load_pem_private_key(key_pem, None)
        if not isinstance(key, rsa.RSAPrivateKey):
            raise ValueError("not an RSA key")
        certificate = self._certify(key, "host", name, days, addresses)
        return certificate.public_bytes(serialization.Encoding.PEM)

    def _certify(
        self,
        key: _Key,
        role: Role,
        name: str,
        days: float,
        addresses: Sequence[str],
    ) -> x509.Certificate:
        subject = x509.Name(
            [
                x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, role),
                x509.NameAttribute(NameOID.COMMON_NAME, name),
            ]
        )
        issuer_key = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        builder = (
            _builder(subject, key, days, ca=False)
            .issuer_name(self.certificate.subject)
            .add_extension(issuer_key, critical=False)
        )
        if role != "gateway":
            purposes = x509.ExtendedKeyUsage(_PURPOSES.get(role, [_CLIENT]))
            builder = builder.add_extension(purposes, critical=False)
        if addresses:
            names = [_alternative_name(address) for address in dict.fromkeys(addresses)]
            builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        return builder.sign(self.key, hashes.SHA256())
