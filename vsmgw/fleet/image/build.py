"""Builds the image of the installed code from deploy/Dockerfile, in two runs of the builder.

The first run ends with the stage `dependencies`. Its wheels are fetched on this machine, so the
build needs no network. The result is kept as `vsmgw-deps:<digest>`. The second run starts from
that image and adds the code, which is all that most builds have to do.

Each tag holds a digest of what went into its image. So an image that is there is up to date.
"""

import fcntl
import hashlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec
from docker.errors import APIError
from docker.utils import parse_repository_tag

import vsmgw
from vsmgw.errors import VsmgwError
from vsmgw.fleet import Progress, engine
from vsmgw.fleet.image import builder, inside, wheels
from vsmgw.fleet.image.base import choose_base

LATEST = "vsmgw:latest"
_PARENT_LABEL = "vsmgw.image.parent"
_VERSION_LABEL = "org.opencontainers.image.version"
_DEPENDENCIES_STAGE = "dependencies"
# Paths from the folder that holds the package. A wheel has its copy of the Dockerfile inside.
_SCRIPT = "vsmgw/fleet/image/inside.py"
_DOCKERFILE_IN_WHEEL = "vsmgw/fleet/image/Dockerfile"
_DOCKERFILE_IN_CHECKOUT = "deploy/Dockerfile"

# Contents by path.
_Files = Mapping[str, bytes]


class Built(msgspec.Struct, frozen=True):
    """`tag` names the code. `built` is false where the image was there already."""

    tag: str
    tags: list[str]
    id: str
    base: str
    size_bytes: int
    built: bool


def ensure_image(client: Any, progress: Progress) -> str:
    """The tag of an image of the installed code, which is built first if there is none."""
    code = _installed_code()
    tag = _tag_of(code)
    with _one_line_errors():
        if engine.find(client, tag) is not None:
            return tag
        with _build_lock(progress):
            # Another build may have made it meanwhile.
            if engine.find(client, tag) is None:
                _build(client, code, choose_base(client, progress), [], progress)
    return tag


def build_image(
    client: Any,
    progress: Progress,
    *,
    tags: Sequence[str] = (),
    base: str | None = None,
    bootstrap: bool = False,
) -> Built:
    """Bring the image up to date with the code and the base. `ensure_image` then returns it."""
    with _one_line_errors(), _build_lock(progress):
        base_name = choose_base(client, progress, base, bootstrap=bootstrap)
        return _build(client, _installed_code(), base_name, tags, progress)


def _build(
    client: Any, code: _Files, base_name: str, more_tags: Sequence[str], progress: Progress
) -> Built:
    tag = _tag_of(code)
    dependencies = _ensure_dependencies(client, code, base_name, progress)
    image = engine.find(client, tag)
    is_built = False
    if image is None or image.labels.get(_PARENT_LABEL) != dependencies.id:
        progress(f"Building {tag}")
        image = _build_code(client, code, dependencies)
        is_built = True
    tags = list(dict.fromkeys([tag, LATEST, *more_tags]))
    for name in tags:
        _move_tag(client, image, name)
    return Built(tag, tags, image.id, base_name, image.attrs["Size"], is_built)


