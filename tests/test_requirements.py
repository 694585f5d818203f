import tomllib

from packaging.requirements import Requirement

from tests.support import ROOT


def test_no_msgspec_is_allowed_whose_decode_error_escapes_our_handlers():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (msgspec,) = [Requirement(each) for each in project["dependencies"] if "msgspec" in each]
    assert "0.20.0" not in msgspec.specifier
