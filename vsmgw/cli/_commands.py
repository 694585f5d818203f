"""What `vsmgw admin` and `vsmgw control` share."""

from collections import Counter
from typing import Any

import click

from vsmgw.cli.common import print_json, print_table, printable
from vsmgw.cli.times import span_value
from vsmgw.errors import VsmgwError

wait_option = click.option(
    "--wait",
    "wait_us",
    default="30s",
    show_default=True,
    callback=lambda ctx, param, text: 0 if text == "0" else span_value(ctx, param, text),
    metavar="SPAN",
    help="How long to wait for the result. 0 only files the command.",
)
_COLUMNS = ("number", "gateway", "kind", "issuer", "state", "updated", "detail")
_LISTED = 20
_STILL = {
    "queued": "the gateway has not called yet; it gets the command when it does",
    "waiting": "the device has not confirmed yet",
}


def print_commands(found: list[dict[str, Any]]) -> None:
    shown = [each | {"updated": each["updated"][:19] + "Z"} for each in found]
    print_table(_COLUMNS, [[each[key] for key in _COLUMNS] for each in shown])


def require_done(found: list[dict[str, Any]]) -> None:
    if failed := [each for each in found if each["state"] != "done"]:
        first, more = failed[0], f" (and {len(failed) - 1} more)" * (len(failed) > 1)
        cause = _STILL.get(first["state"], first["detail"])
        head = f"command {first['number']} for {first['gateway']} is {first['state']}"
        raise VsmgwError(f"{head}: {cause}{more}")


def conclude(found: list[dict[str, Any]], *, waited: bool, as_json: bool) -> None:
    if as_json:
        print_json(found)
    elif len(found) > _LISTED:
        counts = Counter(each["state"] for each in found)
        click.echo(", ".join(f"{count:,} {state}" for state, count in counts.items()))
    else:
        for each in (each for each in found if not waited or each["state"] == "done"):
            click.echo(printable(f"{each['gateway']}: {each['detail'] or each['state']}"))
    if waited:
        require_done(found)
