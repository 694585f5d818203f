"""The registry, and that a new format needs no more than its file and its line there."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.gateway.helpers import first_meter, metrics, quarantine, send, stored, values
from tests.support import ROOT, vsmgw
from vsmgw.formats import FORMATS

TOY_LINE = '    Format("Toy", "toy", "vsmgw.formats.toy:ToyDecoder", ("bad_line",)),\n'


@pytest.fixture
def with_toy(tmp_path, monkeypatch):
    """Commands run from a copy of the package that has the toy's file and its line."""
    package = shutil.copytree(ROOT / "vsmgw", tmp_path / "source" / "vsmgw")
    shutil.copy(Path(__file__).with_name("toy.py"), package / "formats")
    registry = package / "formats" / "__init__.py"
    registry.write_text(registry.read_text().replace("FORMATS = (\n", "FORMATS = (\n" + TOY_LINE))
    monkeypatch.chdir(package.parent)


def test_a_meter_can_send_a_new_format(with_toy, make_rig):
    rig = make_rig().start("concentrator", "gateway")
    meter = first_meter(rig)
    assert metrics(rig)["readings_refused_total", "bad_line"] == 0

    send(rig, meter, [b"TOY 1\n", b"TOY 1\n", b"TOY", b" 2\n", b"TOY two\n", b"TOY 3\n"], "toy")
    send(rig, meter, [b"TOY 3\n"], "toy", first=6, dup=True)

    assert values(stored(rig, meter)) == [1, 1, 2, 3]
    assert [each["cause"] for each in quarantine(rig, meter)] == ["bad_line"]
    assert metrics(rig)["readings_refused_total", "bad_line"] == 1


def test_decode_detects_a_new_format(with_toy):
    done = vsmgw("decode", "-", "--json", input="TOY 512250\n")
    assert json.loads(done.stdout)["values"] == {"1-0:1.8.0": {"value": "512250", "unit": "Wh"}}


def test_no_two_formats_share_a_name_or_a_topic():
    assert len({each.name.lower() for each in FORMATS}) == len(FORMATS)
    assert len({each.topic for each in FORMATS}) == len(FORMATS)


def test_a_gateway_starts_without_the_decoders_of_raw_telegrams():
    code = "import sys, vsmgw.gateway.host; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "vsmgw.formats" in modules
    assert not {"vsmgw.formats.sml", "vsmgw.formats.p1"} & set(modules)
