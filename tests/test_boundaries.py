"""The rules on who may import whom. pyproject.toml has most of them, for import-linter."""

import ast
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.support import ROOT

PACKAGES = ("vsmgw", "meter_emulator", "loadtests")
# For each contract: a module, and an import in it that breaks the contract.
PLANTED_IMPORTS = {
    "The harness builds on": ("vsmgw/errors.py", "loadtests.ports"),
    "The product's packages import downwards": ("vsmgw/gateway/host.py", "vsmgw.balancer.pool"),
    "The planner's": ("vsmgw/planning/service/model/steady.py", "vsmgw.planning.service.report"),
    "No package has an import cycle": ("vsmgw/mqtt/packets.py", "vsmgw.mqtt.session"),
    "A serving process stays light": ("vsmgw/gateway/wan.py", "numpy"),
    "Only the backends": ("vsmgw/concentrator/server.py", "vsmgw.storage.postgres.journal"),
    "Neither store knows": ("vsmgw/storage/sqlite/outbox.py", "vsmgw.storage.postgres.outbox"),
    "Only the fleet and the Swarm testbed": ("vsmgw/cli/up.py", "vsmgw.fleet.swarm.plan"),
    "Only the registry knows a meter format": ("vsmgw/cli/decode.py", "vsmgw.formats.sml"),
    "Only the registry knows a testbed": ("loadtests/cli/demo.py", "loadtests.testbed.swarm"),
}


def sources(root):
    for package in PACKAGES:
        yield from sorted((root / package).rglob("*.py"))


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def private_imports(root):
    """Imports of a `_private` module or name from outside the package or module that has it."""
    found = []
    for path in sources(root):
        importer = ".".join(path.relative_to(root).parts)
        for name in imported_names(path):
            private = re.match(r"(.+?)\._[a-zA-Z]", name)
            is_ours = name.partition(".")[0] in PACKAGES
            if private and is_ours and not importer.startswith(f"{private[1]}."):
                found.append(name)
    return found


def test_nothing_private_is_imported_from_another_package():
    assert private_imports(ROOT) == []


def test_a_planted_private_import_is_found(tmp_path):
    for package in ("vsmgw/cli", "loadtests"):
        (tmp_path / package).mkdir(parents=True)
    (tmp_path / "vsmgw/cli/up.py").write_text("from vsmgw.cli._shared import inside")
    (tmp_path / "loadtests/demo.py").write_text("from vsmgw.cli._shared import outside")
    assert private_imports(tmp_path) == ["vsmgw.cli._shared.outside"]


def test_each_contract_catches_a_planted_import(tmp_path):
    for package in PACKAGES:
        shutil.copytree(ROOT / package, tmp_path / package)
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    for module, imported in PLANTED_IMPORTS.values():
        path = tmp_path / module
        path.write_text(f"{path.read_text()}\nimport {imported}\n")

    linter = Path(sys.executable).with_name("lint-imports")
    result = subprocess.run([linter, "--no-cache"], cwd=tmp_path, capture_output=True, text=True)

    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    names = [contract["name"] for contract in settings["tool"]["importlinter"]["contracts"]]
    report = " ".join(result.stdout.split())
    assert len(names) == len(PLANTED_IMPORTS)
    assert [name for name in names if f"{name} BROKEN" not in report] == []
