"""Helpers that tests of every package share."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
VSMGW = [sys.executable, "-m", "vsmgw"]


def vsmgw(*args, code=0, **kwargs):
    """Run the command as a user does, and check its exit code."""
    done = subprocess.run([*VSMGW, *map(str, args)], capture_output=True, text=True, **kwargs)
    assert done.returncode == code, f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
    assert "Traceback" not in done.stderr, done.stderr
    return done


def need(present, reason):
    """Skip without a real part, except in CI, where nothing may skip."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def need_program(name):
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    need(path, f"{name} is not installed")
    return path


def real_data(name):
    """A folder of third-party captures or data sets, which are not part of the project."""
    folder = Path(os.environ.get("VSMGW_TEST_DATA", ROOT.parent / "shared" / "data")) / name
    if not folder.is_dir():
        pytest.skip(f"no third-party {name} data; VSMGW_TEST_DATA names its parent folder")
    return folder
