"""The build steps that run inside the image, for `vsmgw image build` and deploy/Dockerfile alike.

This is a script for the image's own Python, and so uses the standard library alone.

    inside.py dependencies FOLDER   installs what FOLDER's requirements.txt or pyproject.toml asks
    inside.py code FOLDER           installs FOLDER/vsmgw
"""

import compileall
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
NOT_SERVING = {"aiomqtt", "docker", "packaging", "rich", "tomlkit"}


def serving_requirements(requirements: Iterable[str]) -> list[str]:
    def serves(requirement: str) -> bool:
        name = re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")
        return name not in NOT_SERVING and not re.search(r";.*\bextra\b", requirement)

    return sorted(filter(serves, requirements))


def install_dependencies(folder: Path) -> None:
    if (listing := folder / "requirements.txt").exists():
        requirements = listing.read_text().splitlines()
    else:
        project = tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        requirements = serving_requirements(project["dependencies"])
    # pip runs from its own wheel, so the base needs none.
    pip = next(([f"{wheel}/pip"] for wheel in folder.glob("pip-*.whl")), ["-m", "pip"])
    options = ["--quiet", "--no-cache-dir", "--disable-pip-version-check", "--no-compile"]
    options += ["--only-binary=:all:", "--upgrade", f"--target={sysconfig.get_path('purelib')}"]
    if any(folder.glob("*.whl")):
        options += ["--no-index", f"--find-links={folder}"]
    command = [sys.executable, *pip, "install", *options, *requirements]
    if code := subprocess.call(command, env={**os.environ, "PIP_ROOT_USER_ACTION": "ignore"}):
        sys.exit(code)
    # The root file system is read-only at run time, and slim bases ship no bytecode at all.
    # Libraries may hold files that are not meant to compile, so failures here do not count.
    for library in {sysconfig.get_path("stdlib"), sysconfig.get_path("purelib")}:
        compileall.compile_dir(library, quiet=2)


def install_code(folder: Path) -> None:
    target = Path(sysconfig.get_path("purelib"), "vsmgw")
    shutil.copytree(folder / "vsmgw", target, ignore=shutil.ignore_patterns("__pycache__"))
    # A checkout made under a strict umask must still be readable by every user.
    for path in (target, *target.rglob("*")):
        path.chmod(0o755 if path.is_dir() else 0o644)
    if not compileall.compile_dir(target, quiet=1):
        sys.exit(1)
    launcher = Path("/usr/local/bin/vsmgw")
    launcher.parent.mkdir(parents=True, exist_ok=True)
    launcher.write_text(f"#!{sys.executable} -sP\nfrom vsmgw.cli import main\nmain()\n")
    launcher.chmod(0o755)


if __name__ == "__main__":
    step, source = sys.argv[1], Path(sys.argv[2])
    os.umask(0o022)
    {"dependencies": install_dependencies, "code": install_code}[step](source)
    shutil.rmtree(source)
