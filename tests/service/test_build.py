"""A build's digest follows its code, and nothing else."""

import shutil
from pathlib import Path

import pytest

import vsmgw
from vsmgw.service import build

FILES = {"__init__.py": "a", "store/schema.sql": "b", "store/z.py": "c"}


def digest(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return build.source_digest(str(folder))


def test_what_installing_and_editing_leave_behind_is_no_other_build(tmp_path):
    clutter = ["__pycache__/x.pyc", "image/Dockerfile", "z.py~", "z.py.orig", ".#z.py", ".git/x.py"]
    installed = {**dict.fromkeys(clutter, "x"), **dict(reversed(FILES.items()))}
    assert digest(tmp_path / "checkout", FILES) == digest(tmp_path / "elsewhere", installed)


@pytest.mark.parametrize(
    "other",
    [
        {**FILES, "store/schema.sql": "B"},
        {**FILES, "new.py": ""},
        {**FILES, "store/schema.sql": "bc", "store/z.py": ""},
        {"__init__.py": "a", "store/schema.sql": "b", "store/y.py": "c"},
    ],
)
def test_any_change_of_the_code_is_another_build(tmp_path, other):
    assert digest(tmp_path / "one", FILES) != digest(tmp_path / "other", other)


def test_the_digest_knows_every_kind_of_source_file_in_the_package():
    package = Path(vsmgw.__file__).parent
    suffixes = {path.suffix for path in package.rglob("[!.]*.*") if "examples" not in path.parts}
    assert suffixes - {".pyc", ".typed"} == set(build.SOURCE_SUFFIXES)


def test_code_that_cannot_be_read_passes_for_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(vsmgw, "__path__", [str(tmp_path)])
    shutil.rmtree(tmp_path)
    first, second = (build.running_build.__wrapped__() for _ in range(2))
    assert first.startswith("unknown.") and first != second
