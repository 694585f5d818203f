"""The 16-bit CRCs of meter telegrams, without a Python loop over the bytes."""

from binascii import crc_hqx

_MIRROR = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _reflected_ccitt(data: bytes, initial: int) -> int:
    # binascii has this polynomial with the other bit order, so mirror what goes in and comes out.
    crc = crc_hqx(data.translate(_MIRROR), initial)
    return _MIRROR[crc & 0xFF] << 8 | _MIRROR[crc >> 8]


def x25(data: bytes) -> int:
    """CRC-16/X-25, which SML specifies."""
    return _reflected_ccitt(data, 0xFFFF) ^ 0xFFFF


def kermit(data: bytes) -> int:
    """CRC-16/KERMIT, which some Holley meters send in SML."""
    return _reflected_ccitt(data, 0)


def arc(data: bytes) -> int:
    """CRC-16/ARC, which DSMR specifies.

    Its polynomial is (x + 1)(x^15 + x + 1). The remainder by the first factor is the parity. For
    the second, x^15 = x + 1 and so x^(15n) = x^n + 1 for every power of two n, which folds the
    whole message, as one integer, in a few steps.
    """
    rest = int.from_bytes(data.translate(_MIRROR)) << 16
    parity = rest.bit_count() & 1
    while (length := rest.bit_length()) > 15:
        # The largest power of two with 15n below the length.
        n = 1 << (((length - 1) // 15).bit_length() - 1)
        high = rest >> (15 * n)
        rest ^= (high << (15 * n)) ^ (high << n) ^ high
    if (rest.bit_count() & 1) != parity:
        rest ^= 0x8003
    return _MIRROR[rest & 0xFF] << 8 | _MIRROR[rest >> 8]
