"""Who signs the records of erasure and retention, and how such a record is verified.

An erasure is signed with its gateway's key, which the registry lists. Retention is signed by the
concentrator, whose certificate goes with the record and must be from the site's CA.
"""

from functools import partial

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import NameOID

from vsmgw.errors import InputError
from vsmgw.pki import signing
from vsmgw.pki.authority import Identity
from vsmgw.site.layout import CONCENTRATOR, Paths
from vsmgw.site.registry import Registry
from vsmgw.storage.erasure.records import WHOLE_SITE, Record, SignedRecord, Signer
from vsmgw.storage.proofs import holds


def _identity(pem: bytes) -> Identity:
    return Identity(signing.load_private_key(pem), x509.load_pem_x509_certificate(pem))


def gateway_signer(site: Paths, registry: Registry, name: str) -> Signer:
    gateway = registry.gateways[name]
    path = site.signing_key(gateway.host, name, len(gateway.keys) - 1)
    try:
        identity = _identity(path.read_bytes())
    except (OSError, ValueError):
        identity = None
    if identity is None or identity.public_point != gateway.keys[-1]:
        raise InputError(f"an erasure is signed with {path}, which is missing or damaged")
    return Signer(identity.public_point, partial(signing.sign, identity.key))


def concentrator_signer(site: Paths) -> Signer:
    identity = _identity(site.identity(CONCENTRATOR).read_bytes())
    certificate = identity.certificate.public_bytes(Encoding.DER)
    return Signer(certificate, partial(signing.sign, identity.key))


def _is_from_concentrator(site: Paths, signed: SignedRecord) -> bool:
    authority = x509.load_pem_x509_certificate(site.ca_cert.read_bytes())
    try:
        certificate = x509.load_der_x509_certificate(signed.signer)
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    roles = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
    key = certificate.public_key()
    if [role.value for role in roles] != [CONCENTRATOR] or not isinstance(key, signing.PublicKey):
        return False
    return isinstance(signed.signature, bytes) and signing.verify(
        key, signed.signature, signed.message
    )


def verified(site: Paths, registry: Registry, signed: SignedRecord) -> Record | None:
    """The record, if it is genuine. A forged one is not read, whatever version it claims."""
    if not isinstance(signed.text, bytes):
        return None
    if signed.gateway == WHOLE_SITE:
        is_signed = _is_from_concentrator(site, signed)
    else:
        is_own_key = registry.is_key_of(signed.gateway, signed.signer)
        is_signed = is_own_key and holds(signed.signer, signed.signature, signed.message)
    record = signed.read() if is_signed else None
    return record if record is not None and record.site == registry.site else None
