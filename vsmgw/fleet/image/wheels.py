"""Fetch wheels on this machine, with its pip settings, for the Python of another: the image's."""

import importlib.util
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from collections.abc import Iterator, Sequence
from email.parser import BytesHeaderParser
from pathlib import Path
from typing import Any

import msgspec
from docker.errors import APIError
from packaging.requirements import Requirement

from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet.engine import cause
from vsmgw.fleet.image.output import last_line

# Run by the image's Python, it prints a Target.
_PROBE = """
import json, os, platform, sys
libc, version = platform.libc_ver()
print(json.dumps({"glibc": version if libc == "glibc" else None, "markers": {
    "implementation_name": sys.implementation.name,
    "implementation_version": platform.python_version(),
    "os_name": os.name,
    "platform_machine": platform.machine(),
    "platform_python_implementation": platform.python_implementation(),
    "platform_system": platform.system(),
    "python_full_version": platform.python_version(),
    "python_version": "%d.%d" % sys.version_info[:2],
    "sys_platform": sys.platform,
}}))
"""


class Target(msgspec.Struct, frozen=True):
    """The image's C library, which is musl where it is not glibc, and its PEP 508 markers."""

    glibc: str | None
    markers: dict[str, str]

    @property
    def python(self) -> str:
        return self.markers["python_version"]

    def platforms(self) -> list[str]:
        """Wheel platform tags, best first. pip does not work out the older ones by itself."""
        if self.glibc is None:
            families = ["musllinux_1_2", "musllinux_1_1"]
        else:
            _major, newest_minor, *_ = self.glibc.split(".")
            families = [f"manylinux_2_{minor}" for minor in range(int(newest_minor), 4, -1)]
            families.append("manylinux2014")
        return [f"{family}_{self.markers['platform_machine']}" for family in families]


def target_of(client: Any, base: Any, base_name: str) -> Target:
    """Ask a base image's Python what it is."""
    container = client.containers.create(
        base.id,
        ["-c", _PROBE],
        # A Python before 3.11 fails here, since it lacks the option -P.
        entrypoint=["python3", "-P"],
        user="0:0",
        network_mode="none",
        # Its output is read back, whichever log driver the engine prefers.
        log_config={"type": "json-file"},
        use_config_proxy=False,
    )
    try:
        container.start()
        if container.wait()["StatusCode"] == 0:
            return msgspec.json.decode(container.logs(stderr=False), type=Target)
        problem = last_line(container.logs().decode(errors="replace"))
    except (APIError, msgspec.DecodeError) as error:
        problem = cause(error)
    finally:
        container.remove(force=True, v=True)
    raise InputError(f"the base {base_name} needs python3, 3.11 or newer: {problem}")


def fetch_wheels(requirements: Sequence[str], target: Target, folder: Path) -> None:
    """Fill the folder with all that pip needs to install the requirements, and with pip."""
    command = [*_pip(), "download", "--quiet", "--disable-pip-version-check"]
    command += [f"--dest={folder}", "--only-binary=:all:", "--implementation=cp"]
    command += [f"--python-version={target.markers['python_full_version']}"]
    command += [f"--platform={platform}" for platform in target.platforms()]
    wanted: set[str] = set()
    missing = {"pip", *requirements}
    while missing:
        wanted |= missing
        done = subprocess.run([*command, *sorted(wanted)], capture_output=True, text=True)
        if done.returncode:
            raise VsmgwError(
                f"pip cannot fetch wheels for the image's Python {target.python}: "
                f"{last_line(done.stderr)}"
            )
        missing = missing_requirements(folder, target) - wanted


def missing_requirements(folder: Path, target: Target) -> set[str]:
    """What the image needs and pip skipped: it judges markers by the Python that runs it."""
    missing = set()
    for requirement in _requirements_of_wheels(folder):
        marker = requirement.marker
        if marker is None:
            continue
        applies_here = marker.evaluate({"extra": ""})
        applies_in_image = marker.evaluate({**target.markers, "extra": ""})
        if applies_in_image and not applies_here:
            requirement.marker = None
            missing.add(str(requirement))
    return missing


def _requirements_of_wheels(folder: Path) -> Iterator[Requirement]:
    for path in folder.glob("*.whl"):
        with zipfile.ZipFile(path) as wheel:
            for name in wheel.namelist():
                _dist_info, _, inner_name = name.partition("/")
                if inner_name == "METADATA":
                    metadata = BytesHeaderParser().parsebytes(wheel.read(name))
                    yield from map(Requirement, metadata.get_all("Requires-Dist", []))


def _pip() -> list[str]:
    if importlib.util.find_spec("pip") is not None:
        return [sys.executable, "-m", "pip"]
    # Environments made by uv have no pip, but their Python usually carries its wheel.
    for wheel in Path(sysconfig.get_path("stdlib"), "ensurepip", "_bundled").glob("pip-*.whl"):
        return [sys.executable, f"{wheel}/pip"]
    if program := shutil.which("pip3") or shutil.which("pip"):
        return [program]
    raise VsmgwError("building the image needs pip, to fetch its wheels: install pip")
