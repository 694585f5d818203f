"""The steps that deploy/Dockerfile runs inside the image.

This is a script for the image's own Python, and so uses the standard library alone.

    inside.py unpack         unpacks the dependencies into a tree that the next stage copies
    inside.py dependencies   finishes their installation in that stage
    inside.py code           installs the vsmgw package
"""

import compileall
import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from collections.abc import Iterable
from pathlib import Path

# What only the commands around a site import. Any other dependency goes in, so that a new one
# cannot be forgotten.
NOT_SERVING = {"aiomqtt", "docker", "jinja2", "packaging", "rich", "tomlkit"}

# The Dockerfile names these paths too.
_BUILD = Path("/vsmgw-build")
_UNPACKED = Path("/vsmgw-unpacked")
_CODE = Path("/opt/vsmgw")
_LAUNCHER = Path("/usr/local/bin/vsmgw")
_LISTING = "unpacked.json"


def serving_requirements(requirements: Iterable[str]) -> list[str]:
    def serves(requirement: str) -> bool:
        name = re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")
        is_extra = re.search(r";.*\bextra\b", requirement)
        return name not in NOT_SERVING and not is_extra

    return sorted(filter(serves, requirements))


def _site_packages() -> Path:
    return Path(sysconfig.get_path("purelib"))


def _pip_install(requirements: list[str], target: Path) -> None:
    # pip can run from its own wheel, so the base needs none.
    pip_wheel = next(_BUILD.glob("pip-*.whl"), None)
    pip = [f"{pip_wheel}/pip"] if pip_wheel else ["-m", "pip"]
    options = ["--quiet", "--no-cache-dir", "--disable-pip-version-check", "--no-compile"]
    options += ["--only-binary=:all:", f"--target={target}"]
    if any(_BUILD.glob("*.whl")):
        options += ["--no-index", f"--find-links={_BUILD}"]
    exit_code = subprocess.call(
        [sys.executable, *pip, "install", *options, *requirements],
        env={**os.environ, "PIP_ROOT_USER_ACTION": "ignore"},
    )
    if exit_code:
        sys.exit(exit_code)


def unpack() -> None:
    project = tomllib.loads((_BUILD / "pyproject.toml").read_text())["project"]
    target = _UNPACKED / _site_packages().resolve().relative_to("/")
    _pip_install(serving_requirements(project["dependencies"]), target)

    # The next step needs this script, and a list of what is new.
    handed_on = _UNPACKED / _BUILD.name
    handed_on.mkdir()
    shutil.copy(__file__, handed_on)
    names = [str(path.relative_to(target)) for path in target.rglob("*")]
    (handed_on / _LISTING).write_text(json.dumps(names))


def remove_leftovers(site_packages: Path, new_names: Iterable[str]) -> None:
    """A base may have another version of a package, whose files must not mix with the new ones."""
    new_paths = {site_packages / name for name in new_names}
    for folder in filter(Path.is_dir, new_paths):
        for path in set(folder.iterdir()) - new_paths:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()


def finish_dependencies() -> None:
    remove_leftovers(_site_packages(), json.loads((_BUILD / _LISTING).read_text()))
    shutil.rmtree(_BUILD)
    # The root file system is read-only at run time, and slim bases ship no bytecode at all.
    # Libraries may hold files that are not meant to compile, so failures here do not count.
    for library in (sysconfig.get_path("stdlib"), _site_packages()):
        compileall.compile_dir(library, quiet=2)


def install_code() -> None:
    # A checkout made under a strict umask must still be readable by every user. Only those files
    # are touched, since a changed one is stored a second time.
    for path in (_CODE, *_CODE.rglob("*")):
        mode = 0o755 if path.is_dir() else 0o644
        if path.stat().st_mode & 0o777 != mode:
            path.chmod(mode)
    if not compileall.compile_dir(_CODE, quiet=1):
        sys.exit(1)
    # The Dockerfile cannot know where a base keeps its packages.
    (_site_packages() / "vsmgw").symlink_to(_CODE)
    _LAUNCHER.parent.mkdir(parents=True, exist_ok=True)
    _LAUNCHER.write_text(f"#!{sys.executable} -sP\nfrom vsmgw.cli import main\nmain()\n")
    _LAUNCHER.chmod(0o755)


if __name__ == "__main__":
    os.umask(0o022)
    steps = {"unpack": unpack, "dependencies": finish_dependencies, "code": install_code}
    steps[sys.argv[1]]()
