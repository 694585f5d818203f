"""The versions of vsmgw that the tests run: today's code, and each release from its archive."""

import os
import shlex
import shutil
import subprocess
import sys
import tarfile
import tomllib
from dataclasses import dataclass
from pathlib import Path

from tests.support import ROOT

RELEASES_FOLDER = Path(__file__).parent / "releases"
RELEASES = sorted(folder.name for folder in RELEASES_FOLDER.iterdir() if folder.is_dir())


@dataclass(frozen=True)
class Version:
    """The code in one folder, which runs with this environment's Python and libraries."""

    root: Path

    def environment(self, **variables):
        environment = {**os.environ, "PYTHONPATH": str(self.root), **variables}
        # Without bytecode, each start of a release would compile it again.
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        return environment

    def python(self, *arguments, code=0):
        """Returns what it prints. -P keeps the working directory's code out of the path."""
        command = [sys.executable, "-P", *map(str, arguments)]
        done = subprocess.run(command, env=self.environment(), capture_output=True, text=True)
        problem = f"{self.root}: {command[2:]} ended with {done.returncode}\n{done.stderr}"
        assert code is None or done.returncode == code, problem
        return done.stdout

    def run(self, *arguments, code=0):
        """Runs a command to its end. With `code=None`, it may fail."""
        return self.python("-m", "vsmgw", *arguments, code=code)

    def spawn(self, *arguments, log, **variables):
        command = [sys.executable, "-P", "-m", "vsmgw", *map(str, arguments)]
        with log.open("ab") as output:
            return subprocess.Popen(command, env=self.environment(**variables), stderr=output)

    def program(self):
        """Writes what its `vsmgw` command would be, had pip installed it."""
        file = self.root / "vsmgw-command"
        file.write_text(
            "#!/bin/sh\n"
            f"export PYTHONPATH=${{PYTHONPATH:+$PYTHONPATH:}}{shlex.quote(str(self.root))}\n"
            "unset PYTHONDONTWRITEBYTECODE\n"
            f'exec {shlex.quote(sys.executable)} -P -m vsmgw "$@"\n'
        )
        file.chmod(0o755)
        return file

    def number(self):
        return self.run("--version").split()[-1]


TODAY = Version(ROOT)


def unpack(release, folder):
    with tarfile.open(RELEASES_FOLDER / release / "source.tar.xz") as archive:
        # Python before 3.11.4 has no filter.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    _write_metadata(release, folder)
    version = Version(folder)
    imported = version.python("-c", "import vsmgw; print(vsmgw.__file__)")
    assert imported.startswith(str(folder)), f"{imported} hides release {release}"
    return version


def _write_metadata(release, folder):
    """As pip would. Otherwise the release would find today's plug-ins and requirements."""
    project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
    metadata = ["Metadata-Version: 2.1", "Name: vsmgw", f"Version: {release}"]
    metadata += [f"Requires-Dist: {requirement}" for requirement in project["dependencies"]]
    entry_points = []
    for group, targets in project["entry-points"].items():
        entry_points.append(f"[{group}]")
        entry_points += [f"{name} = {target}" for name, target in targets.items()]
    info = folder / f"vsmgw-{release}.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("\n".join(metadata) + "\n")
    (info / "entry_points.txt").write_text("\n".join(entry_points) + "\n")


def planted(version, folder, changes):
    """A copy of a version with breaks in it. Each change is a file, a text and its replacement."""
    shutil.copytree(version.root, folder)
    for name, text, replacement in changes:
        source = (folder / name).read_text()
        assert text in source, f"{name} does not have {text!r}"
        (folder / name).write_text(source.replace(text, replacement))
    return Version(folder)
