"""ECDSA with P-256 and SHA-256, as gateways sign their batches."""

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
    return PublicKey.from_encoded_point(ec.SECP256R1(), point)


def sign(key: PrivateKey, message: bytes) -> bytes:
    return key.sign(message, _ALGORITHM)


def verify(key: PublicKey, signature: bytes, message: bytes) -> bool:
    try:
        key.verify(signature, message, _ALGORITHM)
    except InvalidSignature:
        return False
    return True
