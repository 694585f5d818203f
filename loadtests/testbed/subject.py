"""The release that a campaign tests."""

from pathlib import Path
from typing import NamedTuple

from loadtests.testbed.infrastructure import choose_runtime
from vsmgw.errors import InputError
from vsmgw.fleet import Progress
from vsmgw.fleet.deployment import Deployment


class Subject(NamedTuple):
    """The options --image, --program and --label. By default, it is the installed code."""

    image: str | None = None
    program: Path | None = None
    label_name: str | None = None

    def runtime_for(self, choice: str) -> str:
        """An image or a program leaves `auto` no choice. Raises InputError if they clash."""
        if self.image and self.program:
            raise InputError("--image and --program each name a release: give one")
        if self.image and choice == "process":
            raise InputError("--image needs containers: for processes, use --program")
        if self.program and choice not in ("auto", "process"):
            raise InputError("--program needs processes: for containers, use --image")
        if self.program:
            return "process"
        return "docker" if self.image and choice == "auto" else choice

    def deployment(self, runtime: str, progress: Progress) -> Deployment:
        if self.image is None:
            return choose_runtime(runtime, progress)
        from docker.errors import ImageNotFound

        from vsmgw.fleet import engine

        with engine.connect() as client:
            try:
                client.images.get(self.image)
            except ImageNotFound:
                raise InputError(f"the Docker engine has no image {self.image}") from None
        progress(f"Runtime: containers of {self.image}")
        return Deployment(runtime, self.image)
