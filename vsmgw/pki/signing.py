"""ECDSA with SHA-256, on P-256 or brainpoolP256r1."""

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PrivateKey = ec.EllipticCurvePrivateKey
PublicKey = ec.EllipticCurvePublicKey

_ALGORITHM = ec.ECDSA(hashes.SHA256())


def load_private_key(pem: bytes) -> PrivateKey:
    try:
        key = serialization.load_pem_private_key(pem, password=None)
    except (ValueError, TypeError):
        raise ValueError("not an unencrypted PEM key") from None
    if not isinstance(key, PrivateKey):
        raise ValueError("not an elliptic-curve key")
    return key


def load_public_key(point: bytes) -> PublicKey:
    """A point lies on only one of the two curves."""
    try:
        return PublicKey.from_encoded_point(ec.SECP256R1(), point)
    except ValueError:
        return PublicKey.from_encoded_point(ec.BrainpoolP256R1(), point)


def sign(key: PrivateKey, message: bytes) -> bytes:
    return key.sign(message, _ALGORITHM)


def verify(key: PublicKey, signature: bytes, message: bytes) -> bool:
    try:
        key.verify(signature, message, _ALGORITHM)
    except InvalidSignature:
        return False
    return True
