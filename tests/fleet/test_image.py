import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import tomllib
import uuid
import zipfile
from contextlib import suppress
from importlib import metadata
from unittest.mock import Mock

import pytest
from docker.errors import APIError, ImageNotFound

from tests.rig import eventually
from tests.support import ROOT, need_program, vsmgw
from vsmgw import __version__
from vsmgw.errors import VsmgwError
from vsmgw.fleet import engine
from vsmgw.fleet.containers import IMAGE_USER
from vsmgw.fleet.image import base, build, builder, inside, wheels

with_docker = pytest.mark.xdist_group("docker")

INSPECT = """
import importlib, importlib.util, json, os, pathlib, pkgutil, vsmgw
serving = ("vsmgw.gateway", "vsmgw.concentrator", "vsmgw.cli.gateway", "vsmgw.cli.concentrator")
for module in pkgutil.walk_packages(vsmgw.__path__, "vsmgw.", onerror=lambda name: None):
    if module.name in serving or module.name.rpartition(".")[0] in serving:
        importlib.import_module(module.name)
sources = [json.__file__, importlib.import_module("aiohttp").__file__]
sources += pathlib.Path(vsmgw.__file__).parent.rglob("*.py")

def is_compiled(source):
    cached = pathlib.Path(importlib.util.cache_from_source(source))
    source_time = int(os.stat(source).st_mtime).to_bytes(4, "little")
    return cached.exists() and cached.read_bytes()[8:12] == source_time

print(json.dumps({
    "uid": os.getuid(),
    "modules": [module.name for module in pkgutil.iter_modules()],
    "not_compiled": [str(path) for path in sources if not is_compiled(path)],
}))
"""


@pytest.fixture
def install(image, tmp_path):
    """A copy of the package, which `vsmgw` runs from when started in this folder."""
    package = shutil.copytree(
        ROOT / "vsmgw", tmp_path / "vsmgw", ignore=shutil.ignore_patterns("__pycache__")
    )
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy")
    (package / "marker.py").write_text(f"print('{uuid.uuid4().hex}')\n")
    return tmp_path


@pytest.fixture
def build_in(client, image):
    """Builds the code in a folder, and removes those images afterwards."""
    latest = engine.find(client, build.LATEST)
    tags = []

    def build_in(folder, *options):
        built = json.loads(vsmgw("image", "build", "--json", *options, cwd=folder).stdout)
        tags.extend(built["tags"])
        return built

    yield build_in
    if latest is not None:
        latest.tag(*build.LATEST.split(":"))
        tags = [tag for tag in tags if tag != build.LATEST]
    for tag in tags:
        with suppress(ImageNotFound):
            client.images.remove(tag)


def run(client, image, *arguments, **options):
    container = client.containers.run(
        image, list(arguments), read_only=True, network_mode="none", detach=True, **options
    )
    try:
        code = container.wait()["StatusCode"]
        output = container.logs().decode()
    finally:
        container.remove(force=True)
    assert code == 0, output
    return output


def python(client, image, code):
    return run(client, image, "-c", code, entrypoint="python3")


def assert_fit_to_serve(client, image):
    found = json.loads(python(client, image, INSPECT))
    assert found["uid"] == IMAGE_USER
    assert found["not_compiled"] == []
    assert {"aiohttp", "cryptography", "msgspec"} <= set(found["modules"])
    assert not {"numpy", "matplotlib", "loadtests", *inside.NOT_SERVING} & set(found["modules"])


def nameless_images(client):
    return set(client.api.images(quiet=True, filters={"dangling": True}))


@with_docker
@pytest.mark.timeout(900)  # The first build may have to make the base.
def test_the_image_serves_without_root_or_the_heavy_libraries(client, image):
    assert_fit_to_serve(client, image)


@with_docker
def test_the_image_carries_no_wheels_and_no_second_copy_of_the_code(client, image):
    steps = [step for step in client.api.history(image) if "COPY" in step["CreatedBy"]]
    assert len(steps) == 2, "one for the unpacked dependencies, and one for the code"
    assert python(client, image, "import glob; print(glob.glob('/vsmgw-*'))").strip() == "[]"


@with_docker
def test_the_image_runs_the_command(client, image):
    assert __version__ in run(client, image, "--version")
    assert "Example" in run(client, image, "gateway", "--help")


