"""The signed accounts of what was erased, and of what retention has deleted.

A record excuses nothing: every reading that stays has a signature of its gateway. So a forged
record cannot hide a deletion, and is itself reported.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import msgspec

from vsmgw.storage.erasure.tables import Sql
from vsmgw.versioned import decode_versioned

VERSION = 1
RECORD_COLUMNS = "gateway, before_us, text, signer, signature"
# In the place of a gateway, it names the one record of retention.
WHOLE_SITE = ""


class Record(msgspec.Struct):
    """What one erasure, or all retention so far, has taken. Its fields' names are stored keys."""

    version: int
    site: str
    kind: Literal["erasure", "retention"]
    gateway: str
    before_us: int
    # When it was last signed.
    made_us: int
    openings_us: dict[str, list[int]] = {}
    readings: int = 0
    results: int = 0
    # Those of the readings whose signature did not hold even before.
    unproven: int = 0
    finished: bool = False


class Signer(NamedTuple):
    """`public` is a gateway's public key, or the concentrator's certificate."""

    public: bytes
    sign: Callable[[bytes], bytes]


class SignedRecord(NamedTuple):
    """A record as the store has it."""

    gateway: str
    before_us: int
    text: bytes
    signer: bytes
    signature: bytes

    @property
    def message(self) -> bytes:
        return _message(self.text)

    def read(self) -> Record | None:
        """None unless its text is a record, and that of its row. It verifies no signature."""
        try:
            record = decode_versioned(self.text, Record, "the record of an erasure", VERSION)
        except (msgspec.DecodeError, UnicodeError, TypeError):
            return None
        is_own = record.gateway == self.gateway and record.before_us == self.before_us
        return record if is_own else None


def _message(text: bytes) -> bytes:
    return b"vsmgw-erasure-1\n" + text


def load(sql: Sql, gateway: str | None = None) -> list[SignedRecord]:
    rows = sql.rows(
        f"""SELECT {RECORD_COLUMNS} FROM erasures WHERE gateway = coalesce($1, gateway)
        ORDER BY gateway, before_us""",
        gateway,
    )
    return [SignedRecord(*row) for row in rows]


def save(sql: Sql, record: Record, signer: Signer) -> None:
    text = msgspec.json.encode(record)
    sql.execute(
        f"""INSERT INTO erasures ({RECORD_COLUMNS}) VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT (gateway, before_us) DO UPDATE SET text = $3, signer = $4, signature = $5""",
        record.gateway,
        record.before_us,
        text,
        signer.public,
        signer.sign(_message(text)),
    )
