"""Prints a sheet as text."""

import shutil
import sys
import textwrap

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
_WIDEST = 100
_COLORS = {True: "green", False: "red", None: "yellow"}


def print_sheet(sheet: Sheet) -> None:
    click.secho(printable(sheet.title), bold=True)
    for block in sheet.blocks:
        if block.page_only:
            continue
        match block:
            case HeadingBlock():
                click.secho(f"\n{printable(block.text)}", bold=True)
            case TextBlock():
                click.echo(_wrapped(block.text))
            case VerdictBlock():
                click.secho(_wrapped(block.text), bold=True, fg=_COLORS[block.ok])
                for reason in block.reasons:
                    click.echo(_wrapped(f"- {reason}"))
            case NoteBlock():
                click.echo(_wrapped(f"Note: {block.text}"))
            case TilesBlock():
                width = max(len(label) for label, _ in block.tiles)
                for label, value in block.tiles:
                    click.echo(printable(f"  {label:{width}}  {value}"))
            case TableBlock():
                print_table(block.headers, block.rows[:_MAX_ROWS])
                left_out = len(block.rows) - _MAX_ROWS
                if left_out > 0:
                    click.echo(f"… and {left_out:,} more: see --report or --json")


def _wrapped(text: str) -> str:
    """In a pipe, a paragraph stays one line."""
    text = printable(text)
    if not sys.stdout.isatty():
        return text
    width = min(shutil.get_terminal_size().columns, _WIDEST)
    # A no-break space keeps a percent sign with its number.
    text = text.replace(" %", "\xa0%")
    lines = textwrap.fill(text, width, subsequent_indent="  ", break_on_hyphens=False)
    return lines.replace("\xa0", " ")
