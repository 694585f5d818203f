"""Waiting for signed commands and reporting on them, for `vsmgw admin` and `vsmgw control`."""

from collections import Counter
from typing import Any

import click

from vsmgw.cli.common import print_json, print_table, printable
from vsmgw.cli.times import span_value
from vsmgw.errors import VsmgwError

# A command with its state, as the administrator's service describes it.
FiledCommand = dict[str, Any]

_COLUMNS = ("number", "gateway", "kind", "issuer", "state", "updated", "detail")
# The results of more commands than this are counted, not listed.
_MAX_LISTED = 20
_WHY_STILL_OPEN = {
    "queued": "the gateway has not called yet; it gets the command when it does",
    "waiting": "the device has not confirmed yet",
}


def _wait_value(ctx: click.Context, param: click.Parameter, text: str) -> int | None:
    return 0 if text == "0" else span_value(ctx, param, text)


wait_option = click.option(
    "--wait",
    "wait_us",
    default="30s",
    show_default=True,
    callback=_wait_value,
    metavar="SPAN",
    help="How long to wait for the result. 0 only files the command.",
)


def print_commands(commands: list[FiledCommand]) -> None:
    rows = []
    for command in commands:
        to_the_second = command["updated"][:19] + "Z"
        shown = command | {"updated": to_the_second}
        rows.append([shown[column] for column in _COLUMNS])
    print_table(_COLUMNS, rows)


def require_done(commands: list[FiledCommand]) -> None:
    """Fail with the cause of the first command that is not done."""
    not_done = [command for command in commands if command["state"] != "done"]
    if not not_done:
        return
    first, *others = not_done
    cause = _WHY_STILL_OPEN.get(first["state"], first["detail"])
    message = f"command {first['number']} for {first['gateway']} is {first['state']}: {cause}"
    if others:
        message += f" (and {len(others)} more)"
    raise VsmgwError(message)


def report_results(commands: list[FiledCommand], *, waited: bool, as_json: bool) -> None:
    """Print what became of the commands. If the user waited for them, fail unless all are done."""
    if as_json:
        print_json(commands)
    elif len(commands) > _MAX_LISTED:
        counts = Counter(command["state"] for command in commands)
        click.echo(", ".join(f"{count:,} {state}" for state, count in counts.items()))
        _print_remarks(commands)
    else:
        for command in commands:
            if command["state"] == "done" or not waited:
                outcome = command["detail"] or command["state"]
                click.echo(printable(f"{command['gateway']}: {outcome}"))
    if waited:
        require_done(commands)


def _print_remarks(commands: list[FiledCommand]) -> None:
    """What gateways have added to their outcome, after a semicolon. Most say the same."""
    details = [command["detail"] or "" for command in commands if command["state"] == "done"]
    remarks = Counter(detail.partition("; ")[2] for detail in details if "; " in detail)
    for remark, count in remarks.most_common(_MAX_LISTED):
        click.echo(printable(f"{count:,} gateway(s): {remark}"))
