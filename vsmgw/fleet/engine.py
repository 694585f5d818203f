"""Connects to a Docker engine, and turns its errors into one line each."""

import functools
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, ParamSpec, TypeVar

import docker
import requests
from docker.errors import DockerException, ImageNotFound

from vsmgw.errors import VsmgwError

P = ParamSpec("P")
T = TypeVar("T")

ENGINE_ERRORS = (DockerException, requests.RequestException)
# Committing a layer on a slow disk takes longer than the SDK's default of a minute.
_TIMEOUT_S = 600
_PING_TIMEOUT_S = 5
_INFO_TIMEOUT_S = 30
# Several threads share one client, and each followed log holds a connection.
_CONNECTIONS = 32


def open_client() -> Any:
    """A client of the engine that the environment names, as for the `docker` command."""
    return docker.from_env(timeout=_TIMEOUT_S, max_pool_size=_CONNECTIONS)


@contextmanager
def connect() -> Iterator[Any]:
    try:
        client = open_client()
    except DockerException as error:
        raise VsmgwError(f"no Docker engine answers: {error}") from None
    with closing(client):
        yield client


def engine_problem() -> str | None:
    """Why containers cannot be used, if they cannot."""
    try:
        with closing(docker.from_env(timeout=_PING_TIMEOUT_S)) as client:
            client.ping()
    except ENGINE_ERRORS as error:
        return f"no Docker engine answers ({cause(error)})"
    return None


def _info() -> dict[str, Any]:
    """What `docker info` shows, or nothing if no engine answers."""
    with suppress(*ENGINE_ERRORS), closing(docker.from_env(timeout=_INFO_TIMEOUT_S)) as client:
        return dict(client.info())
    return {}


def is_desktop(info: dict[str, Any]) -> bool:
    return str(info.get("OperatingSystem")).startswith("Docker Desktop")


def mount_problem() -> str | None:
    """Why an engine that answers cannot give containers a site's folder, if it cannot."""
    info = _info()
    if not info:
        return None
    # Each is like "name=seccomp,profile=builtin".
    options = {option.partition(",")[0] for option in info.get("SecurityOptions") or ()}
    if "name=rootless" in options:
        return "the Docker engine is rootless, and the users in its containers cannot read the site"
    if "name=userns" in options:
        return "the Docker engine has userns-remap, and its containers' users cannot read the site"
    # Its name, and not its address, also tells of a tunnel from a port of this machine.
    address = os.environ.get("DOCKER_HOST") or "unix:"
    is_here = info.get("Name") == socket.gethostname() or is_desktop(info)
    if not is_here and not address.startswith(("unix:", "http+unix:")):
        return f"the Docker engine is on {info.get('Name')}, which does not have the site's folder"
    return None


def routing_problem() -> str | None:
    """Why this machine and its containers cannot reach each other's addresses, if they cannot."""
    if is_desktop(_info()):
        return "Docker Desktop does not route to the addresses of containers"
    return None


def cause(error: Exception) -> str:
    return str(getattr(error, "explanation", None) or error)


def engine_call(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function raise VsmgwError in place of the SDK's errors."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except ENGINE_ERRORS as error:
            raise VsmgwError(f"Docker: {cause(error)}") from None

    return call


def find(client: Any, image_name: str) -> Any | None:
    """The image of that name, if the engine has it."""
    try:
        return client.images.get(image_name)
    except ImageNotFound:
        return None
