"""The reader's systemd unit."""

import shlex
import subprocess
import sys

from tests.support import ROOT, need_program
from vsmgw.cli.read import command

UNIT = (ROOT / "deploy" / "vsmgw-read@.service").read_text()
PROGRAM = "/opt/vsmgw/bin/vsmgw"


def test_systemd_finds_no_fault_in_it(tmp_path):
    # systemd also checks that the program is there.
    instance = tmp_path / "vsmgw-read@kitchen.service"
    instance.write_text(UNIT.replace(PROGRAM, sys.executable))
    words = [need_program("systemd-analyze"), "verify", instance]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "vsmgw-read" not in done.stdout + done.stderr


def test_its_command_line_is_whole():
    lines = UNIT.replace("\\\n", " ").splitlines()
    (line,) = [each.removeprefix("ExecStart=") for each in lines if each.startswith("ExecStart=")]
    program, name, *words = shlex.split(line.replace("$OPTIONS", ""))
    assert (program, name) == (PROGRAM, "read")
    context = command.make_context(name, words)
    assert context.params["source"] == "${SOURCE}"
