"""Passwords for devices that cannot show a certificate."""

import hmac
import secrets
from hashlib import sha256

# Letters and digits that no device's console treats specially. 24 of them are 119 bits.
_ALPHABET = "abcdefghjkmnpqrstuvwxyz23456789"
_LENGTH = 24


def generate() -> str:
    # One draw, since an import makes thousands and each draw is a system call.
    number = secrets.randbelow(len(_ALPHABET) ** _LENGTH)
    characters = []
    for _ in range(_LENGTH):
        number, place = divmod(number, len(_ALPHABET))
        characters.append(_ALPHABET[place])
    return "".join(characters)


def digest(password: bytes) -> bytes:
    """Nobody chooses these passwords, so there is no dictionary that a slow hash would hinder."""
    return sha256(b"vsmgw-password-1" + password).digest()


def matches(stored: bytes | None, found: bytes) -> bool:
    return hmac.compare_digest(stored or b"", found)
