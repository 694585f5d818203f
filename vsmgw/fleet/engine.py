"""Connects to a Docker engine, and turns its errors into one line each."""

import functools
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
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
