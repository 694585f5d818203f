"""Every `vsmgw …` command line in the manual names a real command and real options."""

import re
import shlex

import click
import pytest

from tests.docs.manual import PAGES, code_blocks, code_spans, page_name
from tests.support import ROOT
from vsmgw.cli import cli

# `vsmgw` where a shell takes it as the command, up to the end of that command.
_COMMAND_LINE = re.compile(r"(?:^|[(|;&] ?|^\w+=\S+ |/bin/)vsmgw ([^|;&)#>]*)")


def shell_lines(text):
    yield from code_spans(text)
    for language, content in code_blocks(text):
        lines = [line.strip() for line in content.replace("\\\n", " ").splitlines()]
        if language == "console":
            yield from (line.removeprefix("$ ") for line in lines if line.startswith("$ "))
        elif language in ("sh", "ini"):
            yield from lines


def command_lines(text):
    """The words after `vsmgw`, for each command line in the text."""
    for line in shell_lines(text):
        # A command that is substituted into another is checked by itself.
        inner = re.findall(r"[$<]\(([^)]*)\)", line)
        outer = re.sub(r"[$<]\([^)]*\)", "SUBSTITUTED", line)
        for part in (outer, *inner):
            # A quoted argument may hold any character.
            plain = re.sub(r"'[^']*'", "QUOTED", part)
            yield from map(shlex.split, _COMMAND_LINE.findall(plain))


def mistakes_in(words):
    command = cli
    context = click.Context(cli, **cli.context_settings)
    rest = list(words)
    while isinstance(command, click.Group) and rest and not rest[0].startswith("-"):
        name = rest.pop(0)
        command = command.get_command(context, name)
        if command is None:
            yield f"no command {name}"
            return
    options = {
        name: param
        for param in command.get_params(context)
        for name in (*param.opts, *param.secondary_opts)
    }
    for word, following in zip(rest, [*rest[1:], None], strict=False):
        if not re.match(r"--?[a-z]", word):
            continue
        name = word.partition("=")[0]
        if name not in options:
            yield f"no option {name}"
            continue
        kind = options[name].type
        if following and isinstance(kind, click.Choice) and following not in kind.choices:
            yield f"no choice {following} for {name}"


def mistakes(text):
    return [
        f"vsmgw {' '.join(words)}: {mistake}"
        for words in command_lines(text)
        for mistake in mistakes_in(words)
    ]


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_every_command_line_is_real(page):
    assert mistakes(page.read_text()) == []


def test_the_tutorials_commands_are_found():
    tutorial = (ROOT / "docs" / "tutorial.md").read_text()
    assert {"init", "emulate", "campaign", "fit"} <= {words[0] for words in command_lines(tutorial)}


@pytest.mark.parametrize(
    ("text", "mistake"),
    [
        ("Run `vsmgw start site`.", "no command start"),
        ("Run `vsmgw meter\nremove site`.", "no command remove"),
        ("```sh\nvsmgw up site \\\n  --fast   # quickly\n```", "no option --fast"),
        ("```sh\nvsmgw up site --runtime podman\n```", "no choice podman for --runtime"),
        ("```sh\nvsmgw bench latency --require 'p99>1ms' --loud\n```", "no option --loud"),
        ('```sh\nvsmgw up site --image "$(vsmgw image make)"\n```', "no command make"),
        ('```sh\nvsmgw up site --image "$(vsmgw image build)" --now\n```', "no option --now"),
        ("```sh\nPASSWORD=x vsmgw homeassistant site --host h\n```", "no option --host"),
        ("```console\n$ vsmgw status site --yaml | head -2\nvsmgw is up\n```", "no option --yaml"),
    ],
)
def test_a_planted_mistake_is_caught(text, mistake):
    (found,) = mistakes(text)
    assert found.endswith(mistake)
