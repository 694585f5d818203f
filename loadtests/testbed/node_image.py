"""The image of a node, packed from this machine's own Docker programs: it needs no registry."""

import hashlib
import os
import re
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from vsmgw.errors import VsmgwError
from vsmgw.fleet import Progress
from vsmgw.fleet.engine import find

_REPOSITORY = "vsmgw-node"
_DOCKER_PROGRAMS = ("dockerd", "containerd", "containerd-shim-runc-v2", "runc")
_DOCKER_HELPERS = ("docker-proxy", "docker-init")
_TOOLS = ("iptables", "sh", "mount", "mkdir", "sed", "cat", "nsenter", "ps")
_FOLDERS = ("etc", "run", "tmp", "var", "var/lib")


def ensure_node_image(client: Any, progress: Progress) -> str:
    """Its tag, which changes with the programs."""
    files = _files()
    stamps = [(name, path.stat().st_size, path.stat().st_mtime) for name, path in files.items()]
    digest = hashlib.sha256(repr(stamps).encode()).hexdigest()[:12]
    tag = f"{_REPOSITORY}:{digest}"
    if find(client, tag) is None:
        progress(f"Packing {tag} from this machine's Docker programs, once")
        with tempfile.NamedTemporaryFile(prefix="vsmgw-node-") as file:
            _pack(files, file.name)
            client.api.import_image_from_file(
                file.name, _REPOSITORY, digest, changes=["ENV PATH=/bin"]
            )
        if find(client, tag) is None:
            raise VsmgwError("the Docker engine did not import the node image")
    return tag


def _pack(files: dict[str, Path], tar_path: str) -> None:
    with tarfile.open(tar_path, "w", dereference=True) as archive:
        for name in _FOLDERS:
            folder = tarfile.TarInfo(name)
            folder.type = tarfile.DIRTYPE
            folder.mode = 0o755
            archive.addfile(folder)
        link = tarfile.TarInfo("var/run")
        link.type = tarfile.SYMTYPE
        link.linkname = "../run"
        archive.addfile(link)
        for name, path in files.items():
            archive.add(path, name.lstrip("/"))


def _files() -> dict[str, Path]:
    """Each file's place in the image, and where it is here."""
    search = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin:/usr/libexec/docker"
    files = {}
    for name in (*_DOCKER_PROGRAMS, *_DOCKER_HELPERS, *_TOOLS):
        found = shutil.which(name, path=search)
        if found is None:
            raise VsmgwError(f"cannot pack a node image without {name}: use docker:dind instead")
        files[f"/bin/{name}"] = Path(found)
    # iptables loads its matches and targets while it runs.
    for pattern in ("lib*/xtables/*.so", "lib/*/xtables/*.so"):
        files |= {str(path): path for path in sorted(Path("/usr").glob(pattern))}
    linked = subprocess.run(["ldd", *files.values()], capture_output=True, text=True, check=False)
    for library in sorted(set(re.findall(r"(/\S+) \(0x", linked.stdout))):
        files[library] = Path(library)
    return files
