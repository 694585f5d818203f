"""An authority that is not the site's, with a root and an issuer as Let's Encrypt has."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID

NAME = "portal.example.org"


def _builder(subject, key, issuer, issuer_key, days):
    now = datetime.now(UTC)
    start, end = days
    issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key())
    return (
        x509.CertificateBuilder()
        .subject_name(x509.Name.from_rfc4514_string(f"CN={subject}"))
        .issuer_name(x509.Name.from_rfc4514_string(f"CN={issuer}"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now + timedelta(days=start))
        .not_valid_after(now + timedelta(days=end))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(issuer_id, False)
    )


def _authority(subject, key, issuer, issuer_key):
    usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
    return (
        _builder(subject, key, issuer, issuer_key, (-1000, 1000))
        .add_extension(x509.BasicConstraints(True, None), True)
        .add_extension(usage, True)
        .sign(issuer_key, hashes.SHA256())
        .public_bytes(Encoding.PEM)
    )


class PublicCa:
    """Writes fullchain.pem and privkey.pem into a folder, as certbot does."""

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        root_key = ec.generate_private_key(ec.SECP384R1())
        self.issuer_key = ec.generate_private_key(ec.SECP384R1())
        self.issuer_pem = _authority("issuer", self.issuer_key, "root", root_key)
        self.root = folder / "root.pem"
        self.root.write_bytes(_authority("root", root_key, "root", root_key))
        self.chain = folder / "fullchain.pem"
        self.key = folder / "privkey.pem"
        self.flags = ["--public-cert", self.chain, "--public-key", self.key]

    def issue(self, *names, key=None, days=(0, 90), purpose=ExtendedKeyUsageOID.SERVER_AUTH):
        """Returns the certificate as DER. `days` are its start and end, from now."""
        key = key or ec.generate_private_key(ec.SECP256R1())
        alternatives = x509.SubjectAlternativeName(map(x509.DNSName, names or [NAME]))
        certificate = (
            _builder("server", key, "issuer", self.issuer_key, days)
            .add_extension(alternatives, False)
            .add_extension(x509.ExtendedKeyUsage([purpose]), False)
            .sign(self.issuer_key, hashes.SHA256())
        )
        self.leaf_pem = certificate.public_bytes(Encoding.PEM)
        self.chain.write_bytes(self.leaf_pem + self.issuer_pem)
        self.key.write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        return certificate.public_bytes(Encoding.DER)
