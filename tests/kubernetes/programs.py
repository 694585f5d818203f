"""Where Kubernetes' programs are: in a conda prefix, which .ci/install-kubernetes fills."""

import os
from pathlib import Path

from tests.support import ROOT, need

PREFIX = Path(os.environ.get("VSMGW_TEST_KUBERNETES") or ROOT / ".kubernetes").resolve()


def need_kubernetes_program(name):
    """The path of helm, kubectl, kubelet or the like."""
    path = PREFIX / "bin" / name
    need(path.is_file(), f"{name} is not in {PREFIX}: run .ci/install-kubernetes")
    return path
