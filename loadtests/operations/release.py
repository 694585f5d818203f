"""Runs the commands of one release of vsmgw: a program on this machine, or an image."""

import asyncio
import os
import secrets
import shutil
import signal
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from vsmgw.errors import InputError, VsmgwError

INSTALLED = (sys.executable, "-P", "-m", "vsmgw")
_TIMEOUT_S = 180
# As this machine reports it, and as Docker does.
_KILLED_CODES = (-signal.SIGKILL, 128 + signal.SIGKILL)
# An image leaves out the libraries that only commands need. These are pure Python, and lent to it.
_LENT_LIBRARIES = ("tomlkit", "rich")
_LENT_FOLDER = "/lent"
_WAIT_FOR_END_OF_INPUT = "import sys; print(flush=True); sys.stdin.read()"


class Completed(NamedTuple):
    """How a command ended."""

    code: int
    output: str
    errors: str

    @property
    def was_killed(self) -> bool:
        return self.code in _KILLED_CODES

    @property
    def complaint(self) -> str:
        lines = (self.errors.strip() or self.output.strip() or "no output").splitlines()
        return f"ended with {self.code}: {lines[-1]}"


class Release(ABC):
    """The services that its `up` starts are of the same release."""

    @abstractmethod
    def _command(self, variables: Mapping[str, str]) -> list[str]:
        """What stands for `vsmgw`, with these variables in its environment."""

    async def run(self, arguments: Sequence[object], variables: Mapping[str, str]) -> Completed:
        process = await asyncio.create_subprocess_exec(
            *self._command(variables),
            *map(str, arguments),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        )
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                output, errors = await process.communicate()
        except TimeoutError:
            return Completed(1, "", f"it took more than {_TIMEOUT_S} s")
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            code = await process.wait()
        return Completed(code, output.decode(), errors.decode(errors="replace"))


class Program(Release):
    """A release that is installed on this machine."""

    def __init__(self, words: Sequence[str]) -> None:
        self._words = words

    def _command(self, variables: Mapping[str, str]) -> list[str]:
        return ["env", *(f"{name}={value}" for name, value in variables.items()), *self._words]


class _Container(Release):
    """A release in one running container, where its services are processes."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _command(self, variables: Mapping[str, str]) -> list[str]:
        search_path = os.pathsep.join(filter(None, (variables.get("PYTHONPATH"), _LENT_FOLDER)))
        inside = {**variables, "PYTHONPATH": search_path}
        options = [f"--env={name}={value}" for name, value in inside.items()]
        return ["docker", "exec", *options, self._name, "vsmgw"]


@contextmanager
def in_container(image: str, work: Path, library: Path) -> Iterator[Release]:
    """The container shares this machine's loopback, and sees `work` and `library` where they are.

    It lives for as long as its input is open, so it cannot outlast a campaign that is killed.
    """
    if shutil.which("docker") is None:
        raise InputError("the operations campaign needs the docker command to run an image")
    name = f"vsmgw-operations-{secrets.token_hex(4)}"
    command = [
        *("docker", "run", "--rm", "--interactive", "--init", "--pull=never", f"--name={name}"),
        *("--network=host", "--cap-drop=ALL", f"--user={os.getuid()}:{os.getgid()}"),
        *(f"--volume={work}:{work}", f"--volume={library}:{library}:ro"),
        *(f"--volume={files(each)}:{_LENT_FOLDER}/{each}:ro" for each in _LENT_LIBRARIES),
        *("--env=VSMGW_STORE_PASSWORD", "--no-healthcheck", "--entrypoint=python3"),
        *(image, "-c", _WAIT_FOR_END_OF_INPUT),
    ]
    pipe = subprocess.PIPE
    # In a session of its own, Ctrl-C does not end it before the site is down.
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
    ) as client:
        assert client.stdout is not None
        if not client.stdout.readline():
            cause = client.communicate()[1].decode().strip().partition("\n")[0]
            raise VsmgwError(f"cannot run {image}: {cause}")
        try:
            yield _Container(name)
        finally:
            client.communicate()
