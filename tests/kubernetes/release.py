"""A site that Helm runs on the throwaway node, handled as docs/guides/deploy/kubernetes.md says."""

import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.fleet.helpers import ACCEPTED, Deployed, attempt, under_load
from tests.gateway.helpers import run
from tests.rig import eventually
from vsmgw import failurelog

CHART = "deploy/helm/vsmgw"
NAMESPACE = "metering"
PATIENCE_S = 180
WAIT = ("--wait", f"--timeout={PATIENCE_S}s")
# The ports are the node's, so they are always free. Its range for them starts at 30000.
_BASE_PORT = 30100
_GATEWAYS = 8


class Release(Deployed):
    """A new site, and the Helm release `vsmgw` in a namespace at the restricted level."""

    def __init__(self, root, node, image, **settings):
        network = {"base_port": _BASE_PORT, "names": [node.address]}
        super().__init__(root, _GATEWAYS, network=network, **settings)
        self.node = node
        self.image = image
        self._unused_gateways = iter(range(_GATEWAYS))
        self.values_file = root.with_name("site.yaml")
        self.kubectl("create", "namespace", NAMESPACE)
        self.kubectl("config", "set-context", "--current", "--namespace", NAMESPACE)
        levels = [f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn")]
        self.kubectl("label", "namespace", NAMESPACE, *levels)

    def kubectl(self, *args, **options):
        return self.node.run("kubectl", *args, **options)

    def helm(self, verb, *args):
        """Gives the site's values anew, as an operator does."""
        self.values_file.write_text(run("helm-values", self.root, "--image", self.image))
        values = ["--values", self.values_file, "--set", "service.type=NodePort"]
        return self.node.run("helm", verb, *args, CHART, *values)

    def create_secret(self):
        script = """
            kubectl create secret generic vsmgw \
                --from-file=store=<(vsmgw store secret "$1") \
                --from-file=probe=<(vsmgw probe-secret "$1")
        """
        self.node.run("bash", "-c", script, "bash", self.root)

    def upgrade(self):
        self.helm("upgrade", "--install", "vsmgw", *WAIT)
        self.settle()

    def settle(self):
        """Waits until every pod is of the latest revision and ready, and the site is well."""
        self.kubectl("rollout", "status", "deployment", f"--timeout={PATIENCE_S}s")

        def is_settled():
            pods = self.pods()
            is_leaving = any("deletionTimestamp" in pod["metadata"] for pod in pods)
            return not is_leaving and all(map(_is_ready, pods)) and self.is_well()

        eventually(is_settled, PATIENCE_S, poll_s=1)

    def under_load(self):
        """Each time with another meter, whose readings cannot be there from before."""
        return under_load(self, next(self._unused_gateways))

    def is_well(self):
        return attempt("status", self.root, "--check").exit_code == 0

    def pods(self, service_name=None):
        selector = f"vsmgw/service={service_name}" if service_name else "vsmgw/service"
        return self.node.get("pods", "--selector", selector)

    def pod_names(self, service_name):
        return [pod["metadata"]["name"] for pod in self.pods(service_name)]

    def restarts(self):
        """By pod. One whose container has not started yet is left out."""
        return {
            pod["metadata"]["name"]: container["restartCount"]
            for pod in self.pods()
            for container in pod["status"].get("containerStatuses", [])
        }

    def leader(self, service_name):
        """The pod of the replica that forwards the shard's readings."""

        def leaders():
            return [each for each in self.service(service_name)["replicas"] if each["leader"]]

        return eventually(leaders, poll_s=1)[0]["name"]

    def freeze(self, pod):
        """From the node, since a container's first process ignores SIGSTOP from inside."""
        path = "--output=jsonpath={.status.containerStatuses[0].containerID}"
        container = self.kubectl("get", "pod", pod, path).removeprefix("containerd://")
        self.node.inside("ctr", "--namespace=k8s.io", "tasks", "kill", "--signal=STOP", container)

    def builds(self):
        return {service["build"] for service in self.status()["services"]}

    def records(self, kind):
        lines = run("failures", self.root).encode().splitlines()
        records = failurelog.parse(lines, "the log", print)
        return [record for record in records if isinstance(record, kind)]

    def fit(self):
        return json.loads(run("fit", self.root, "--component=gateway", "--unit=s", "--json"))

    def lmn_address(self, gateway=0):
        lmn = self.site.describe()["gateways"][gateway]["lmn"]
        return lmn["host"], lmn["port"]

    def admits_a_meter(self, gateway=0):
        try:
            # A dropped SYN is sent again later and later, which would hide the end of an outage.
            socket.create_connection(self.lmn_address(gateway), timeout=0.5).close()
            with self.client(gateway) as client:
                return client.connack == ACCEPTED
        except OSError:
            return False


def _is_ready(pod):
    return any(container["ready"] for container in pod["status"].get("containerStatuses", []))


@contextmanager
def noting_refusals(release):
    """Gives a list, which gains the monotonic time of each connection that a meter cannot make."""
    refusals = []
    stop = threading.Event()

    def watch():
        while not stop.wait(0.2):
            if not release.admits_a_meter():
                refusals.append(time.monotonic())

    with ThreadPoolExecutor(1) as pool:
        watching = pool.submit(watch)
        try:
            yield refusals
        finally:
            stop.set()
        watching.result()
