"""Build the image by committing two containers, which leaves no intermediate images."""

import fcntl
import hashlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import msgspec

import vsmgw
from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet.image import engine, inside, wheels
from vsmgw.fleet.image.base import choose_base
from vsmgw.fleet.image.engine import Progress

LATEST = "vsmgw:latest"
# deploy/Dockerfile ends with the same lines.
SETTINGS = ("USER 10001:10001", 'ENTRYPOINT ["/usr/local/bin/vsmgw"]', 'CMD ["--help"]')
_FOLDER = "/tmp/vsmgw-build"
_PARENT_LABEL = "vsmgw.image.parent"


class Built(msgspec.Struct, frozen=True):
    """`tag` names the code. `built` is false where the image was there already."""

    tag: str
    tags: list[str]
    id: str
    base: str
    size_bytes: int
    built: bool


def current_tag() -> str:
    """The tag that the image of the installed code has, or would have."""
    return _tag_of(_code())


def ensure_image(client: Any, progress: Progress) -> str:
    """The tag of an image of the installed code, which is built first if there is none."""
    code = _code()
    tag = _tag_of(code)
    with engine.one_line_errors():
        if engine.find(client, tag) is None:
            with _build_lock(progress):
                if engine.find(client, tag) is None:
                    _build(client, code, choose_base(client, None, False, progress), [], progress)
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
    with engine.one_line_errors(), _build_lock(progress):
        base = choose_base(client, base, bootstrap, progress)
        return _build(client, _code(), base, tags, progress)


def _build(
    client: Any, code: Mapping[str, bytes], base: str, more_tags: Sequence[str], progress: Progress
) -> Built:
    tag = _tag_of(code)
    parent = _dependencies(client, base, progress)
    image = engine.find(client, tag)
    built = image is None or image.labels.get(_PARENT_LABEL) != parent.id
    if image is None or built:
        progress(f"Building {tag}")
        labels = f"LABEL {_PARENT_LABEL}={parent.id}"
        labels += f" org.opencontainers.image.version={vsmgw.__version__}"
        image = _add_layer(client, parent, "code", code, [labels, *SETTINGS])
    tags = list(dict.fromkeys([tag, LATEST, *more_tags]))
    for name in tags:
        engine.tag(client, image, name)
    return Built(tag, tags, image.id, base, image.attrs["Size"], built)


def _dependencies(client: Any, base_name: str, progress: Progress) -> Any:
    base = client.images.get(base_name)
    requirements = _requirements()
    tag = "vsmgw-deps:" + _digest([base.id, requirements], {"script": _script()})
    if (image := engine.find(client, tag)) is not None:
        return image
    target = _probe(client, base, base_name)
    progress(f"Fetching wheels for Python {target.python} on {target.platforms()[0]}")
    with tempfile.TemporaryDirectory(prefix="vsmgw-wheels-") as folder:
        wheels.fetch_wheels(requirements, target, Path(folder))
        files = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    files["requirements.txt"] = "\n".join(requirements).encode()
    progress(f"Installing the dependencies on {base_name}")
    # The build container's own command must not become the image's.
    image = _add_layer(client, base, "dependencies", files, ['ENTRYPOINT ["python3"]'])
    engine.tag(client, image, tag)
    return image


def _probe(client: Any, base: Any, name: str) -> wheels.Target:
    try:
        # An older Python fails too: it lacks the option -P.
        with engine.finished_container(client, base, ["-c", wheels.PROBE], {}) as container:
            return msgspec.json.decode(container.logs(stderr=False), type=wheels.Target)
    except (engine.StepFailed, msgspec.DecodeError) as error:
        raise InputError(f"the base {name} needs python3, 3.11 or newer: {error}") from None


def _add_layer(
    client: Any, parent: Any, step: str, files: Mapping[str, bytes], changes: Sequence[str]
) -> Any:
    paths = {f"{_FOLDER}/{name}": data for name, data in {**files, "inside.py": _script()}.items()}
    arguments = [f"{_FOLDER}/inside.py", step, _FOLDER]
    try:
        with engine.finished_container(client, parent, arguments, paths) as container:
            return container.commit(
                message=f"vsmgw: {step}",
                changes=list(changes),
                # A base's health check would probe for a service that is not there.
                conf={"Healthcheck": {"Test": ["NONE"]}} if _has_health_check(parent) else None,
            )
    except engine.StepFailed as error:
        raise VsmgwError(f"installing the image's {step} failed: {error}") from None


def _has_health_check(image: Any) -> bool:
    return bool((image.attrs.get("Config") or {}).get("Healthcheck"))


def _script() -> bytes:
    return Path(inside.__file__).read_bytes()


def _code() -> dict[str, bytes]:
    """The installed package, wherever it is. It holds the recipe too."""
    package = Path(vsmgw.__file__).parent
    files = {}
    for path in package.rglob("*"):
        name = path.relative_to(package.parent)
        if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in name.parts):
            files[name.as_posix()] = path.read_bytes()
    return files


def _requirements() -> list[str]:
    try:
        return inside.serving_requirements(metadata.requires("vsmgw") or [])
    except metadata.PackageNotFoundError:
        raise VsmgwError("building the image needs vsmgw's metadata: install vsmgw") from None


def _tag_of(code: Mapping[str, bytes]) -> str:
    # A local version has a plus sign, which a tag must not.
    return f"vsmgw:{vsmgw.__version__.replace('+', '_')}-{_digest(_requirements(), code)}"


def _digest(settings: object, files: Mapping[str, bytes]) -> str:
    sums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
    return hashlib.sha256(json.dumps([settings, sums], sort_keys=True).encode()).hexdigest()[:12]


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
