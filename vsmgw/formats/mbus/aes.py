"""The four ways in which M-Bus uses AES. The library is loaded only once a key is used."""

BLOCK_BYTES = 16


def decrypt_cbc(key: bytes, vector: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.CBC(vector)).decryptor().update(data)


def decrypt_ctr(key: bytes, counter_block: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.CTR(counter_block)).decryptor().update(data)


def decrypt_ccm(key: bytes, nonce: bytes, data: bytes, tag: bytes, also: bytes) -> bytes | None:
    """None if the tag, which `also` goes into, is wrong."""
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import AESCCM

    try:
        return AESCCM(key, len(tag)).decrypt(nonce, data + tag, also)
    except InvalidTag:
        return None


def decrypt_ccm_unverified(key: bytes, nonce: bytes, data: bytes) -> bytes:
    """Only good for telling a wrong key from a changed message."""
    return decrypt_ctr(key, b"\x01" + nonce + b"\x00\x01", data)


def cmac(key: bytes, data: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers import algorithms
    from cryptography.hazmat.primitives.cmac import CMAC

    mac = CMAC(algorithms.AES(key))
    mac.update(data)
    return mac.finalize()
