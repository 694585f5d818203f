"""Arguments and output that several commands have in common."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import click

from vsmgw.errors import InputError
from vsmgw.formats.firmware import Target, parse_mapping
from vsmgw.metering.load_tests import is_load_test
from vsmgw.site import Site, device_settings
from vsmgw.site.registry import Registry

site_argument = click.argument("site", callback=lambda _ctx, _param, path: Site(path))
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
listen_option = click.option(
    "--listen", metavar="ADDRESS", help="Where meters connect; 0.0.0.0 is every interface."
)
name_option = click.option(
    "--name",
    "names",
    metavar="HOSTNAME",
    multiple=True,
    help="A host name or address that meters reach this machine by. May be repeated.",
)
runtime_option = click.option(
    "--runtime",
    type=click.Choice(["auto", "process", "docker"]),
    default="auto",
    show_default=True,
    help="auto uses containers where a Docker engine answers.",
)
standby_option = click.option(
    "--standby", is_flag=True, help="Load, and take over as soon as the running one stops."
)
secret_out_option = click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Write it to a file that only you can read.",
)
FOLDER = click.Path(file_okay=False, path_type=Path)

# No-break spaces, and the joiners within emoji and Persian words.
_HARMLESS = "\u00a0\u202f\u200c\u200d"
_SILENT_FOR_S = 4
_PROGRESS_EVERY_S = 2
# Wide enough that a table's row stays on one line.
_WIDTH_IN_A_PIPE = 10_000


def _mapping(
    _ctx: click.Context, _param: click.Parameter, entries: tuple[str, ...]
) -> dict[str, Target]:
    try:
        return parse_mapping(entries) if entries else {}
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def label_value(_ctx: click.Context, _param: click.Parameter, name: str | None) -> str | None:
    """An empty name stands for none."""
    from vsmgw.fleet.labels import check_name

    return check_name(name) if name else name


site_label_option = click.option(
    "--label",
    "label_name",
    callback=label_value,
    metavar="NAME",
    help="From now on, the failure log calls the release NAME+BUILD. The site keeps it; "
    "--label '' removes it.",
)
map_option = click.option(
    "--map",
    "keys",
    metavar="KEY=OBIS[:UNIT]",
    multiple=True,
    callback=_mapping,
    help="What one of a reader's keys means, as in Total_in=1-0:1.8.0:kWh. May be repeated.",
)


def active_gateways(registry: Registry) -> list[str]:
    return [name for name, gateway in registry.real_gateways().items() if not gateway.cert.revoked]


def one_gateway(registry: Registry, name: str | None) -> str:
    """The gateway with this name, or without a name, the site's only active gateway."""
    if name is None:
        active = active_gateways(registry)
        if not active:
            raise InputError("this site has no gateway: see `vsmgw gateways add` or `vsmgw import`")
        if len(active) != 1:
            raise InputError("say which gateway with --gateway; see `vsmgw gateways list`")
        return active[0]
    if name not in registry.gateways or is_load_test(name):
        raise InputError(f"this site has no gateway {name!r}; see `vsmgw gateways list`")
    return name


def say(message: str) -> None:
    """Print progress or a notice. It goes to stderr, since stdout is for results."""
    click.echo(message, err=True)


def say_if_name_is_needed(site: Site) -> None:
    if device_settings.lacks_name(site):
        say(
            "This site has no name, so its certificates hold only for this machine. For other "
            "devices, run `vsmgw configure SITE --name ADDRESS` with the address that they use."
        )


def late_progress() -> Callable[[str], None]:
    """A reporter of progress that stays silent in a short run, and is sparing in a long one."""
    due = time.monotonic() + _SILENT_FOR_S

    def report(step: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            say(f"{printable(step)} …")
            due = time.monotonic() + _PROGRESS_EVERY_S

    return report


def print_json(data: object) -> None:
    click.echo(json.dumps(data, indent=2))


def printable(cell: object) -> str:
    """The text without control characters, so that a meter's input cannot steer the terminal."""
    text = "" if cell is None else str(cell)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in _HARMLESS else "?" for c in text)


def print_table(headers: Sequence[str], rows: Sequence[Sequence[object]], title: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        table.add_column(Text(header), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_PIPE)
    with console.capture() as captured:
        if title:
            console.print(Text(title, style="bold"))
        console.print(table)
    # Unlike rich, click can write a µ where the locale is ASCII.
    click.echo(captured.get(), nl=False)


def print_long_table(headers: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Each row stays on one line. `print_table` would take many seconds for thousands of rows."""
    from rich.cells import cell_len

    def width_of(text: str) -> int:
        return len(text) if text.isascii() else cell_len(text)

    lines = [list(headers), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(width_of, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["─" * width for width in widths])
    printed = []
    for line in lines:
        cells = zip(line, widths, strict=True)
        padded = [text + " " * (width - width_of(text)) for text, width in cells]
        printed.append("  ".join(padded).rstrip())
    click.echo("\n".join(printed))


@contextmanager
def progress_bar(label: str, total: int, *, quiet_below: int = 200) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of the `total` steps."""
    hidden = total < quiet_below
    with click.progressbar(
        length=total, label=label, file=sys.stderr, hidden=hidden, update_min_steps=total // 200 + 1
    ) as bar:
        yield lambda: bar.update(1)
