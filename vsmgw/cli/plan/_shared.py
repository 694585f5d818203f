"""The options and the output that the planner's commands have in common."""

import tomllib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import click

from vsmgw.cli.common import json_option, late_progress, print_json, print_table, printable, say
from vsmgw.errors import InputError
from vsmgw.tomlfile import read_text

if TYPE_CHECKING:
    from vsmgw.planning.sources import Sources
    from vsmgw.report.sheet import Sheet

EXAMPLES = Path(__file__).parent.parent.parent / "examples" / "plan"
_TERMINAL_ROWS = 20
# Keys that only one command's files have at their top.
_MARKS = {
    "availability": {"structure"},
    "service": {"hardware", "hypervisor", "vm", "service"},
    "capacity": {"households"},
}


class Outcome(Protocol):
    def to_json(self) -> dict[str, Any]: ...

    def sheet(self) -> "Sheet": ...


def examples(kind: str) -> dict[str, Path]:
    return {path.stem: path for path in sorted((EXAMPLES / kind).glob("*.toml"))}


def plan_options(kind: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """They give the keywords of `conduct`."""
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


def _check_kind(path: Path, kind: str) -> None:
    # The command's own reader says what is wrong with a file that is not TOML.
    with suppress(ValueError, RecursionError):
        keys = tomllib.loads(read_text(path)).keys()
        fitting = [name for name, marks in _MARKS.items() if marks & keys]
        if fitting and kind not in fitting:
            raise InputError(f"{path} looks like a file for `vsmgw plan {fitting[0]}`")


def conduct(
    kind: str,
    solve: Callable[[Path, "Sources"], Outcome],
    *,
    file: Path | None,
    example: str | None,
    seed: int,
    report: Path | None,
    as_json: bool,
) -> None:
    from vsmgw.planning.sources import Sources

    if file and example:
        raise InputError("give either FILE or --example")
    if (path := examples(kind)[example] if example else file) is None:
        raise InputError(f"give a FILE, or try --example {next(iter(examples(kind)))}")
    _check_kind(path, kind)
    sources = Sources(path.parent, seed, late_progress())
    outcome = solve(path, sources)
    if report and report.resolve() in {path.resolve(), *sources.files}:
        raise InputError(f"--report would overwrite the input, {report}")
    sheet = outcome.sheet()
    for note in sources.notes:
        sheet.note(note)
    if report:
        sources.progress("Drawing the report")
        report.parent.mkdir(parents=True, exist_ok=True)
        sheet.write(report)
        say(f"Wrote {report}")
    if as_json:
        print_json({"version": 1, "seed": seed, **outcome.to_json(), "notes": sources.notes})
    else:
        _print(sheet)


def _print(sheet: "Sheet") -> None:
    click.secho(printable(sheet.title), bold=True)
    for kind, content, page_only in sheet.blocks:
        if page_only:
            continue
        if kind == "table":
            headers, rows = content
            print_table(headers, rows[:_TERMINAL_ROWS])
            if (more := len(rows) - _TERMINAL_ROWS) > 0:
                click.echo(f"… and {more:,} more: see --report or --json")
        elif kind == "tiles":
            width = max(len(label) for label, _ in content[0])
            for label, value in content[0]:
                click.echo(printable(f"  {label:{width}}  {value}"))
        elif kind == "heading":
            click.secho(f"\n{printable(content[0])}", bold=True)
        else:
            click.echo("Note: " * (kind == "note") + printable(content[0]))
