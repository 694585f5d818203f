"""What `vsmgw emulate` does without a gateway."""

import json
import shutil
import socket
import subprocess
import sys

import pytest

from tests.support import vsmgw
from vsmgw.site.setup import create_site


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Its meters' port is reserved, and refuses connections."""
    path = tmp_path_factory.mktemp("emulator") / "site"
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        create_site(path, 1, 1, settings={"network": {"base_port": reserved.getsockname()[1]}})
        yield path


def test_help_has_an_example():
    assert "vsmgw emulate site --count 5" in vsmgw("emulate", "--help").stdout


def test_the_entry_point_imports_nothing_heavy():
    code = "import sys, meter_emulator.cli; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "meter_emulator.cli" in modules
    assert not {"aiomqtt", "asyncio", "cryptography", "msgspec"} & set(modules)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--interval", "0"], "not a positive span"),
        (["--speed", "nan"], "neither a positive number"),
        (["--start", "noon"], "--start"),
        (["--meter", "nobody"], "no meter nobody"),
        (["--format", "sml", "--interval", "250ms"], "whole seconds"),
        (["--format", "p1", "--medium", "gas"], "only for electricity"),
        (["--messy", "--medium", "water"], "only electricity"),
        (["--format", "dlms", "--security-mode", "5"], "--security-mode does not apply"),
        (["--pty", "record"], "would overwrite"),
        (["--replay", "record", "--medium", "gas"], "--medium does not apply"),
        (["--replay", "missing.bin"], "missing.bin"),
        (["--replay", "record", "--seed", "2"], "--seed does not apply"),
        (["--replay", "record"], "would overwrite"),
    ],
)
def test_bad_input_is_one_line_and_leaves_the_record_alone(site, tmp_path, options, cause):
    (tmp_path / "record").write_text("earlier")
    done = vsmgw("emulate", site, "--record", "record", *options, cwd=tmp_path, code=2)
    (line,) = done.stderr.splitlines()
    assert cause in line
    assert (tmp_path / "record").read_text() == "earlier"


def test_the_certificate_of_another_site_is_named(site, tmp_path):
    create_site(tmp_path / "other", 1, 1)
    mixed = shutil.copytree(site, tmp_path / "mixed")
    shutil.copytree(tmp_path / "other" / "clients", mixed / "clients", dirs_exist_ok=True)
    assert "not issued by this site's CA" in vsmgw("emulate", mixed, code=2).stderr


def test_it_gives_up_on_an_absent_gateway(site):
    done = vsmgw("emulate", site, "--give-up", "300ms", "--json", code=1)
    assert "gave up on gateway" in done.stderr.splitlines()[-1]
    summary = json.loads(done.stdout)
    assert summary["acknowledged"] == 0
    assert "connection refused" in summary["error"]
