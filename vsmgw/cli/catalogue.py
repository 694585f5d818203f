"""Which commands `vsmgw` has, how each is loaded, and how `--help` lists them."""

import importlib
import keyword
import re

import click

# The sections of `vsmgw --help`. A command of another package that is not named here is listed
# under _OTHER_COMMANDS.
_SECTIONS = {
    "Get started": ("demo", "init", "up", "status", "export", "consumption", "down"),
    "Connect meters and households": (
        "configure",
        "import",
        "gateways",
        "meter",
        "tenant",
        "relay",
        "renew",
        "read",
        "decode",
        "quarantine",
        "homeassistant",
    ),
    "Administer tariffs and devices": ("party", "admin", "prices", "control", "results", "adviser"),
    "Operate and upgrade a site": (
        "console",
        "operator",
        "logs",
        "acknowledge",
        "supervise",
        "observe",
        "probe-secret",
        "rejuvenate",
        "reshard",
        "image",
        "compose-env",
        "helm-values",
    ),
    "Look after the stored data": ("backup", "restore", "check", "verify", "erase", "store"),
    "Load-test": ("emulate", "bench", "campaign"),
    "Fit and plan": ("fit", "plan", "failures"),
    "Run one service, as `up` does for you": ("gateway", "concentrator", "replica", "door"),
}
_OTHER_COMMANDS = "Other commands"
_LISTED = [name for names in _SECTIONS.values() for name in names]
# These live in packages that vsmgw must not import, so they come in as entry points.
_FROM_ENTRY_POINTS = {"bench", "campaign", "demo", "emulate"}
# Each of these is the `command` of the module of this package that has its name.
_BUILT_IN = set(_LISTED) - _FROM_ENTRY_POINTS


def _entry_points() -> dict[str, str]:
    """The commands that installed packages add, each with its `module:attribute`."""
    from importlib.metadata import entry_points

    return {point.name: point.value for point in entry_points(group="vsmgw.commands")}


def _location(name: str) -> str | None:
    if name in _BUILT_IN:
        module = name.replace("-", "_")
        if keyword.iskeyword(module):
            module += "_"
        return f"vsmgw.cli.{module}:command"
    return _entry_points().get(name)


def _first_sentence(help_text: str) -> str:
    paragraph = help_text.strip().partition("\n\n")[0]
    one_line = " ".join(paragraph.replace("\b", "").split())
    return re.split(r"(?<=[.?!]) (?=[A-Z`])", one_line, maxsplit=1)[0]


def _keep_summaries_whole(command: click.Command) -> None:
    """Click cuts a summary off at the end of the line, unless it is given as `short_help`."""
    command.short_help = command.short_help or _first_sentence(command.help or "")
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            _keep_summaries_whole(subcommand)


class Catalogue(click.Group):
    """The top-level group, which imports a command only when it is run or listed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*_BUILT_IN, *_entry_points()})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        location = _location(cmd_name)
        if location is None:
            return None
        module, _, attribute = location.partition(":")
        command: click.Command = getattr(importlib.import_module(module), attribute)
        _keep_summaries_whole(command)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        summaries = {}
        for name in self.list_commands(ctx):
            command = self.get_command(ctx, name)
            if command is not None and not command.hidden:
                summaries[name] = command.get_short_help_str()
        others = tuple(name for name in summaries if name not in _LISTED)
        # Padding the names lines the summaries up across the sections.
        width = max(len(name) for name in summaries)
        for title, names in (_SECTIONS | {_OTHER_COMMANDS: others}).items():
            rows = [(name.ljust(width), summaries[name]) for name in names if name in summaries]
            if rows:
                with formatter.section(title):
                    formatter.write_dl(rows)
