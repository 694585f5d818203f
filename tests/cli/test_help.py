"""How `vsmgw --help` and the help of each group list their commands."""

import os
import re
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from tests.support import vsmgw
from vsmgw.cli import cli

CONTEXT = click.Context(cli)
COMMANDS = {name: cli.get_command(CONTEXT, name) for name in cli.list_commands(CONTEXT)}
GROUPS = [name for name, command in COMMANDS.items() if isinstance(command, click.Group)]

PLUGIN = '''
import click

@click.group()
def command():
    """Send the whole town's readings to a billing system that another package knows how to reach.

    Details stay out of the list.
    """

@command.command()
def monthly():
    """Send last month's readings, with a summary that is far too long for one line. Or not."""
'''


def sections(help_text):
    """The commands under each heading, with their summaries joined into one line."""
    found = {}
    for title, body in re.findall(r"^(\S.*):\n((?:  .*\n)+)", help_text, re.M):
        rows = re.findall(r"^  (\S+) +(.*\n(?:   .*\n)*)", body, re.M)
        found[title] = {name: " ".join(summary.split()) for name, summary in rows}
    del found["Options"]
    return found


def listed(group, *names):
    result = CliRunner().invoke(group, [*names, "--help"], terminal_width=60)
    assert result.exit_code == 0, result.output
    return sections(result.output)


def cut_off(summaries):
    return [name for name, text in summaries.items() if not re.search(r"[^.]\.$", text)]


def test_every_command_is_listed_once_under_a_task():
    found = listed(cli)
    assert sorted(name for section in found.values() for name in section) == sorted(COMMANDS)
    assert list(found["Load-test"]) == ["emulate", "bench", "campaign"]
    assert "Other commands" not in found


def test_every_summary_is_a_whole_sentence():
    for summaries in listed(cli).values():
        assert cut_off(summaries) == []


@pytest.mark.parametrize("name", GROUPS)
def test_every_summary_of_a_subcommand_is_a_whole_sentence(name):
    summaries = listed(cli, name)["Commands"]
    assert set(summaries) == set(COMMANDS[name].commands)
    assert cut_off(summaries) == []


def test_the_check_catches_a_summary_that_click_cuts_off():
    wordy = click.Command("wordy", help="Say a great deal " * 10 + "and stop.")
    assert cut_off(listed(click.Group(commands=[wordy]))["Commands"]) == ["wordy"]


def test_a_command_of_another_package_is_listed_with_whole_summaries(tmp_path):
    (tmp_path / "billing.py").write_text(PLUGIN)
    metadata = tmp_path / "billing-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text("Metadata-Version: 2.1\nName: billing\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text("[vsmgw.commands]\nbill = billing:command\n")
    env = os.environ | {"PYTHONPATH": str(tmp_path)}

    others = sections(vsmgw("--help", env=env).stdout)["Other commands"]
    assert list(others) == ["bill"]
    assert others["bill"].endswith("that another package knows how to reach.")
    subcommands = sections(vsmgw("bill", "--help", env=env).stdout)["Commands"]
    assert subcommands["monthly"].endswith("far too long for one line.")


def test_running_one_command_loads_no_other():
    code = """
import sys
from vsmgw.cli import cli
cli.main(["gateway", "--help"], standalone_mode=False)
print(*sys.modules)
"""
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    command_modules = {command.callback.__module__ for command in COMMANDS.values()}
    assert loaded & command_modules == {"vsmgw.cli.gateway"}