def _ensure_dependencies(client: Any, code: _Files, base_name: str, progress: Progress) -> Any:
    base = client.images.get(base_name)
    requirements = _requirements()
    recipe = {name: code[name] for name in (_DOCKERFILE_IN_WHEEL, _SCRIPT)}
    tag = f"vsmgw-deps:{_digest([base.id, requirements], recipe)}"
    if image := engine.find(client, tag):
        return image

    target = wheels.target_of(client, base, base_name)
    progress(f"Fetching wheels for Python {target.python} on {target.platforms()[0]}")
    # The context looks like a checkout. A JSON list of strings is a TOML array too.
    context = {
        _SCRIPT: code[_SCRIPT],
        "pyproject.toml": f"[project]\ndependencies = {json.dumps(requirements)}\n".encode(),
    }
    with tempfile.TemporaryDirectory(prefix="vsmgw-wheels-") as folder:
        wheels.fetch_wheels(requirements, target, Path(folder))
        for wheel in Path(folder).iterdir():
            context[f"deploy/wheels/{wheel.name}"] = wheel.read_bytes()

    progress(f"Installing the dependencies on {base_name}")
    dockerfile = code[_DOCKERFILE_IN_WHEEL].decode()
    options = {"target": _DEPENDENCIES_STAGE, "buildargs": {"BASE": base.id}}
    try:
        image = builder.build(client, dockerfile, context, base, **options)
    except builder.BuildFailed as error:
        raise VsmgwError(f"installing the image's dependencies failed: {error}") from None
    _move_tag(client, image, tag)
    return image


def _build_code(client: Any, code: _Files, dependencies: Any) -> Any:
    # The classic builder runs every stage that it is given, needed or not. So it gets only the
    # last one, with the kept image in the place of those before it.
    dockerfile = code[_DOCKERFILE_IN_WHEEL].decode()
    _, last_steps = dockerfile.split(f"\nFROM {_DEPENDENCIES_STAGE}")
    # One line for both labels, since every step takes its time.
    labels = f"{_PARENT_LABEL}={dependencies.id} {_VERSION_LABEL}={vsmgw.__version__}"
    last_stage = f"FROM {dependencies.id}{last_steps}\nLABEL {labels}\n"
    try:
        return builder.build(client, last_stage, code, dependencies)
    except builder.BuildFailed as error:
        raise VsmgwError(f"installing the image's code failed: {error}") from None


def _move_tag(client: Any, image: Any, name: str) -> None:
    """Give an image a name, and remove the image that is left without any."""
    previous = engine.find(client, name)
    image.tag(*parse_repository_tag(name))
    if previous is not None and previous.id != image.id and len(previous.tags) == 1:
        # The engine refuses while a container or another image still needs it.
        with suppress(APIError):
            client.images.remove(previous.id)


def _installed_code() -> _Files:
    """The package's files as a wheel has them, so that a checkout and its wheel share a tag."""
    package = Path(vsmgw.__file__).parent
    code = {}
    for path in package.rglob("*"):
        name = path.relative_to(package.parent)
        is_clutter = any(part.startswith((".", "__pycache__")) for part in name.parts)
        if path.is_file() and not is_clutter:
            code[name.as_posix()] = path.read_bytes()
    if _DOCKERFILE_IN_WHEEL not in code:
        dockerfile = package.parent / _DOCKERFILE_IN_CHECKOUT
        if not dockerfile.is_file():
            raise VsmgwError(f"building the image needs {dockerfile}: install vsmgw again")
        code[_DOCKERFILE_IN_WHEEL] = dockerfile.read_bytes()
    return code


def _requirements() -> list[str]:
    try:
        return inside.serving_requirements(metadata.requires("vsmgw") or [])
    except metadata.PackageNotFoundError:
        raise VsmgwError("building the image needs vsmgw's metadata: install vsmgw") from None


def _tag_of(code: _Files) -> str:
    # A local version has a plus sign, which a tag must not.
    version = vsmgw.__version__.replace("+", "_")
    return f"vsmgw:{version}-{_digest(_requirements(), code)}"


def _digest(settings: object, files: _Files) -> str:
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    text = json.dumps([settings, sums], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except engine.ENGINE_ERRORS as error:
        cause = engine.cause(error)
        raise VsmgwError(f"the Docker engine failed to build the image: {cause}") from None


@contextmanager
def _build_lock(progress: Progress) -> Iterator[None]:
    """One build at a time. The kernel frees the lock when its holder dies."""
    path = Path(tempfile.gettempdir(), f"vsmgw-image-{os.getuid()}.lock")
    lock = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            progress("Waiting for another build of the image")
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
    finally:
        os.close(lock)
