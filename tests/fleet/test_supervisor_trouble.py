"""The supervisor outlives its own errors, and commands tell the truth when it has not."""

import asyncio
import errno
import os
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.fleet.helpers import attempt, deployed
from tests.fleet.test_roll_out import supervised
from tests.gateway.helpers import run
from tests.rig import eventually
from tests.support import VSMGW, vsmgw
from vsmgw.errors import VsmgwError
from vsmgw.fleet import no_progress
from vsmgw.fleet.local import control, monitor, processes
from vsmgw.fleet.local.processes import ProcessRuntime
from vsmgw.fleet.local.runtime import no_additions
from vsmgw.site.locks import ServiceLock

NO_SPACE = OSError(errno.ENOSPC, "No space left on device")


def kill_supervisor(site):
    control.supervisor(site.site).send(signal.SIGKILL)
    eventually(lambda: control.supervisor(site.site) is None)


def serves(site, service_name="h1"):
    return ServiceLock(site.site, service_name).is_held()


class FailingRuntime(ProcessRuntime):
    """Raises each of `errors` in place of a start."""

    def __init__(self, site, errors):
        super().__init__(site, no_additions)
        self.errors = errors

    def start(self, identity, *, fresh=False, image=None):
        if self.errors:
            raise self.errors.pop()
        return super().start(identity)


async def test_errors_in_a_restart_use_up_no_step_and_the_host_comes_back(make_site, monkeypatch):
    monkeypatch.setattr(monitor, "_AFTER_ERROR_S", 0.01)
    site = await asyncio.to_thread(make_site().up, "--no-supervisor")
    # More than the crashes after which the supervisor gives up.
    runtime = FailingRuntime(site.site, [NO_SPACE] * 20 + [RuntimeError("can't start new thread")])
    async with supervised(site.site, runtime) as supervisor:
        outages = supervisor.monitors["h1"].outages
        await asyncio.to_thread(eventually, lambda: outages.is_up)
        runtime.find("h1").send(signal.SIGKILL)
        await asyncio.to_thread(eventually, site.actions)
        await asyncio.to_thread(site.recovered, 1)
        assert not runtime.errors and site.actions() == ["restart"]
        assert not supervisor.state().alarms and not supervisor.state().problems


async def test_an_order_is_answered_while_the_service_cannot_be_started(make_site):
    site = make_site().site
    async with supervised(site, FailingRuntime(site, [NO_SPACE] * 1000)) as supervisor:
        with pytest.raises(VsmgwError, match="No space"):
            async with asyncio.timeout(20):
                await supervisor.roll_out(control.Request(["h1"], "cold"), no_progress)
        assert "No space" in supervisor.state().problems[0]


def test_a_process_whose_pid_file_cannot_be_written_is_ended(make_site, monkeypatch):
    site = make_site().site
    children = []
    popen = subprocess.Popen

    def noted(*args, **options):
        children.append(popen(*args, **options))
        return children[-1]

    monkeypatch.setattr(subprocess, "Popen", noted)
    pid_file = site.root / "h1.pid"
    pid_file.mkdir()
    with pytest.raises(IsADirectoryError):
        processes.spawn(pid_file, site.root / "h1.log", ["gateway", str(site.root)], {})
    status = children[0].poll()
    children[0].kill()
    assert status == -signal.SIGKILL


@contextmanager
def small_disk(folder):
    command = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", folder]
    folder.mkdir()
    if os.geteuid() or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("this user cannot mount a tmpfs")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder):
    with pytest.raises(OSError, match="No space"):
        (folder / "filler").write_bytes(bytes(2 << 20))


@pytest.mark.slow
def test_the_supervisor_outlives_a_full_disk_and_down_works_on_one(tmp_path):
    with deployed(tmp_path / "site") as site, small_disk(site.site.run):
        try:
            site.up().monitored()
            supervisor = control.supervisor(site.site)
            fill(site.site.run)
            site.signal("h1", signal.SIGKILL)
            eventually(lambda: "cannot supervise" in run("logs", site.root, "supervisor"))
            assert supervisor.alive() and not serves(site)
            assert attempt("status", site.root, "--check").exit_code == 1

            (site.site.run / "filler").unlink()
            site.recovered(1)
            site.send(5)
            fill(site.site.run)
        finally:
            run("down", site.root)
        assert not supervisor.alive() and not serves(site)


