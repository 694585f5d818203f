"""A site does not look well after its data was deleted under it, or after `up` was killed."""

import shutil
import signal
import subprocess
import sys
from contextlib import closing

import pytest

from tests.fleet.helpers import attempt
from tests.rig import eventually
from vsmgw.storage.errors import UnavailableError
from vsmgw.storage.sqlite import journal_tables, schema
from vsmgw.storage.sqlite.database import Database

# Dies where the services run, and the supervisor is next.
KILLED_UP = """
import signal
from vsmgw.cli import cli
from vsmgw.fleet.local import control
control.start_supervisor = lambda site: signal.raise_signal(signal.SIGKILL)
cli()
"""


def delete(path):
    path.unlink()


def replace(path):
    shutil.copy(path, path.with_name("copy")).replace(path)


def empty_data(site):
    for service in (*site.site.registry().hosts, "concentrator"):
        for path in site.site.data(service).iterdir():
            path.unlink()


@pytest.mark.parametrize("harm", [delete, replace])
def test_no_commit_succeeds_once_the_file_is_gone(tmp_path, harm):
    with closing(Database(tmp_path / "journal.db", schema.JOURNAL)) as database:
        database.write_now(journal_tables.put_meta, "id", "before")

        def harm_meanwhile(db):
            journal_tables.put_meta(db, "id", "after")
            harm(database.path)

        with pytest.raises(UnavailableError, match="deleted or replaced"):
            database.write_now(harm_meanwhile)
        with pytest.raises(UnavailableError, match="deleted or replaced"):
            database.write_now(lambda db: pytest.fail("a repeated commit must not be stored twice"))


@pytest.mark.slow
def test_idle_services_say_that_their_data_is_gone(make_site):
    site = make_site().up("--no-supervisor")
    empty_data(site)
    checked = attempt("status", site.root, "--check")
    assert checked.exit_code == 1
    assert "journal.db was deleted or replaced" in checked.output
    assert "readings.db was deleted or replaced" in checked.output


@pytest.mark.slow
def test_the_supervisor_restarts_emptied_services_and_the_alarm_comes(make_site):
    site = make_site().up().monitored()
    site.send(3)
    assert site.holds(3)
    empty_data(site)
    site.recovered(2)
    eventually(lambda: "new journal" in attempt("status", site.root).output)
    site.send(3, 6)
    assert site.holds(3, 6)


@pytest.mark.slow
def test_a_killed_up_leaves_an_alarm_until_no_supervisor_is_wanted(make_site):
    site = make_site()
    command = [sys.executable, "-c", KILLED_UP, "up", site.root, "--runtime", "process"]
    assert subprocess.run(command).returncode == -signal.SIGKILL
    checked = attempt("status", site.root, "--check")
    assert checked.exit_code == 1
    assert "nothing restarts a service" in checked.output
    site.up("--no-supervisor")
    eventually(lambda: attempt("status", site.root, "--check").exit_code == 0)
