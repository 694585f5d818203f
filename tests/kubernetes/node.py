"""A throwaway Kubernetes cluster of one node, in a container on a closed network.

No image is pulled. The node's own holds only BusyBox, which also serves as each pod's first
process. Its programs are this machine's /usr and the conda prefix, both mounted read-only, and
boot.sh starts them. helm, kubectl and the tests run on the machine.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

from docker.types import Mount

from loadtests.testbed.lab import LABEL, open_lab
from tests.fleet.helpers import derive_image
from tests.kubernetes.programs import PREFIX, need_kubernetes_program
from tests.rig import eventually
from tests.support import ROOT, need, need_program
from vsmgw.fleet import engine

_FROM_CONDA = ("helm", "kubectl", "etcd", "kube-apiserver", "kubelet", "kube-proxy", "coredns")
_FROM_MACHINE = ("containerd", "ctr", "runc", "ip", "iptables", "openssl", "busybox")
_BOOT = Path(__file__).with_name("boot.sh")
_PATIENCE_S = 180
# Clears up if this process is killed.
_WATCHDOG = """
import pathlib, sys
from loadtests.testbed.lab import remove_abandoned
from vsmgw.fleet import engine
with engine.connect() as client:
    remove_abandoned(client, pathlib.Path(sys.argv[1]), wait=True)
"""


class Node:
    """A running cluster, and an operator's tools for it."""

    def __init__(self, client, lab, container):
        self.lab = lab
        self.container = container
        self.address = lab.address_of(container)
        self._client = client

    @property
    def environment(self):
        """In it, helm and kubectl know only this cluster, and write only to the lab's folder."""
        folders = (PREFIX / "bin", Path(sys.executable).parent, os.environ["PATH"])
        return {
            "PATH": os.pathsep.join(map(str, folders)),
            "HOME": str(self.lab.folder),
            "KUBECONFIG": str(self.lab.folder / "kubeconfig"),
        }

    def attempt(self, *command, **options):
        """Runs a program on the machine, in the checkout's root."""
        return subprocess.run(
            list(map(str, command)),
            cwd=ROOT,
            env=self.environment,
            capture_output=True,
            text=True,
            **options,
        )

    def run(self, *command, **options):
        done = self.attempt(*command, **options)
        assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def get(self, kind, *options):
        return json.loads(self.run("kubectl", "get", kind, "--output=json", *options))["items"]

    def inside(self, *command):
        """Runs a program on the node, outside its pods."""
        code, output = self.container.exec_run(list(map(str, command)))
        assert code == 0, output.decode()
        return output.decode()

    def load(self, image):
        """Copies an image from the machine's engine."""
        archive = self.lab.folder / "image.tar"
        with archive.open("wb") as file:
            file.writelines(self._client.api.get_image(image))
        self.inside("ctr", "--namespace=k8s.io", "images", "import", "/lab/image.tar")
        archive.unlink()

    def derive(self, image, instructions):
        """Loads an image that has some more lines of a Dockerfile, and returns its tag."""
        tag = derive_image(self._client, image, f"LABEL {LABEL}={self.lab.folder}\n{instructions}")
        self.load(tag)
        return tag

    def wait_until(self, *command):
        """Until a command succeeds. If the node ends meanwhile, this says why."""

        def succeeds():
            self.container.reload()
            assert self.container.status == "running", self.container.logs().decode()
            has_config = Path(self.environment["KUBECONFIG"]).exists()
            return has_config and self.attempt(*command).returncode == 0

        eventually(succeeds, _PATIENCE_S, poll_s=1)


def need_node():
    need(not engine.engine_problem(), "no Docker engine answers")
    for name in _FROM_CONDA:
        need_kubernetes_program(name)
    for name in _FROM_MACHINE:
        need_program(name)
    linked = subprocess.run(["ldd", need_program("busybox")], capture_output=True)
    need(linked.returncode != 0, "busybox is not the one of busybox-static")


@contextmanager
def throwaway_node():
    need_node()
    with engine.connect() as client, open_lab(client) as lab, _watchdog(lab):
        image = _import_image(client, lab)
        node = Node(client, lab, _start(client, lab, image))
        node.wait_until("kubectl", "wait", "--for=condition=Ready", "node/node0")
        # Pods are refused until the controllers have made this.
        node.wait_until("kubectl", "get", "serviceaccount", "default")
        node.load(image)
        yield node


@contextmanager
def _watchdog(lab):
    command = [sys.executable, "-c", _WATCHDOG, lab.folder]
    with subprocess.Popen(command, cwd=ROOT, start_new_session=True) as process:
        try:
            yield
        finally:
            process.kill()


def _import_image(client, lab):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", dereference=True) as files:
        files.add(need_program("busybox"), "busybox")
        for name in ("bin", "lib", "lib64"):
            link = tarfile.TarInfo(name)
            link.type = tarfile.SYMTYPE
            link.linkname = f"usr/{name}"
            files.addfile(link)
    changes = [
        f"LABEL {LABEL}={lab.folder}",
        'ENTRYPOINT ["/busybox", "sleep", "inf"]',
    ]
    client.api.import_image_from_data(archive.getvalue(), "vsmgw-pause", lab.folder.name, changes)
    return f"vsmgw-pause:{lab.folder.name}"


def _start(client, lab, image):
    read_only = {
        "/usr": "/usr",
        # Debian's iptables is a link that leads through here.
        "/etc/alternatives": "/etc/alternatives",
        "/kubernetes": PREFIX,
        "/boot.sh": _BOOT,
    }
    mounts = [
        Mount(place, str(source), type="bind", read_only=True)
        for place, source in read_only.items()
    ]
    mounts.append(Mount("/lab", str(lab.folder), type="bind"))
    # Overlayfs cannot be stacked on the container's own root.
    mounts.append(Mount("/var/lib/node", None, labels=lab.labels))
    container = client.containers.create(
        image,
        entrypoint=["bash", "/boot.sh"],
        name=lab.folder.name,
        hostname="node0",
        environment={"PATH": "/kubernetes/bin:/usr/sbin:/usr/bin", "PAUSE_IMAGE": image},
        # So the pods' cgroups lie inside the container's, and go with it.
        cgroupns="private",
        mounts=mounts,
        **lab.node_options(),
    )
    container.start()
    container.reload()
    return container
