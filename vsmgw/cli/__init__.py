"""The `vsmgw` command. Subcommands load on demand, so that a gateway starts fast and small."""

import os
import sys
from typing import NoReturn

import click

from vsmgw import __version__
from vsmgw.cli.catalogue import Catalogue
from vsmgw.errors import InputError, VsmgwError

# What only the `lab` extra installs.
_LAB_MODULES = {"hdrh", "matplotlib", "numpy", "openpyxl", "scipy"}


@click.group(cls=Catalogue, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="vsmgw")
def cli() -> None:
    """A virtualized smart meter gateway, modelled on BSI TR-03109 and not certified.

    A site is a folder with the settings, certificates and data of one installation. Each command
    has a --help of its own, with an example.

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
