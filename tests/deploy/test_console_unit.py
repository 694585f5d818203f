"""The console's systemd unit."""

import subprocess
import sys

from tests.support import ROOT, need_program


def test_systemd_finds_no_fault_in_it(tmp_path):
    unit = tmp_path / "vsmgw-console.service"
    text = (ROOT / "deploy" / unit.name).read_text()
    # systemd also checks that the program is there.
    unit.write_text(text.replace("/opt/vsmgw/bin/vsmgw", sys.executable))
    words = [need_program("systemd-analyze"), "verify", unit]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "vsmgw-console" not in done.stdout + done.stderr
