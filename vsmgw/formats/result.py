"""What decoding a stretch of bytes gives."""

import msgspec

from vsmgw.metering.reading import Reading

# The causes of a message that is whole, and that the right key would open.
KEY_CAUSES = ("no_key", "wrong_key", "bad_mac")
# With these, the same bytes may give a reading once the meter's key or settings have changed.
CURABLE_CAUSES = (*KEY_CAUSES, "unprotected", "empty")


class MessageCounter(msgspec.Struct, frozen=True):
    """The number that a meter gives each message that it encrypts. It never gives one twice."""

    # Who counts: an M-Bus address, or a DLMS system title.
    sender: bytes
    value: int


class Telegram(msgspec.Struct):
    """One valid message, and the reading in it."""

    reading: Reading
    # All the frames that the message took. Decoded by themselves, they give this telegram again.
    frame: bytes
    # Entries that were left out or corrected. The rest of the reading stands.
    warnings: tuple[str, ...] = ()
    # Only by radio or with a counter: what every copy of this message has, and no other message.
    identity: bytes | None = None
    counter: MessageCounter | None = None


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

    def extend(self, later: "Decoded") -> None:
        """Adds what the stream's next piece held."""
        self.telegrams += later.telegrams
        self.problems += later.problems
        self.rest = later.rest


class InvalidError(ValueError):
    """A payload that can never become a reading."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.cause = cause
