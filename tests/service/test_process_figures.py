"""What a service says of its own process."""

import os
from pathlib import Path

import pytest

from vsmgw.service import ops


class Quiet:
    async def status(self):
        return ops.Status()


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs Linux")
async def test_open_descriptors_are_counted():
    figures = (await ops.full_status(Quiet())).figures
    listed = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
    # The listing has a descriptor of its own.
    assert figures["descriptors"] == pytest.approx(listed, abs=1)
