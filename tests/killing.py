"""Runs a command in a real process, which SIGKILL ends just before one of its file operations."""

import itertools
import multiprocessing
import os
import signal
import sys

from vsmgw.cli import cli

_CHANGES = {"os.rename", "os.remove", "os.mkdir", "os.rmdir", "sqlite3.connect"}
_PROCESSES = multiprocessing.get_context("forkserver")
# Loaded once, so that each process starts in milliseconds.
_PROCESSES.set_forkserver_preload(
    [
        "tests.killing",
        "vsmgw.cli.init",
        "vsmgw.maintenance.backups",
        "vsmgw.site.backend.postgres",
        "vsmgw.site.backend.sqlite_maintenance",
        "vsmgw.fleet.orchestrators",
        "pytest",
        "tomlkit",
    ]
)


def _run(words, fatal_step):
    steps = itertools.count(1)

    def on_event(event, arguments):
        is_write = event == "open" and arguments[2] & os.O_CREAT
        if (is_write or event in _CHANGES) and next(steps) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.dont_write_bytecode = True
    sys.addaudithook(on_event)
    cli.main(words, standalone_mode=False)


def killed_at(step, *words):
    """Whether the command came as far as this step. If it did not, it has succeeded."""
    process = _PROCESSES.Process(target=_run, args=([str(word) for word in words], step))
    process.start()
    process.join()
    assert process.exitcode in (0, -signal.SIGKILL)
    return process.exitcode != 0


def each_kill(prepare, *words):
    """Calls `prepare`, kills the command one step later than before, and yields that step."""
    for step in itertools.count(1):
        prepare()
        if not killed_at(step, *words):
            assert step > 2, "the command changed no file"
            return
        yield step
