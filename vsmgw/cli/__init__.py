"""The `vsmgw` command. Subcommands load on demand, so that a gateway starts fast and small."""

import importlib
import os
import sys
from typing import NoReturn

import click

from vsmgw import __version__
from vsmgw.errors import InputError, VsmgwError

# Each is the `command` of the module with its name.
_BUILT_IN = (
    "admin",
    "adviser",
    "backup",
    "check",
    "compose-env",
    "concentrator",
    "configure",
    "control",
    "decode",
    "door",
    "down",
    "export",
    "fit",
    "gateway",
    "gateways",
    "homeassistant",
    "image",
    "init",
    "logs",
    "meter",
    "party",
    "plan",
    "quarantine",
    "rejuvenate",
    "relay",
    "renew",
    "replica",
    "restore",
    "results",
    "status",
    "store",
    "supervise",
    "up",
    "verify",
)
_LAB_MODULES = {"hdrh", "jinja2", "matplotlib", "numpy", "openpyxl", "scipy"}


def _plugins() -> dict[str, str]:
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group="vsmgw.commands")}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*_BUILT_IN, *_plugins()})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _BUILT_IN:
            target = f"vsmgw.cli.{cmd_name.replace('-', '_')}:command"
        elif not (target := _plugins().get(cmd_name, "")):
            return None
        module, _, attribute = target.partition(":")
        found: click.Command = getattr(importlib.import_module(module), attribute)
        return found


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="vsmgw")
def cli() -> None:
    """A virtualized smart meter gateway, modelled on BSI TR-03109 and not certified.

    \b
    Example:
      vsmgw init site && vsmgw up site && vsmgw emulate site --count 5
    """


def _fail(message: str, code: int) -> NoReturn:
    line = "".join(c if c.isprintable() else " " for c in message)
    click.echo(f"vsmgw: {line}", err=True)
    sys.exit(code)


def main() -> NoReturn:
    try:
        sys.exit(cli.main(prog_name="vsmgw", standalone_mode=False))
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(InputError.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except VsmgwError as error:
        _fail(str(error), error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in _LAB_MODULES:
            raise
        _fail(f"this command needs {error.name}: install vsmgw with its extra, vsmgw[lab]", 2)
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the final flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except OSError as error:
        if error.filename is None:
            _fail(str(error), VsmgwError.exit_code)
        _fail(f"{error.filename}: {error.strerror}", InputError.exit_code)
