"""The options that the experiments share."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

import click

from loadtests.cli.options import cluster_options, duration_value, seed_option
from vsmgw.cli.common import FOLDER, json_option
from vsmgw.errors import InputError
from vsmgw.site import Site

if TYPE_CHECKING:
    from loadtests.bench.targets import Shape

MAX_CONNECTIONS = 100_000
_MAX_WINDOW = 4096
MAX_HOSTS = 64
_EACH_MEASUREMENT = "Of each measurement."
Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def _duration_option(default: str, text: str) -> Decorator:
    return click.option(
        "--duration",
        "duration_s",
        default=default,
        show_default=True,
        callback=duration_value,
        metavar="TIME",
        help=text,
    )


def _with_common_options(first: list[Decorator], *taf7_option: Decorator) -> Decorator:
    options: list[Decorator] = [
        *first,
        click.option(
            "--rounds", type=click.IntRange(1, 100), default=3, show_default=True, metavar="N"
        ),
        seed_option,
        *taf7_option,
        click.option("--out", type=FOLDER, metavar="DIR", help="[default: vsmgw-bench/EXPERIMENT]"),
        click.option(
            "--require",
            multiple=True,
            metavar="THRESHOLD",
            help="Exit with 1 unless the medians meet it, as in 'p99<100ms'. A bare number is in "
            "the unit that the results show for the metric, such as ms for p99. May be repeated.",
        ),
        json_option,
    ]

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def bench_options(runtime: str | None = None, duration: str | None = "20s") -> Decorator:
    """The fields of `bench.main.Options`. With a default `runtime`, no cluster is offered."""
    runtimes = click.Choice(["auto", "process", "docker"])
    options: list[Decorator] = []
    if duration is not None:
        options.append(_duration_option(duration, _EACH_MEASUREMENT))
    if runtime is None:
        options.append(cluster_options)
    else:
        options.append(click.option("--runtime", type=runtimes, default=runtime, show_default=True))
    taf7_option = click.option(
        "--taf7", is_flag=True, help="With TAF7 on everywhere, and its series full."
    )
    return _with_common_options(options, taf7_option)


def process_options(duration: str, duration_help: str = _EACH_MEASUREMENT) -> Decorator:
    """The same for an experiment that runs only in processes, and has TAF7 on by default."""
    taf7_option = click.option(
        "--taf7/--no-taf7", default=True, show_default=True, help="With TAF7 on everywhere."
    )
    return _with_common_options([_duration_option(duration, duration_help)], taf7_option)


def options_without_load() -> Decorator:
    """For an experiment that runs in processes, and has no meters."""
    return _with_common_options([])


baseline_option: Decorator = click.option(
    "--baseline",
    metavar="PROGRAM",
    help="Another release's vsmgw, which serves an equal site and takes turns with this one.",
)


def numbers_option(name: str, most: int, text: str) -> Decorator:
    """An option that takes a list of whole numbers."""

    def parse(_ctx: click.Context, _param: click.Parameter, value: str | None) -> list[int]:
        parts = [] if value is None else [part.strip() for part in value.split(",")]
        if not all(re.fullmatch(r"[1-9]\d{0,8}", part) and int(part) <= most for part in parts):
            raise click.BadParameter(f"give whole numbers from 1 to {most}, separated by commas")
        return list(dict.fromkeys(map(int, parts)))

    return click.option(name, callback=parse, metavar="N,…", help=text)


def format_option(default: str = "json") -> Decorator:
    return click.option(
        "--format",
        "load_format",
        type=click.Choice(["json", "sml", "p1", "mbus", "dlms", "mix"]),
        default=default,
        show_default=True,
        help="What the meters send. With mix, they get the five formats in turn.",
    )


generators_option = click.option(
    "--generators",
    type=click.IntRange(1, 64),
    default=1,
    show_default=True,
    metavar="N",
    help="Share the meters among so many generator processes.",
)
shape_option = click.option(
    "--shape",
    "shapes",
    multiple=True,
    default=("100x20", "1000x1"),
    show_default=True,
    metavar="CxW",
    help="C connections, each its own meter and gateway, with W in flight. May be repeated.",
)
site_option = click.option(
    "--site",
    metavar="SITE",
    callback=lambda _ctx, _param, path: path and Site(path),
    help="Aim at this running site. It gets load-test gateways, which go afterwards.",
)


def checked_shape(connections: int, window: int, hosts: int) -> "Shape":
    from loadtests.bench.targets import Shape

    if not (0 < connections <= MAX_CONNECTIONS and 0 < window <= _MAX_WINDOW):
        raise InputError(
            f"use 1 to {MAX_CONNECTIONS} connections, with 1 to {_MAX_WINDOW} in flight"
        )
    if connections < hosts:
        raise InputError(f"{connections} connection(s) cannot be spread over {hosts} hosts")
    return Shape(connections, window, hosts)


def parse_shapes(texts: tuple[str, ...], hosts: list[int]) -> list["Shape"]:
    found = []
    for text in texts:
        match = re.fullmatch(r"(\d{1,9})\s*[xX×]\s*(\d{1,9})", text.strip())
        if not match:
            raise InputError(f"--shape {text!r} is not like 100x20")
        connections, window = map(int, match.groups())
        found += [checked_shape(connections, window, count) for count in hosts]
    return list(dict.fromkeys(found))