@with_docker
def test_the_image_lists_every_command_without_the_libraries_it_lacks(client, image):
    assert "concentrator" in run(client, image)


@with_docker
@pytest.mark.slow
def test_a_change_of_code_keeps_the_layers_of_the_dependencies(client, install, build_in):
    name = f"vsmgw-test:{uuid.uuid4().hex}"
    first = build_in(install)
    again = build_in(install, "--tag", name)
    assert (first["built"], again["built"]) == (True, False)
    assert client.images.get(name).id == first["id"]

    (install / "vsmgw" / "marker.py").write_text(f"print('changed', '{name}')\n")
    changed = build_in(install)
    assert changed["tag"] != first["tag"]
    assert python(client, changed["tag"], "import vsmgw.marker").split() == ["changed", name]
    old, new = (client.images.get(each["id"]) for each in (first, changed))
    assert old.labels["vsmgw.image.parent"] == new.labels["vsmgw.image.parent"]
    # The last two hold the code and its bytecode.
    assert old.attrs["RootFS"]["Layers"][:-2] == new.attrs["RootFS"]["Layers"][:-2]


@with_docker
def test_an_installed_wheel_builds_the_image_of_its_checkout(image, install):
    (install / "vsmgw" / "marker.py").unlink()
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    added_to_wheel = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["force-include"]
    for source, target in added_to_wheel.items():
        shutil.copy(ROOT / source, install / target)
    shutil.rmtree(install / "deploy")
    assert vsmgw("image", "build", cwd=install).stdout.strip() == image


@with_docker
@pytest.mark.slow
def test_docker_alone_builds_the_dockerfile(client, install):
    need_program("docker")
    base_name = base.choose_base(client, print)
    for name in ("pyproject.toml", ".dockerignore"):
        shutil.copy(ROOT / name, install)
    # With wheels at hand, the build needs no index.
    target = wheels.target_of(client, client.images.get(base_name), base_name)
    requirements = inside.serving_requirements(metadata.requires("vsmgw"))
    wheels.fetch_wheels(requirements, target, install / "deploy" / "wheels")
    tag = f"vsmgw-test:{uuid.uuid4().hex}"
    command = ["docker", "build", "-f", "deploy/Dockerfile", "-t", tag, "--no-cache"]
    before = nameless_images(client)
    try:
        subprocess.run([*command, f"--build-arg=BASE={base_name}", "."], cwd=install, check=True)
        assert_fit_to_serve(client, tag)
    finally:
        # The classic builder leaves the image of the first stage.
        for leftover in (tag, *nameless_images(client) - before):
            with suppress(APIError):
                client.images.remove(leftover)


@with_docker
@pytest.mark.slow
def test_code_that_does_not_compile_is_named(install):
    (install / "vsmgw" / "marker.py").write_text("def broken(:\n")
    last_line = vsmgw("image", "build", cwd=install, code=1).stderr.splitlines()[-1]
    assert "marker.py" in last_line
    assert "SyntaxError" in last_line


class MarkedBuild:
    """Builds on an image with a label of its own, so that its leftovers can be found."""

    def __init__(self, client, image):
        self._client = client
        self._base = client.images.get(image)
        self._label = f"test={uuid.uuid4().hex}"

    def run(self, steps):
        dockerfile = f"FROM {self._base.id}\nLABEL {self._label}\n{steps}\n"
        return builder.build(self._client, dockerfile, {}, self._base)

    def running_commands(self):
        running = self._client.api.containers(filters={"label": self._label})
        return [container["Command"] for container in running]

    def leftovers(self):
        marked = {"label": self._label}
        api = self._client.api
        return api.images(all=True, filters=marked) + api.containers(all=True, filters=marked)


@with_docker
def test_a_failed_build_says_why_and_leaves_nothing(client, image):
    marked = MarkedBuild(client, image)
    with pytest.raises(builder.BuildFailed, match=r"^it went wrong$"):
        marked.run("RUN echo it went wrong >&2; false")
    assert marked.leftovers() == []


@with_docker
@pytest.mark.slow
def test_a_build_of_two_stages_leaves_only_its_result(client, image):
    marked = MarkedBuild(client, image)
    result = marked.run(f"FROM {image}\nLABEL second={uuid.uuid4().hex}")
    client.images.remove(result.id)
    assert marked.leftovers() == []


