"""The CRC of wireless M-Bus (EN 13757-4), and the blocks that it protects."""

from collections.abc import Iterator

_POLYNOMIAL = 0x3D65
# Format A has a CRC after the address and after each block. Format B has one after each block.
FIRST_BLOCK_BYTES = 10
BLOCK_BYTES_A = 16
BLOCK_BYTES_B = 126
CRC_BYTES = 2


def _remainder(byte: int) -> int:
    crc = byte << 8
    for _ in range(8):
        crc = (crc << 1) ^ _POLYNOMIAL if crc & 0x8000 else crc << 1
    return crc & 0xFFFF


_TABLE = tuple(_remainder(byte) for byte in range(256))
# No two entries share their low byte, so a step of the CRC can be undone.
_BYTE_BY_LOW_BYTE = {entry & 0xFF: byte for byte, entry in enumerate(_TABLE)}


def crc16(data: bytes) -> int:
    """CRC-16/EN-13757."""
    crc = 0
    for byte in data:
        crc = _TABLE[byte ^ (crc >> 8)] ^ ((crc & 0xFF) << 8)
    return crc ^ 0xFFFF


def holds(block: bytes) -> bool:
    """Whether a block ends in its own CRC."""
    return len(block) > CRC_BYTES and crc16(block[:-2]) == int.from_bytes(block[-2:])


def blocks_a(frame: bytes) -> list[bytes]:
    """The blocks of a frame in format A, each with its CRC."""
    first = FIRST_BLOCK_BYTES + CRC_BYTES
    step = BLOCK_BYTES_A + CRC_BYTES
    return [frame[:first], *(frame[at : at + step] for at in range(first, len(frame), step))]


def blocks_b(frame: bytes) -> list[bytes]:
    step = BLOCK_BYTES_B + CRC_BYTES
    return [frame[at : at + step] for at in range(0, len(frame), step)]


def without_crcs(blocks: list[bytes]) -> bytes:
    return b"".join([block[:-CRC_BYTES] for block in blocks])


def size_a(length_field: int) -> int:
    """The bytes of a frame in format A, whose length field leaves out the CRCs."""
    size = length_field + 1
    later_blocks = -(-(size - FIRST_BLOCK_BYTES) // BLOCK_BYTES_A)
    return size + CRC_BYTES * (1 + later_blocks)


def as_format_a(content: bytes) -> bytes:
    """A frame without CRCs, with them."""
    starts = range(FIRST_BLOCK_BYTES, len(content), BLOCK_BYTES_A)
    blocks = [content[:FIRST_BLOCK_BYTES], *(content[at : at + BLOCK_BYTES_A] for at in starts)]
    return b"".join([block + crc16(block).to_bytes(CRC_BYTES) for block in blocks])


def repairs(block: bytes) -> Iterator[tuple[int, int]]:
    """Each place in a block, and the bits to flip there, that would make its CRC hold."""
    difference = crc16(block[:-2]) ^ int.from_bytes(block[-2:])
    if difference < 0x100:
        yield len(block) - 1, difference
    elif not difference & 0xFF:
        yield len(block) - 2, difference >> 8
    for place in reversed(range(len(block) - CRC_BYTES)):
        byte = _BYTE_BY_LOW_BYTE[difference & 0xFF]
        carried = (difference ^ _TABLE[byte]) >> 8
        if not carried:
            yield place, byte
        difference = (byte << 8) | carried
