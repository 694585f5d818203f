"""Puts the shim and libfaketime into a service, and steers them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from loadtests.faults import shim
from vsmgw import files
from vsmgw.fleet.local.runtime import Additions

_LIBRARY_FOLDERS = ("/usr/lib", "/usr/lib64", "/usr/local/lib")


def find_libfaketime() -> Path | None:
    patterns = ("faketime/libfaketimeMT.so.1", "*/faketime/libfaketimeMT.so.1")
    for folder in _LIBRARY_FOLDERS:
        for pattern in patterns:
            if found := next(Path(folder).glob(pattern), None):
                return found
    return None


def shim_works_here() -> bool:
    """Some builds of Python hide the SQLite that they contain."""
    test = (
        "import _sqlite3, ctypes; ctypes.CDLL(getattr(_sqlite3, '__file__', None)).sqlite3_vfs_find"
    )
    return subprocess.run([sys.executable, "-c", test], capture_output=True).returncode == 0


class Instrumentation:
    """What one service is started with, and the folder of files through which it is steered."""

    def __init__(self, folder: Path, *, with_shim: bool, libfaketime: Path | None) -> None:
        self._folder = folder
        self._control: dict[str, object] = {}
        self.additions = Additions(writable=[folder])
        folder.mkdir(parents=True)
        environment = self.additions.environment
        if with_shim:
            shutil.copy(shim.__file__, folder / "sitecustomize.py")
            search_path = [str(folder)]
            if inherited := os.environ.get("PYTHONPATH"):
                search_path.append(inherited)
            environment["PYTHONPATH"] = os.pathsep.join(search_path)
            environment[shim.FOLDER_VARIABLE] = str(folder)
        if libfaketime is not None:
            self.shift_clock(0)
            self.additions.readable.append(libfaketime)
            environment |= {
                "LD_PRELOAD": str(libfaketime),
                "FAKETIME_TIMESTAMP_FILE": str(folder / "clock"),
                "FAKETIME_CACHE_DURATION": "1",
                # As when a real clock is set: timeouts and file times are not affected.
                "FAKETIME_DONT_FAKE_MONOTONIC": "1",
                "FAKETIME_FORCE_MONOTONIC_FIX": "0",
                "NO_FAKE_STAT": "1",
            }

    def set(self, name: str, value: object) -> None:
        self._control[name] = value
        files.replace(self._folder / "control.json", json.dumps(self._control).encode(), sync=False)

    def effect(self, fault_id: str) -> str | None:
        """What the shim says that this fault did, once it has done something."""
        path = self._folder / "effects"
        if not path.exists():
            return None
        for line in path.read_text().splitlines():
            reported_id, _, text = line.partition(" ")
            if reported_id == fault_id:
                return text
        return None

    def shift_clock(self, seconds: int) -> None:
        files.replace(self._folder / "clock", b"%+d\n" % seconds, sync=False)