@with_docker
@pytest.mark.slow
def test_an_interrupted_build_leaves_nothing(client, image):
    marked = MarkedBuild(client, image)

    def interrupt_the_step():
        eventually(marked.running_commands, 120)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=interrupt_the_step, daemon=True).start()
    # A test run in the background may have been started with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            marked.run("RUN sleep 600")
    finally:
        signal.signal(signal.SIGINT, before)
    assert marked.leftovers() == []


def test_files_of_a_bases_own_version_of_a_package_are_removed(tmp_path):
    new = ["aiohttp", "aiohttp/web.py"]
    for name in ("aiohttp/web.py", "aiohttp/web.so", "aiohttp/old/a.py", "other/b.py"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    inside.remove_leftovers(tmp_path, new)
    left = {str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*")}
    assert left == {*new, "other", "other/b.py"}


def test_without_an_engine_the_error_is_one_line(tmp_path):
    environment = {**os.environ, "DOCKER_HOST": f"unix://{tmp_path}/none.sock"}
    (line,) = vsmgw("image", "build", env=environment, code=1).stderr.splitlines()
    assert "no Docker engine answers" in line


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--base", "a", "--bootstrap"], "only one"), (["--tag", "No Name"], "not an image name")],
)
def test_bad_options_are_refused(options, cause):
    assert cause in vsmgw("image", "build", *options, code=2).stderr


def engine_with(*names, registry_answers):
    def get(name):
        if name not in names:
            raise ImageNotFound(name)
        return Mock()

    client = Mock()
    client.images.get = get
    client.images.pull.side_effect = None if registry_answers else APIError("no route")
    return client


@pytest.mark.parametrize(
    ("present", "registry_answers", "chosen", "bootstraps"),
    [
        ([], True, base.DEFAULT_BASE, 0),
        ([], False, base.BOOTSTRAPPED_BASE, 1),
        ([base.BOOTSTRAPPED_BASE], False, base.BOOTSTRAPPED_BASE, 0),
        ([base.BOOTSTRAPPED_BASE, base.DEFAULT_BASE], False, base.DEFAULT_BASE, 0),
    ],
)
def test_debootstrap_is_the_last_resort(monkeypatch, present, registry_answers, chosen, bootstraps):
    bootstrap = Mock()
    monkeypatch.setattr(base, "_bootstrap", bootstrap)
    client = engine_with(*present, registry_answers=registry_answers)
    assert base.choose_base(client, print) == chosen
    assert bootstrap.call_count == bootstraps


def test_without_any_base_the_error_names_both_causes(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *args, **kwargs: None)
    with pytest.raises(VsmgwError, match=r"no route.*debootstrap is not installed.*--base"):
        base.choose_base(engine_with(registry_answers=False), print)


def test_a_new_dependency_goes_into_the_image_and_an_extra_does_not():
    new = "uvloop>=0.21; sys_platform != 'win32'"
    requirements = ["rich>=13", "click>=8.2", new, "numpy>=1.26; extra == 'lab'"]
    assert inside.serving_requirements(requirements) == ["click>=8.2", new]


def test_wheels_are_for_the_platform_of_the_image():
    markers = {"platform_machine": "aarch64"}
    glibc = wheels.Target("2.31", markers).platforms()
    assert glibc[0] == "manylinux_2_31_aarch64"
    assert {"manylinux_2_17_aarch64", "manylinux2014_aarch64"} <= set(glibc)
    assert wheels.Target(None, markers).platforms()[0] == "musllinux_1_2_aarch64"


def test_what_only_the_python_of_the_image_needs_is_fetched_too(tmp_path):
    other = f"3.{sys.version_info.minor + 1}"
    with zipfile.ZipFile(tmp_path / "a-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr(
            "a-1.dist-info/METADATA",
            "Requires-Dist: always\n"
            f"Requires-Dist: shim>=2; python_version == '{other}'\n"
            "Requires-Dist: optional; extra == 'speed'\n",
        )
    target = wheels.Target("2.36", {"python_version": other})
    assert wheels.missing_requirements(tmp_path, target) == {"shim>=2"}
