"""What a throwaway node might change on this machine, or leave on it."""

from contextlib import suppress
from pathlib import Path

from loadtests.testbed.lab import LABEL
from vsmgw.fleet import engine

# What the kubelet and kube-proxy set on a machine of their own.
_SETTINGS = (
    "proc/sys/vm/overcommit_memory",
    "proc/sys/vm/panic_on_oom",
    "proc/sys/kernel/panic*",
    "proc/sys/kernel/keys/root_max*",
    "proc/sys/net/netfilter/nf_conntrack_max",
    "proc/sys/net/netfilter/nf_conntrack_tcp_*",
    "proc/sys/net/ipv4/conf/all/route_localnet",
    "proc/sys/net/netfilter/nf_conntrack_buckets",
)


def settings():
    return {path: path.read_text() for pattern in _SETTINGS for path in Path("/").glob(pattern)}


def traces(folder, container_id):
    """What there is of the node with this lab's folder and this container, by kind."""
    mine = {"label": f"{LABEL}={folder}"}
    with engine.connect() as client:
        found = {
            "containers": client.api.containers(all=True, filters=mine),
            "images": client.api.images(all=True, filters=mine),
            "volumes": client.volumes.list(filters=mine),
            "networks": client.api.networks(filters=mine),
        }
    found["folder"] = Path(folder).exists()
    found["processes"] = list(_processes(container_id))
    patterns = (f"*/*{container_id}*", f"*/*/*{container_id}*", "kubepods*", "*/kubepods*")
    found["cgroups"] = [path for each in patterns for path in Path("/sys/fs/cgroup").glob(each)]
    return {kind: things for kind, things in found.items() if things}


def _processes(container_id):
    for path in Path("/proc").glob("[0-9]*/cgroup"):
        with suppress(OSError):
            if container_id in path.read_text():
                yield path.parent.name
