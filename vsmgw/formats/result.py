"""What decoding a stretch of bytes gives."""

import msgspec

from vsmgw.metering.reading import Reading


class Telegram(msgspec.Struct):
    """One valid frame, and the reading in it."""

    reading: Reading
    frame: bytes
    # Entries that were left out or corrected. The rest of the reading stands.
    warnings: tuple[str, ...] = ()


class Problem(msgspec.Struct):
    """Bytes that give no reading. `cause` is one of a few fixed words, fit for a metric label."""

    cause: str
    detail: str
    data: bytes


class Decoded(msgspec.Struct):
    """All that a piece of a stream held."""

    telegrams: list[Telegram] = []
    problems: list[Problem] = []
    # The start of an unfinished frame. Put it before the stream's next bytes.
    rest: bytes = b""


class InvalidError(ValueError):
    """A payload that can never become a reading."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause
