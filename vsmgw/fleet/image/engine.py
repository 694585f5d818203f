"""The few things a build asks of the Docker engine."""

import io
import tarfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import docker
import requests
from docker.errors import APIError, DockerException, ImageNotFound
from docker.utils import parse_repository_tag

from vsmgw.errors import VsmgwError

Progress = Callable[[str], None]
# Committing a layer on a slow disk takes longer than the SDK's default of a minute.
_TIMEOUT_S = 600


class StepFailed(VsmgwError):
    """A command in a build container failed."""


@contextmanager
def connect() -> Iterator[Any]:
    try:
        client = docker.from_env(timeout=_TIMEOUT_S)
    except DockerException as error:
        raise VsmgwError(f"no Docker engine answers: {error}") from None
    try:
        yield client
    finally:
        client.close()


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except (DockerException, requests.RequestException) as error:
        raise VsmgwError(f"the Docker engine failed to build the image: {cause(error)}") from None


def cause(error: Exception) -> str:
    return str(getattr(error, "explanation", None) or error)


def last_line(output: str) -> str:
    return output.strip().rpartition("\n")[2].strip() or "no output"


def find(client: Any, name: str) -> Any | None:
    try:
        return client.images.get(name)
    except ImageNotFound:
        return None


def tag(client: Any, image: Any, name: str) -> None:
    """Give an image a name, and remove the image that is left without any."""
    previous = find(client, name)
    image.tag(*parse_repository_tag(name))
    if previous is not None and previous.id != image.id and len(previous.tags) == 1:
        # The engine refuses while a container or another image still needs it.
        with suppress(APIError):
            client.images.remove(previous.id)


@contextmanager
def finished_container(
    client: Any, image: Any, arguments: Sequence[str], files: Mapping[str, bytes]
) -> Iterator[Any]:
    """Run the image's Python as root and without a network, beside the given files."""
    container = client.containers.create(
        image.id,
        list(arguments),
        entrypoint=["python3", "-P"],
        user="0:0",
        network_mode="none",
        # Its output is read back, whichever log driver the engine prefers.
        log_config={"type": "json-file"},
        # Proxy settings, passwords included, would be committed with the layer.
        use_config_proxy=False,
    )
    try:
        if files:
            container.put_archive("/", _archive(files))
        try:
            container.start()
        except APIError as error:
            raise StepFailed(cause(error)) from None
        if container.wait()["StatusCode"]:
            raise StepFailed(_complaint(container.logs().decode(errors="replace")))
        yield container
    finally:
        container.remove(force=True, v=True)


def _complaint(output: str) -> str:
    # The compiler names the file first and the fault last.
    places = [line.strip() for line in output.splitlines() if line.lstrip().startswith('File "')]
    return ": ".join([*places[-1:], last_line(output)])


def _archive(files: Mapping[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name.lstrip("/"))
            entry.size, entry.mtime = len(content), int(time.time())
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()