@pytest.mark.slow
def test_a_failure_log_that_cannot_be_written_is_an_alarm_until_it_is(make_site):
    site = make_site().up().monitored()
    log = site.site.failure_log
    log.unlink()
    log.mkdir()
    site.signal("h1", signal.SIGKILL)
    (alarm,) = eventually(lambda: site.status().get("alarms"))
    assert "the failure log cannot be written" in alarm
    log.rmdir()
    site.recovered(1)
    eventually(lambda: not site.status()["alarms"])


def test_a_request_that_cannot_be_read_is_answered(make_site):
    site = make_site().site
    site.run.mkdir(exist_ok=True)
    (site.run / "1.request").write_bytes(bytes(20))
    (site.run / "1.answer").touch()
    assert control.take_request(site) is None
    assert (site.run / "1.answer").read_text().startswith("failed ")


def test_an_answer_that_cannot_be_written_does_not_leave_its_command_waiting(tmp_path):
    answer_file = tmp_path / "1.answer"
    answer_file.symlink_to("/dev/full")
    if not answer_file.exists():
        pytest.skip("this system has no /dev/full")
    control.tell(answer_file, "note", "h1 is renewed")
    assert answer_file.exists()
    control.tell(answer_file, "done")
    assert not answer_file.exists()


def test_a_dead_supervisor_is_an_alarm_unless_none_is_wanted(make_site):
    site = make_site().up()
    kill_supervisor(site)
    checked = attempt("status", site.root, "--check")
    assert checked.exit_code == 1 and "ALARM site: the supervisor has ended" in checked.output
    site.up("--no-supervisor")
    eventually(lambda: attempt("status", site.root, "--check").exit_code == 0)


needs_proc = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="it needs /proc")


@needs_proc
@pytest.mark.slow
def test_a_suspended_supervisor_is_an_alarm(make_site):
    site = make_site().up()
    control.supervisor(site.site).send(signal.SIGSTOP)
    (alarm,) = eventually(lambda: site.status()["alarms"])
    assert "the supervisor is suspended" in alarm


@needs_proc
def test_an_orphan_is_adopted_by_up_and_ended_by_down(make_site):
    site = make_site().up("--no-supervisor")
    pid = site.pid("h1")
    # This is what a supervisor leaves that dies between a start and the writing of its pid.
    pid_file = site.site.run / "pids" / "h1.pid"
    pid_file.rename(pid_file.with_suffix(".new")).write_bytes(b"")
    assert site.up("--no-supervisor").pid("h1") == pid
    run("down", site.root)
    assert not serves(site)


@needs_proc
@pytest.mark.slow
def test_down_ends_a_site_whose_run_folder_was_deleted(make_site):
    site = make_site().up()
    supervisor = control.supervisor(site.site)
    shutil.rmtree(site.site.run)
    eventually(lambda: not supervisor.alive())
    run("down", site.root)
    assert not serves(site) and not serves(site, "concentrator")


@pytest.mark.parametrize("content", ["a pid that is used again", "NULs"])
def test_down_signals_nothing_for_a_stale_pid_file(make_site, content):
    site = make_site()
    pids = site.site.run / "pids"
    pids.mkdir(parents=True)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger:
        for pid_file in (pids / "h1.pid", site.site.supervisor_pid_file):
            pid_file.write_bytes(bytes(5) if content == "NULs" else b"%d" % stranger.pid)
        run("down", site.root)
        assert stranger.poll() is None


@pytest.mark.slow
def test_down_does_not_say_down_while_a_service_that_was_started_by_hand_runs(make_site):
    site = make_site()
    with subprocess.Popen([*VSMGW, "gateway", site.root], stderr=subprocess.DEVNULL) as host:
        try:
            eventually(lambda: site.service("h1")["state"] == "ready")
            done = vsmgw("down", site.root, code=1)
            assert "not down" in done.stderr and "h1" in done.stderr and not done.stdout
            assert host.poll() is None
        finally:
            host.terminate()
