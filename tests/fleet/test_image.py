import json
import os
import shutil
import sys
import uuid
import zipfile
from contextlib import suppress
from importlib import metadata
from unittest.mock import Mock

import docker
import pytest
from docker.errors import APIError, DockerException, ImageNotFound

from tests.support import ROOT, need, vsmgw
from vsmgw.errors import VsmgwError
from vsmgw.fleet.image import base, build, engine, ensure_image, inside, wheels

with_docker = pytest.mark.xdist_group("docker")

INSPECT = """
import importlib, importlib.util, json, os, pathlib, pkgutil, vsmgw
serving = ("vsmgw.gateway", "vsmgw.concentrator", "vsmgw.cli.gateway", "vsmgw.cli.concentrator")
for module in pkgutil.walk_packages(vsmgw.__path__, "vsmgw.", onerror=lambda name: None):
    if module.name in serving or module.name.rpartition(".")[0] in serving:
        importlib.import_module(module.name)
sources = [json.__file__, importlib.import_module("aiohttp").__file__]
sources += pathlib.Path(vsmgw.__file__).parent.rglob("*.py")
print(json.dumps({
    "uid": os.getuid(),
    "modules": [module.name for module in pkgutil.iter_modules()],
    "not_compiled": [
        str(path) for path in sources if not os.path.exists(importlib.util.cache_from_source(path))
    ],
}))
"""


@pytest.fixture(scope="module")
def client():
    try:
        client = docker.from_env(timeout=600)
    except DockerException:
        client = None
    need(client, "no Docker engine answers")
    yield client
    client.close()


@pytest.fixture(scope="module")
def image(client):
    return ensure_image(client, print)


@pytest.fixture
def install(image, tmp_path):
    """A copy of the package, which `vsmgw` runs from when started in this folder."""
    package = shutil.copytree(
        ROOT / "vsmgw", tmp_path / "vsmgw", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "marker.py").write_text(f"print('{uuid.uuid4().hex}')\n")
    return tmp_path


@pytest.fixture
def build_in(client, image):
    """Builds the code in a folder, and removes those images afterwards."""
    latest, tags = engine.find(client, build.LATEST), []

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
        code, output = container.wait()["StatusCode"], container.logs().decode()
    finally:
        container.remove(force=True)
    assert code == 0, output
    return output


def python(client, image, code):
    return run(client, image, "-c", code, entrypoint="python3")


@with_docker
@pytest.mark.timeout(900)  # The first build may have to make the base.
def test_the_image_serves_without_root_or_the_heavy_libraries(client, image):
    found = json.loads(python(client, image, INSPECT))
    assert found["uid"] == 10001
    assert found["not_compiled"] == []
    assert {"aiohttp", "cryptography", "msgspec"} <= set(found["modules"])
    assert not {"numpy", "matplotlib", "loadtests", *inside.NOT_SERVING} & set(found["modules"])


@with_docker
def test_the_image_runs_the_command(client, image):
    assert metadata.version("vsmgw") in run(client, image, "--version")
    assert "Example" in run(client, image, "gateway", "--help")


@with_docker
def test_the_image_lists_every_command_without_the_libraries_it_lacks(client, image):
    assert "concentrator" in run(client, image)


@with_docker
def test_a_change_of_code_replaces_the_last_layer_alone(client, install, build_in):
    name = f"vsmgw-test:{uuid.uuid4().hex}"
    first = build_in(install)
    again = build_in(install, "--tag", name)
    assert (first["built"], again["built"]) == (True, False)
    assert client.images.get(name).id == first["id"]

    (install / "vsmgw" / "marker.py").write_text(f"print('changed', '{name}')\n")
    changed = build_in(install)
    assert changed["tag"] != first["tag"]
    assert python(client, changed["tag"], "import vsmgw.marker").split() == ["changed", name]
    old, new = (
        client.images.get(each["id"]).attrs["RootFS"]["Layers"] for each in (first, changed)
    )
    assert old[:-1] == new[:-1]


@with_docker
def test_code_that_does_not_compile_is_named(install):
    (install / "vsmgw" / "marker.py").write_text("def broken(:\n")
    last_line = vsmgw("image", "build", cwd=install, code=1).stderr.splitlines()[-1]
    assert "marker.py" in last_line
    assert "SyntaxError" in last_line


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
    monkeypatch.setattr(base, "_bootstrap", bootstrap := Mock())
    client = engine_with(*present, registry_answers=registry_answers)
    assert base.choose_base(client, None, False, print) == chosen
    assert bootstrap.call_count == bootstraps


def test_without_any_base_the_error_names_both_causes(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *args, **kwargs: None)
    with pytest.raises(VsmgwError, match=r"no route.*debootstrap is not installed.*--base"):
        base.choose_base(engine_with(registry_answers=False), None, False, print)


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


def test_the_dockerfile_ends_with_the_same_settings():
    lines = (ROOT / "deploy" / "Dockerfile").read_text().splitlines()
    assert tuple(lines[-len(build.SETTINGS) :]) == build.SETTINGS
