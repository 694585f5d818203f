"""Prints a sheet as text."""

import click

from vsmgw.cli.common import print_table, printable
from vsmgw.report.sheet import (
    HeadingBlock,
    NoteBlock,
    Sheet,
    TableBlock,
    TextBlock,
    TilesBlock,
    VerdictBlock,
)

_MAX_ROWS = 20


def print_sheet(sheet: Sheet) -> None:
    click.secho(printable(sheet.title), bold=True)
    for block in sheet.blocks:
        if block.page_only:
            continue
        match block:
            case HeadingBlock():
                click.secho(f"\n{printable(block.text)}", bold=True)
            case TextBlock() | VerdictBlock():
                click.echo(printable(block.text))
            case NoteBlock():
                click.echo(f"Note: {printable(block.text)}")
            case TilesBlock():
                width = max(len(label) for label, _ in block.tiles)
                for label, value in block.tiles:
                    click.echo(printable(f"  {label:{width}}  {value}"))
            case TableBlock():
                print_table(block.headers, block.rows[:_MAX_ROWS])
                left_out = len(block.rows) - _MAX_ROWS
                if left_out > 0:
                    click.echo(f"… and {left_out:,} more: see --report or --json")
