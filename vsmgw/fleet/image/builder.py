"""Has the Docker engine build a Dockerfile, and removes all that the build leaves behind.

The SDK speaks to the engine's classic builder, which makes an image of every step. Those that the
result is built on stay, and go when it does. Those of other stages, and those of a build that
failed or was interrupted, are removed here.
"""

import io
import re
import tarfile
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from typing import Any

from docker.errors import APIError

from vsmgw.errors import VsmgwError
from vsmgw.fleet.engine import ENGINE_ERRORS
from vsmgw.fleet.image.output import last_line

# The builder's own lines, between those that the steps print.
_NEW_STEP = re.compile(r"Step \d+/\d+ : ")
_STEP_CONTAINER = re.compile(r" ---> Running in (\w+)")
_STEP_IMAGE = re.compile(r" ---> ([0-9a-f]{12})$")
_OTHER_NOTE = re.compile(r" ---> |Removing intermediate container ")
_COLOUR = re.compile(r"\x1b\[\d+m")
_KILL_POLL_S = 0.1


class BuildFailed(VsmgwError):
    """A step of the Dockerfile failed."""


def build(
    client: Any, dockerfile: str, context: Mapping[str, bytes], base: Any, **options: Any
) -> Any:
    """Returns the image, which has no name yet.

    `context` has the files by path, `base` is the image that it starts from, and `options` are
    those of the SDK's `build`.
    """
    run = _Run(client.api, base.id)
    archive = _archive({**context, "Dockerfile": dockerfile.encode()})
    result = None
    # In a thread, so that a signal does not cut off the reading of what the builder has made.
    with ThreadPoolExecutor(1) as pool:
        building = pool.submit(run.build, archive, options)
        try:
            result = client.images.get(building.result())
            return result
        finally:
            while not building.done():
                run.kill_step()
                wait([building], _KILL_POLL_S)
            run.remove_images(keep=result.id if result else None)


class _Run:
    """One run of the builder, and the containers and images that it has reported."""

    def __init__(self, api: Any, base_id: str) -> None:
        self._api = api
        self._base_id = base_id
        self._step_container: str | None = None
        self._step_output = ""
        self._short_ids: list[str] = []

    def build(self, archive: io.BytesIO, options: Mapping[str, Any]) -> str:
        """Returns the id of the last step's image."""
        messages = self._api.build(
            fileobj=archive,
            custom_context=True,
            decode=True,
            # Without the cache, no other build has a share in the images that are removed.
            nocache=True,
            rm=True,
            forcerm=True,
            network_mode="none",
            # A proxy's password has no place in a build that needs no network.
            use_config_proxy=False,
            **options,
        )
        error = None
        for message in messages:
            self._note(message.get("stream", ""))
            error = message.get("error", error)
        if error is not None:
            raise BuildFailed(_complaint(self._step_output or error))
        return self._short_ids[-1]

    def _note(self, text: str) -> None:
        if _NEW_STEP.match(text):
            self._step_output = ""
        elif container := _STEP_CONTAINER.match(text):
            self._step_container = container[1]
        elif image := _STEP_IMAGE.match(text):
            self._short_ids.append(image[1])
        elif not _OTHER_NOTE.match(text):
            self._step_output = (self._step_output + _COLOUR.sub("", text)).lstrip()

    def kill_step(self) -> None:
        """Make the step that is running fail, and with it the build."""
        if self._step_container is not None:
            with suppress(*ENGINE_ERRORS):
                self._api.kill(self._step_container)

    def remove_images(self, keep: str | None) -> None:
        kept = [image_id.removeprefix("sha256:") for image_id in (self._base_id, keep) if image_id]
        for short_id in reversed(self._short_ids):
            if not any(image_id.startswith(short_id) for image_id in kept):
                # The engine refuses those that the result is built on.
                with suppress(APIError):
                    self._api.remove_image(short_id, noprune=True)


def _complaint(output: str) -> str:
    # The compiler names the file first and the fault last.
    places = [line.strip() for line in output.splitlines() if line.lstrip().startswith('File "')]
    return ": ".join([*places[-1:], last_line(output)])


def _archive(files: Mapping[str, bytes]) -> io.BytesIO:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            entry.mtime = int(time.time())
            archive.addfile(entry, io.BytesIO(content))
    buffer.seek(0)
    return buffer
