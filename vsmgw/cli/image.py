"""`vsmgw image`: the container image of the installed code."""

import re
import signal

import click
import msgspec

from vsmgw.cli.common import say
from vsmgw.errors import InputError

_IMAGE_NAME = re.compile(
    r"([\w.-]+(:\d+)?/)?[a-z0-9]+((\.|__?|-+|/)[a-z0-9]+)*(:\w[\w.-]{0,127})?", re.ASCII
)


@click.group("image")
def command() -> None:
    """Build the container image.

    \b
    Example:
      vsmgw image build
    """


@command.command()
@click.option("--tag", "tags", multiple=True, metavar="T", help="A further name; may be repeated.")
@click.option("--base", metavar="IMAGE", help="Build on this image, with Python 3.11 or newer.")
@click.option("--bootstrap", is_flag=True, help="Build on a base made with debootstrap.")
@click.option("--json", "as_json", is_flag=True, help="Print tags, id, base and size as JSON.")
def build(tags: tuple[str, ...], base: str | None, bootstrap: bool, as_json: bool) -> None:
    """Build the image of the installed vsmgw, and print its tag.

    The base is a slim Python image. Where none can be pulled, a small Debian is made with
    debootstrap, which needs root. `vsmgw up` uses the result, and builds it if it is missing.

    \b
    Example:
      vsmgw image build --base python:3.12-slim --tag registry.example/vsmgw:1
    """
    if base is not None and bootstrap:
        raise InputError("--base and --bootstrap both choose the base: give only one")
    names = list(tags)
    if base is not None:
        base_name, _, _digest = base.partition("@")
        names.append(base_name)
    for name in names:
        if not _IMAGE_NAME.fullmatch(name):
            raise InputError(f"{name!r} is not an image name like registry.example/vsmgw:1")

    from vsmgw.fleet import engine
    from vsmgw.fleet.image import build_image

    # Unwind as on Ctrl-C, so that the build leaves nothing behind.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with engine.connect() as client:
        built = build_image(client, say, tags=tags, base=base, bootstrap=bootstrap)
    state = "Built" if built.built else "Up to date:"
    say(f"{state} {', '.join(built.tags)} ({built.size_bytes / 1e6:.0f} MB, on {built.base})")
    click.echo(msgspec.json.encode(built) if as_json else built.tag)
