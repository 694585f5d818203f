"""The three files that every campaign leaves in its output folder."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from loadtests.testbed.infrastructure import Placement
from vsmgw import failurelog, files
from vsmgw.errors import InputError
from vsmgw.report import Page

RESULTS_VERSION = 1
LOG_NAME = "failures.jsonl"
RESULTS_NAME = "results.json"
REPORT_NAME = "report.html"


def check_earlier_log(out: Path, *, is_soak: bool) -> None:
    """A soak test needs a log that it can read. A fault run must not replace real evidence."""
    if not (out / LOG_NAME).exists():
        return
    if is_soak:
        failurelog.read(out / LOG_NAME)
        return
    with suppress(OSError, ValueError, AttributeError):
        if json.loads((out / RESULTS_NAME).read_bytes()).get("injected"):
            return
    raise InputError(f"{out} has a failure log that is not a fault run's: choose another --out")


def head(placement: Placement, *, injected: bool) -> dict[str, Any]:
    """The first keys of results.json."""
    return {
        "version": RESULTS_VERSION,
        "runtime": placement.runtime,
        "store": "postgresql" if placement.uses_postgres else "sqlite",
        "nodes": placement.nodes,
        "injected": injected,
    }


def write(out: Path, page: Page, results: Mapping[str, Any], log: Path) -> None:
    """`log` replaces the one in `out`, unless it is that one."""
    page.write(out / REPORT_NAME)
    files.replace(out / RESULTS_NAME, json.dumps(results, indent=2).encode() + b"\n")
    if log != out / LOG_NAME:
        files.replace(out / LOG_NAME, log.read_bytes())
