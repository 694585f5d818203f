"""The base image: an ordinary Python one, or a small Debian made here where no registry answers."""

import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from vsmgw.errors import VsmgwError
from vsmgw.fleet import Progress
from vsmgw.fleet.engine import ENGINE_ERRORS, cause, find
from vsmgw.fleet.image.output import last_line

DEFAULT_BASE = "python:3.13-slim"
# The oldest Debian with Python 3.11, and so the one that most debootstraps know.
_SUITE = "bookworm"
_REPOSITORY = "vsmgw-base"
BOOTSTRAPPED_BASE = f"{_REPOSITORY}:{_SUITE}"
_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# Licence texts stay: they are the `copyright` files under usr/share/doc.
_TRIMMED = (
    "dev/*",
    "etc/apt/sources.list",  # The mirror's address may hold a password.
    "etc/hostname",
    "etc/resolv.conf",
    "usr/lib/*/gconv/*",
    "usr/share/doc/*/[!c]*",
    "usr/share/doc/*/changelog*",
    "usr/share/info/*",
    "usr/share/lintian/*",
    "usr/share/locale/*",
    "usr/share/man/*",
    "var/cache/apt/*",
    "var/cache/debconf/*-old",
    "var/lib/apt/lists/*",
    "var/log/*",
)


def choose_base(
    client: Any, progress: Progress, name: str | None = None, *, bootstrap: bool = False
) -> str:
    """The name of a base that the engine now has."""
    if name is not None:
        if find(client, name) is None:
            _pull(client, name, progress)
        return name
    if not bootstrap and find(client, DEFAULT_BASE) is not None:
        return DEFAULT_BASE
    if find(client, BOOTSTRAPPED_BASE) is not None:
        progress(f"Using the base {BOOTSTRAPPED_BASE}, made earlier with debootstrap")
    elif bootstrap:
        _bootstrap(client, progress)
    else:
        return _pull_or_bootstrap(client, progress)
    return BOOTSTRAPPED_BASE


def _pull_or_bootstrap(client: Any, progress: Progress) -> str:
    try:
        _pull(client, DEFAULT_BASE, progress)
    except VsmgwError as no_pull:
        progress(f"Cannot pull {DEFAULT_BASE}; falling back to debootstrap")
        try:
            _bootstrap(client, progress)
        except VsmgwError as no_bootstrap:
            raise VsmgwError(
                f"no base image: {no_pull}, and {no_bootstrap}; "
                "name a local one with `vsmgw image build --base IMAGE`"
            ) from None
        return BOOTSTRAPPED_BASE
    return DEFAULT_BASE


def _pull(client: Any, name: str, progress: Progress) -> None:
    progress(f"Pulling {name}")
    try:
        client.images.pull(name)
    except ENGINE_ERRORS as error:
        raise VsmgwError(f"cannot pull {name} ({cause(error)})") from None


def _bootstrap(client: Any, progress: Progress) -> None:
    program = shutil.which("debootstrap", path=os.environ.get("PATH", "") + ":/usr/sbin")
    if program is None:
        raise VsmgwError("debootstrap is not installed")
    if os.geteuid() != 0:
        raise VsmgwError("debootstrap needs root")
    progress(f"Making the base {BOOTSTRAPPED_BASE} with debootstrap, once; this takes a minute")
    scratch = Path(tempfile.mkdtemp(prefix="vsmgw-base-"))
    root = scratch / "root"
    archive = scratch / "root.tar"
    try:
        _run(program, "--variant=minbase", "--include=python3", _SUITE, str(root), *_mirror())
        _remove(*(path for pattern in _TRIMMED for path in root.glob(pattern)))
        _run("tar", "--numeric-owner", "--one-file-system", "-C", str(root), "-cf", archive, ".")
        client.api.import_image_from_file(
            str(archive), _REPOSITORY, _SUITE, changes=[f"ENV PATH={_PATH}"]
        )
    finally:
        _remove(scratch)
    if find(client, BOOTSTRAPPED_BASE) is None:
        raise VsmgwError("the Docker engine did not import what debootstrap made")


def _mirror() -> list[str]:
    """The Debian mirror that this machine's apt uses, or nothing for debootstrap's default."""
    if shutil.which("apt-get") is None:
        return []
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    uris = subprocess.run(query, capture_output=True, text=True).stdout.split()
    for uri in uris:
        if uri.startswith(("http:", "https:", "file:")):
            return [uri.rstrip("/")]
    return []


def _run(*command: str | Path) -> None:
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        umask=0o022,
        start_new_session=True,
    ) as process:
        try:
            output, _ = process.communicate()
        except KeyboardInterrupt:
            # Let debootstrap undo its mounts before its folder goes.
            os.killpg(process.pid, signal.SIGINT)
            process.communicate()
            raise
    if process.returncode:
        raise VsmgwError(f"{Path(command[0]).name} failed ({last_line(output)})")


def _remove(*paths: Path) -> None:
    # Unlike rmtree, this stays out of anything that a failed debootstrap left mounted.
    subprocess.run(["rm", "-rf", "--one-file-system", "--", *paths], check=False)
