"""Makes a release's archive, snapshot and samples: python -m tests.compat.hold VERSION COMMIT"""

import lzma
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import tomlkit

from loadtests.testbed.postgres import Postgres
from tests.compat import surface
from tests.compat.versions import RELEASES_FOLDER, unpack
from tests.support import ROOT

_ARCHIVED = (
    "vsmgw",
    "meter_emulator",
    "loadtests",
    "pyproject.toml",
    "docs/openapi.yaml",
    "deploy/Dockerfile",
    "deploy/compose.yaml",
    "deploy/stack.yaml",
)
# Short, but with every type of record in its failure log.
_SCENARIO = """
duration_s = 0
site = {hosts = 2, gateways = 2}
load = {rate = 20}
growth = {lambda0 = 1.0, theta = 0.15, up_time_s = 30}
"""
# A benchmark's own figures would describe the machine that it ran on.
_WRITE_RESULTS = """
from loadtests.bench.results import Results
from vsmgw import __version__
results = Results("throughput", "process", __version__, 1, "2026-01-14", {}, {"duration_s": 20})
for acks in (1000.0, 1100.0, 1050.0):
    results.add("100 x 20", acks=acks, ack_p99=acks / 100)
print(results.as_json().decode(), end="")
"""


def write_samples(release, samples, folder):
    samples.mkdir(exist_ok=True)
    scenario = folder / "scenario.toml"
    scenario.write_text(_SCENARIO)
    release.run("campaign", scenario, "--runtime", "process", "--out", folder / "campaign")
    shutil.copy(folder / "campaign" / "failures.jsonl", samples)
    (samples / "results.json").write_text(release.python("-c", _WRITE_RESULTS))


def released_surface(number, release, server, folder):
    found, structs = surface.collect(release, release, folder)
    locations = tomllib.loads((RELEASES_FOLDER / number / "structs.toml").read_text())
    found |= {f"keys of {subject}": structs[location] for subject, location in locations.items()}
    return found | surface.collect_postgres(release, server, folder)


def _as_toml(number, found):
    document = tomlkit.document()
    document.add(tomlkit.comment(f"The surface of release {number}, as hold.py found it."))
    document.add(tomlkit.comment("Never edit it: a name that is here has to keep working."))
    for subject, names in found.items():
        array = tomlkit.item(list(names))
        document[subject] = array.multiline(len(subject) + len(array.as_string()) > 95)
    return tomlkit.dumps(document)


def main(number, commit):
    kept = RELEASES_FOLDER / number
    archive = subprocess.check_output(["git", "archive", commit, *_ARCHIVED], cwd=ROOT)
    (kept / "source.tar.xz").write_bytes(lzma.compress(archive, preset=9))
    with tempfile.TemporaryDirectory() as name, Postgres() as server:
        folder = Path(name)
        release = unpack(number, folder / "release")
        if release.number() != number:
            sys.exit(f"{commit} is version {release.number()}, not {number}")
        found = released_surface(number, release, server, folder)
        write_samples(release, kept / "samples", folder)
    (kept / "surface.toml").write_text(_as_toml(number, found))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
