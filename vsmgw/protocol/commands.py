"""What an administrator or a controller signs for a gateway: commands, and wake-up packets."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from vsmgw.metering.periods import DAY_US, SECOND_US
from vsmgw.metering.times import MAX_US, MIN_US
from vsmgw.pki import signing
from vsmgw.site.registry import Registry

VERSION = 1
MAX_LIFE_US = 7 * DAY_US
WAKE_FRESH_US = 30 * SECOND_US
_COMMAND, _WAKE = b"vsmgw-command-1\n", b"vsmgw-wake-1 "

_Time = Annotated[int, Meta(ge=MIN_US, le=MAX_US)]
_Number = Annotated[int, Meta(ge=0, le=2**53)]
Setting = Literal["on", "off", "limit"]
State = Literal["queued", "waiting", "done", "refused", "expired", "superseded"]
OPEN = ("queued", "waiting")


class _Action(msgspec.Struct, forbid_unknown_fields=True):
    pass


class Configure(_Action, tag="configure"):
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
    device: str
    setting: Setting
    until_us: _Time
    limit_w: _Number | None = None

    def __post_init__(self) -> None:
        if (self.setting == "limit") != (self.limit_w is not None):
            raise ValueError("limit_w goes with the setting limit, and only with that")


Action = Configure | Readings | DayStarts | Log | Control


class Command(msgspec.Struct, forbid_unknown_fields=True):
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
    id: str
    state: State
    detail: str = ""
    data: Any = None


class Call(msgspec.Struct):
    """A host reports, and asks for its gateways' open commands past a number."""

    after: _Number
    reports: list[Report]


class Answer(msgspec.Struct):
    commands: list[tuple[int, str, Signed]]


class RefusedError(Exception):
    pass


def sign(command: Command, key: signing.PrivateKey) -> Signed:
    text = msgspec.json.encode(command)
    return Signed(text.decode(), signing.sign(key, _COMMAND + text))


def _signed_by(registry: Registry, name: str, signature: bytes, message: bytes) -> bool:
    party = registry.parties[name]
    keys = (party.keys[serial] for serial in party.cert.serials)
    return any(signing.verify(signing.load_public_key(k), signature, message) for k in keys)


def _devices(registry: Registry, name: str, gateway: str) -> list[str]:
    """Those of a gateway that a controller may switch."""
    party = registry.parties.get(name)
    own = party.scope if party and party.is_active("controller") else ()
    return [each for each in own if each in registry.devices_of(gateway)]


def _is_admin(registry: Registry, name: str) -> bool:
    return name in registry.parties and registry.parties[name].is_active("admin")


def read(signed: Signed) -> Command:
    """Unchecked."""
    try:
        return msgspec.json.decode(signed.command, type=Command)
    except (msgspec.DecodeError, RecursionError) as error:
        raise RefusedError(f"not a command: {error}"[:300]) from None


def accept(registry: Registry, signed: Signed, now_us: int) -> Command:
    """Raises RefusedError. The gateway checks this itself, and trusts no service with it."""
    command = read(signed)
    action, issuer = command.action, command.issuer
    if isinstance(action, Control):
        if action.device not in _devices(registry, issuer, command.gateway):
            raise RefusedError("its issuer may not control this device")
    elif not _is_admin(registry, issuer):
        raise RefusedError("its issuer is not an administrator")
    message = _COMMAND + signed.command.encode()
    if registry.parties[issuer].cert.expires_s * SECOND_US < now_us:
        raise RefusedError("its issuer's certificate has expired")
    if not _signed_by(registry, issuer, signed.signature, message):
        raise RefusedError("its signature does not hold")
    gateway = registry.gateways.get(command.gateway)
    if command.site != registry.site or gateway is None or gateway.cert.revoked:
        raise RefusedError("it is for no active gateway of this site")
    if command.expires_us > now_us + MAX_LIFE_US + WAKE_FRESH_US:
        raise RefusedError("a command expires within 7 days")
    if command.issued_us > now_us + WAKE_FRESH_US:
        raise RefusedError("it was issued in the future: check the clocks")
    return command


class WakeUp(msgspec.Struct):
    site: str
    gateway: str
    issuer: str
    time_us: int
    signed: bytes
    signature: bytes

    def is_authentic(self, registry: Registry) -> bool:
        allowed = _is_admin(registry, self.issuer) or _devices(registry, self.issuer, self.gateway)
        if not allowed or registry.parties[self.issuer].cert.expires_s * SECOND_US < self.time_us:
            return False
        return _signed_by(registry, self.issuer, self.signature, self.signed)


def wake_packet(
    site: str, gateway: str, issuer: str, time_us: int, key: signing.PrivateKey
) -> bytes:
    line = _WAKE + f"{site} {gateway} {issuer} {time_us}\n".encode()
    return line + signing.sign(key, line)


def read_wake_packet(packet: bytes) -> WakeUp | None:
    line, end, signature = packet.partition(b"\n")
    fields = line.removeprefix(_WAKE).decode("ascii", "replace").split(" ")
    if not (line.startswith(_WAKE) and len(fields) == 4 and fields[3].isdigit()):
        return None
    return WakeUp(fields[0], fields[1], fields[2], int(fields[3][:20]), line + end, signature)
