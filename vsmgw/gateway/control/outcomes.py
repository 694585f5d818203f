"""What became of each command. A command comes again and again, and must take effect once."""

import msgspec

from vsmgw.protocol.commands import Command, Report, State
from vsmgw.storage.records import Change


class CommandOutcome(msgspec.Struct):
    """Stored in the same transaction as the command's effect."""

    state: State
    detail: str
    expires_us: int


def record_outcome(change: Change, command: Command, state: State, detail: str) -> Report:
    """Adds the outcome to `change`. Returns the report to send once that is stored."""
    outcome = CommandOutcome(state, detail, command.expires_us)
    change.documents["command", command.gateway, command.id] = msgspec.msgpack.encode(outcome)
    return Report(command.id, state, detail)


def read_outcome(data: bytes) -> CommandOutcome:
    return msgspec.msgpack.decode(data, type=CommandOutcome)
