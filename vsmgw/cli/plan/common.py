"""The options and the output that the planner's commands have in common."""

import tomllib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from vsmgw.cli.common import json_option, late_progress, print_json, say
from vsmgw.errors import InputError
from vsmgw.tomlfile import read_text

if TYPE_CHECKING:
    from vsmgw.planning.sources import Sources
    from vsmgw.report.sheet import Sheet

R = TypeVar("R")

EXAMPLES = Path(__file__).parent.parent.parent / "examples" / "plan"
# Keys that only one command's files have at their top.
_TYPICAL_KEYS = {
    "availability": {"structure"},
    "service": {"hardware", "hypervisor", "vm", "service"},
    "capacity": {"households"},
}


def examples(kind: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((EXAMPLES / kind).glob("*.toml"))}


def plan_options(kind: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """The options whose values a command passes on to `run_plan`."""
    options = [
        click.argument("file", required=False, type=click.Path(dir_okay=False, path_type=Path)),
        click.option(
            "--example", type=click.Choice(list(examples(kind))), help="Use this one as FILE."
        ),
        click.option(
            "--seed", type=click.IntRange(0, 2**63), default=1, metavar="N", help="Default: 1."
        ),
        click.option(
            "--report", type=click.Path(dir_okay=False, path_type=Path), help="Write HTML here."
        ),
        json_option,
    ]

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def run_plan(
    kind: str,
    solve: Callable[[Path, "Sources"], R],
    to_json: Callable[[R], dict[str, Any]],
    to_sheet: Callable[[R], "Sheet"],
    *,
    file: Path | None,
    example: str | None,
    seed: int,
    report: Path | None,
    as_json: bool,
) -> None:
    """Solves one plan's file, prints the result, and writes the page if one is asked for."""
    from vsmgw.cli.terminal import print_sheet
    from vsmgw.planning.sources import Sources
    from vsmgw.planning.verdict import put_caveats_first

    if file and example:
        raise InputError("give either FILE or --example")
    path = examples(kind)[example] if example else file
    if path is None:
        raise InputError(f"give a FILE, or try --example {next(iter(examples(kind)))}")
    _check_kind(path, kind)
    sources = Sources(path.parent, seed, late_progress())
    result = solve(path, sources)
    if report and report.resolve() in {path.resolve(), *sources.files}:
        raise InputError(f"--report would overwrite the input, {report}")
    sheet = to_sheet(result)
    put_caveats_first(sheet, sources.caveats)
    for note in sources.notes:
        sheet.note(note)
    if report:
        sources.progress("Drawing the report")
        report.parent.mkdir(parents=True, exist_ok=True)
        sheet.write(report)
        say(f"Wrote {report}")
    if as_json:
        # Programs that know only `notes` see the caveats too.
        remarks = {"caveats": sources.caveats, "notes": [*sources.caveats, *sources.notes]}
        print_json({"version": 1, "seed": seed, **to_json(result), **remarks})
    else:
        print_sheet(sheet)


def _check_kind(path: Path, kind: str) -> None:
    # The command's own reader says what is wrong with a file that is not TOML.
    with suppress(ValueError, RecursionError):
        keys = tomllib.loads(read_text(path)).keys()
        fitting = [name for name, typical in _TYPICAL_KEYS.items() if typical & keys]
        if fitting and kind not in fitting:
            raise InputError(f"{path} looks like a file for `vsmgw plan {fitting[0]}`")
