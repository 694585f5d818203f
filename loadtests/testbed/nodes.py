"""A swarm of several nodes on one machine: Docker engines in containers, with root's powers.

The machine's own engine only runs these containers. It never joins the swarm.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self

import docker
from docker.types import Mount

from loadtests.testbed.lab import open_lab
from loadtests.testbed.node_image import ensure_node_image
from loadtests.waiting import block_until
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import Progress, engine
from vsmgw.fleet.engine import ENGINE_ERRORS
from vsmgw.fleet.image import ensure_image

MAX_NODES = 9
MANAGER = 0
_PATIENCE_S = 90
# With cgroup v2, a group can hand controllers down only once it holds no process itself.
_BOOT = """
while read -r _ place kind _; do
    case "$kind $place" in cgroup*|"proc /proc/sys"|"sysfs /sys")
        mount -o remount,bind,rw "$place"
    esac
done < /proc/mounts
cd /sys/fs/cgroup
if [ -f cgroup.controllers ]; then
    mkdir -p init
    for pid in $(cat cgroup.procs); do echo $pid > init/cgroup.procs; done
    sed 's/[^ ]*/+&/g' cgroup.controllers > cgroup.subtree_control
fi
cd /
mount --make-rshared /
exec dockerd "$@"
"""


class Nodes:
    """A throwaway swarm, whose nodes can be cut off and destroyed. They go by their numbers.

    Node 0 is the manager, and runs tasks like the others. Each has `image` loaded, which is the
    installed code's unless one is named. `node_image` may be docker:dind.
    """

    def __init__(
        self,
        count: int,
        image: str | None = None,
        progress: Progress = lambda _: None,
        node_image: str | None = None,
    ) -> None:
        if not 1 <= count <= MAX_NODES:
            raise InputError(f"a swarm on this machine has 1 to {MAX_NODES} nodes, not {count}")
        self.image = image or ""
        self.machine_address = ""
        self.addresses: list[str] = []
        self.ids: list[str] = []
        self._destroyed: set[int] = set()
        self._count = count
        self._progress = progress
        self._node_image = node_image
        self._containers: list[Any] = []
        self._clients: dict[int, Any] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack, _one_line_errors():
            self._engine = stack.enter_context(engine.connect())
            self._lab = stack.enter_context(open_lab(self._engine))
            stack.callback(lambda: [client.close() for client in self._clients.values()])
            self._start()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with _one_line_errors():
            self._stack.close()

    @property
    def docker_host(self) -> str:
        """The manager, as a value for DOCKER_HOST."""
        return self._docker_host_of(MANAGER)

    def _docker_host_of(self, node: int) -> str:
        return f"unix://{self._lab.folder}/{node}.sock"

    def living_worker_ids(self) -> list[str]:
        return [self.ids[node] for node in range(1, self._count) if node not in self._destroyed]

    def client(self, node: int) -> Any:
        """A node's engine. It answers also while the node is cut off."""
        if node not in self._clients:
            self._clients[node] = docker.DockerClient(
                self._docker_host_of(node), timeout=_PATIENCE_S
            )
        return self._clients[node]

    def load(self, image: str) -> None:
        """Copy an image from the machine's engine to every node."""
        with _one_line_errors():
            self._load(b"".join(self._engine.api.get_image(image)))

    def run(self, node: int, *command: str) -> str:
        """Run a program on a node, outside its containers."""
        with _one_line_errors():
            code, output = self._containers[node].exec_run(list(command))
        text: str = output.decode(errors="replace")
        if code:
            raise VsmgwError(f"{command[0]} failed on node {node}: {_last_line(text)}")
        return text

    def destroy(self, node: int) -> None:
        """The node and its disk go for good, and no peer is told."""
        # Otherwise the kernel would close its connections in good order, as no dead machine does.
        self.cut(node)
        with _one_line_errors():
            self._containers[node].remove(force=True, v=True)
        self._destroyed.add(node)

    def cut(self, node: int, pid: int | None = None) -> None:
        """Drop every packet to and from a node, or only the container with this pid on it."""
        self._filter(node, "-I", pid)

    def mend(self, node: int, pid: int | None = None) -> None:
        self._filter(node, "-D", pid)

    def dropped(self, node: int, pid: int | None = None) -> int:
        """How many packets a cut has swallowed so far."""
        enter = () if pid is None else ("nsenter", "-t", str(pid), "-n")
        rules = self.run(node, *enter, "iptables", "-w", "-t", "mangle", "-nvxL").splitlines()
        return sum(int(rule.split()[0]) for rule in rules if " DROP " in rule)

    def _filter(self, node: int, action: str, pid: int | None) -> None:
        iptables = f"iptables -w -t mangle {action}"
        interface = "eth0"
        if pid is not None:
            # Loopback stays, so that the container's own health check goes on passing.
            iptables = f"nsenter -t {pid} -n {iptables}"
            interface = "eth+"
        rules = (f"POSTROUTING -o {interface}", f"PREROUTING -i {interface}")
        self.run(node, "sh", "-c", " && ".join(f"{iptables} {rule} -j DROP" for rule in rules))

    def _start(self) -> None:
        self.image = self.image or ensure_image(self._engine, self._progress)
        node_image = self._node_image or ensure_node_image(self._engine, self._progress)
        if engine.find(self._engine, node_image) is None:
            self._progress(f"Pulling {node_image}")
            self._engine.images.pull(node_image)
        self._progress(f"Starting a swarm of {self._count} nodes in containers")
        self.machine_address = self._lab.machine_address
        self._containers = [self._create(node, node_image) for node in range(self._count)]
        with ThreadPoolExecutor(1) as pool:
            saved = pool.submit(lambda: b"".join(self._engine.api.get_image(self.image)))
            _in_parallel(self._boot, range(self._count))
            self.addresses = [self._lab.address_of(each) for each in self._containers]
            self._join()
            self._progress(f"Loading {self.image} into each node")
            self._load(saved.result())

    def _create(self, node: int, node_image: str) -> Any:
        options = [f"--host=unix:///lab/{node}.sock", f"--group={os.getgid()}", "--log-level=warn"]
        return self._engine.containers.create(
            node_image,
            ["-c", _BOOT, "sh", *options],
            entrypoint=["sh"],
            name=f"{self._lab.folder.name}-{node}",
            hostname=f"node{node}",
            # No registry is in reach, so a task must not wait for one.
            environment={"DOCKER_SERVICE_PREFER_OFFLINE_IMAGE": "1"},
            mounts=[
                Mount("/lab", str(self._lab.folder), type="bind"),
                # Overlayfs cannot be stacked on the container's own root.
                Mount("/var/lib/docker", None, labels=self._lab.labels),
            ],
            **self._lab.node_options(),
        )

    def _boot(self, node: int) -> None:
        container = self._containers[node]
        container.start()

        def answers() -> bool:
            container.reload()
            if container.status != "running":
                why = _last_line(container.logs().decode(errors="replace"))
                raise VsmgwError(f"the engine of node {node} did not start: {why}")
            with suppress(*ENGINE_ERRORS):
                return bool(self.client(node).ping())
            return False

        _wait(answers, f"the engine of node {node} did not answer")

    def _join(self) -> None:
        manager = self.client(MANAGER)
        manager.swarm.init(advertise_addr=self.addresses[MANAGER])
        token = manager.swarm.attrs["JoinTokens"]["Worker"]

        def join(node: int) -> None:
            self.client(node).swarm.join(
                self.addresses[:1], token, advertise_addr=self.addresses[node]
            )

        def ready() -> bool:
            states = [member["Status"]["State"] for member in manager.api.nodes()]
            return states == ["ready"] * self._count

        _in_parallel(join, range(1, self._count))
        _wait(ready, "the nodes did not join the swarm")
        self.ids = [self.client(node).info()["Swarm"]["NodeID"] for node in range(self._count)]

    def _load(self, archive: bytes) -> None:
        living = [node for node in range(self._count) if node not in self._destroyed]
        _in_parallel(lambda node: self.client(node).images.load(archive), living)


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except ENGINE_ERRORS as error:
        raise VsmgwError(f"the swarm's nodes failed: {engine.cause(error)}") from None


def _last_line(text: str) -> str:
    _, _, line = text.strip().rpartition("\n")
    return line.strip() or "no output"


def _in_parallel(work: Callable[[Any], object], items: Iterable[Any]) -> None:
    with ThreadPoolExecutor(MAX_NODES) as pool:
        list(pool.map(work, items))


def _wait(done: Callable[[], bool], complaint: str) -> None:
    block_until(done, _PATIENCE_S, complaint, poll_s=0.1)
