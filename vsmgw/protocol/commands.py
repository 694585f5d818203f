"""What an administrator or a controller signs for a gateway: commands, and wake-up packets.

vsmgw.site.authorization decides who may sign what.
"""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.metering.times import MAX_US, MIN_US
from vsmgw.pki import signing

VERSION = 1
MAX_LIFE_US = 7 * DAY_US
WAKE_FRESH_US = 30 * SECOND_US
MAX_NUMBER = 2**53
# What is signed begins with its kind, so that no signature can be used for another.
_COMMAND_PREFIX = b"vsmgw-command-1\n"
_WAKE_PREFIX = b"vsmgw-wake-1 "

_Time = Annotated[int, Meta(ge=MIN_US, le=MAX_US)]
_Number = Annotated[int, Meta(ge=0, le=MAX_NUMBER)]
Setting = Literal["on", "off", "limit"]
State = Literal["queued", "waiting", "done", "refused", "expired", "superseded"]
OPEN = ("queued", "waiting")


class _Action(msgspec.Struct, forbid_unknown_fields=True):
    pass


class Configure(_Action, tag="configure"):
    """Puts a profile file in force."""

    revision: _Number
    text: str


class Readings(_Action, tag="readings"):
    from_us: _Time
    to_us: _Time


class DayStarts(_Action, tag="day_starts"):
    pass


class Log(_Action, tag="log"):
    book: Literal["system", "calibration"]
    after: _Number = 0


class Control(_Action, tag="control"):
    """Switches or limits a device until a time."""

    device: str
    setting: Setting
    until_us: _Time
    limit_w: _Number | None = None

    def __post_init__(self) -> None:
        if (self.setting == "limit") != (self.limit_w is not None):
            raise ValueError("limit_w goes with the setting limit, and only with that")


Action = Configure | Readings | DayStarts | Log | Control


class Command(msgspec.Struct, forbid_unknown_fields=True):
    """One action for one gateway. It is carried out at most once, and not after it expires."""

    version: Literal[1]
    id: Annotated[str, Meta(pattern=r"^[A-Za-z0-9-]{8,64}\Z")]
    site: str
    gateway: str
    issuer: str
    issued_us: _Time
    expires_us: _Time
    action: Action


class Signed(msgspec.Struct):
    """The command is JSON text, so that its signed bytes are never in doubt."""

    command: Annotated[str, Meta(max_length=256 << 10)]
    signature: Annotated[bytes, Meta(max_length=80)]


class Report(msgspec.Struct):
    """What a host says has become of a command. `data` is what it fetched."""

    id: str
    state: State
    detail: str = ""
    data: Any = None


class Call(msgspec.Struct):
    """A host reports, and asks for its gateways' open commands past a number."""

    after: _Number
    reports: list[Report]


class Answer(msgspec.Struct):
    """Open commands, each with its number and its id."""

    commands: list[tuple[int, str, Signed]]


class RefusedError(Exception):
    """A command is not carried out. The message says why."""


class WakeUp(msgspec.Struct):
    """A packet that asks a gateway to call its administrator. `signed` is what was signed."""

    site: str
    gateway: str
    issuer: str
    time_us: int
    signed: bytes
    signature: bytes


def signed_message(text: str) -> bytes:
    return _COMMAND_PREFIX + text.encode()


def sign(command: Command, key: signing.PrivateKey) -> Signed:
    text = msgspec.json.encode(command).decode()
    return Signed(text, signing.sign(key, signed_message(text)))


def read(signed: Signed) -> Command:
    """Parses the command, and checks neither its signature nor its issuer."""
    try:
        return msgspec.json.decode(signed.command, type=Command)
    except (msgspec.DecodeError, RecursionError) as error:
        raise RefusedError(f"not a command: {error}"[:300]) from None


def wake_packet(
    site: str, gateway: str, issuer: str, time_us: int, key: signing.PrivateKey
) -> bytes:
    line = _WAKE_PREFIX + f"{site} {gateway} {issuer} {time_us}\n".encode()
    return line + signing.sign(key, line)


def read_wake_packet(packet: bytes) -> WakeUp | None:
    """Parses the packet, and checks nothing else. None if it is malformed."""
    line, newline, signature = packet.partition(b"\n")
    fields = line.removeprefix(_WAKE_PREFIX).decode("ascii", "replace").split(" ")
    if not line.startswith(_WAKE_PREFIX) or len(fields) != 4:
        return None
    site, gateway, issuer, time_us = fields
    if not time_us.isdigit():
        return None
    return WakeUp(site, gateway, issuer, int(time_us[:20]), line + newline, signature)
