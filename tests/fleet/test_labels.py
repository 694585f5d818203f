"""Each record of the failure log names the build that ran, and the user's label."""

import shutil
import signal
from pathlib import Path
from random import Random

import pytest

import vsmgw
from tests.compat.versions import Version
from tests.fleet.helpers import attempt, derive_image
from tests.fleet.test_clock_steps import machine  # noqa: F401
from tests.gateway.helpers import run
from tests.rig import eventually
from vsmgw import __version__, failurelog
from vsmgw.errors import InputError
from vsmgw.failurelog import Action, Exposure
from vsmgw.fleet import labels
from vsmgw.service import logs
from vsmgw.service.build import running_build, source_digest
from vsmgw.service.ops import Status

OLD = Status(version="0.1.0")
NEW = Status(version="0.2.0", build="abc")


def test_no_name_makes_two_builds_share_a_label():
    builds = [("0.1.0", None), ("0.2.0", "abc"), ("0.2.0", "def")]
    assert [labels.label(None, *each) for each in builds] == ["0.1.0", "0.2.0+abc", "0.2.0+def"]
    assert [labels.label("x", *each) for each in builds] == ["x+0.1.0", "x+abc", "x+def"]


@pytest.mark.parametrize("name", ["a+b", "a b", "a\n", "-a", "<b>", "\x1b[2J", "ä", "a" * 41, ""])
def test_a_bad_name_is_refused(name):
    with pytest.raises(InputError, match="a label has 1 to 40"):
        labels.check_name(name)


def test_a_label_file_gives_a_valid_name_or_none(make_site):
    site = make_site(1).site
    rng = Random(1)
    pieces = [b"a", b"1.", b"+", b"\n", b" ", b"\xff", b"\0", b"b" * 30]
    names = set()
    for _ in range(200):
        content = b"".join(rng.choices(pieces, k=rng.randint(0, 3)))
        site.label_file.write_bytes(content)
        name = labels.read_name(site)
        assert name is None or name.encode() == content.strip()
        names.add(name and labels.check_name(name))
    assert {None, "a", "1."} <= names
    with pytest.raises(InputError, match="a label has"):
        attempt("up", site.root, "--label", "a+b")


@pytest.mark.parametrize("spoil", [Path.mkdir, lambda path: path.write_text("rack 4, left")])
def test_a_bad_label_file_is_logged_and_passed_over(make_site, caplog, monkeypatch, spoil):
    monkeypatch.setattr(logs, "_windows", {})
    site = make_site(1).site
    spoil(site.label_file)
    labels.save_name(site, None)
    assert labels.read_name(site) is None
    assert "going on without a label" in caplog.text


def up_time_by_label(path):
    seconds = {}
    for record in failurelog.read(path):
        if isinstance(record, Exposure):
            length_s = (record.end - record.start).total_seconds()
            seconds[record.version] = seconds.get(record.version, 0) + length_s
    return seconds


def test_up_time_is_split_where_the_old_build_was_last_seen(machine):  # noqa: F811
    tracker = machine.supervise()
    tracker.note_build(OLD)
    machine.serve(tracker, 20)
    tracker.note_build(OLD)
    machine.serve(tracker, 1)
    tracker.note_build(NEW)
    machine.serve(tracker, 4)
    tracker.pause()
    assert up_time_by_label(machine.path) == {"0.1.0": 20, "0.2.0+abc": 5}


def test_an_outage_is_of_the_build_that_last_answered(machine):  # noqa: F811
    tracker = machine.supervise()
    tracker.note_build(OLD)
    machine.serve(tracker, 3)
    tracker.pause()
    tracker = machine.supervise()
    tracker.down("unavailable", tracker.now(), 1, "it hangs")
    machine.wait(2)
    machine.serve(tracker, 1)
    tracker.note_build(NEW)
    tracker.pause()
    [failure] = [each for each in failurelog.read(machine.path) if type(each) is failurelog.Failure]
    assert failure.version == "0.1.0"
    assert up_time_by_label(machine.path) == {"0.1.0": 3, "0.2.0+abc": 1}


def test_a_service_that_never_answered_is_not_taken_for_the_supervisors_build(machine):  # noqa: F811
    tracker = machine.supervise()
    tracker.down("unavailable", tracker.now(), 1, "gone")
    assert tracker.failure.version == "unknown"


def labels_of(site, host):
    return list(dict.fromkeys(each.version for each in site.records(Exposure) if each.host == host))


@pytest.mark.slow
def test_the_label_follows_the_code_that_runs_and_not_the_disk(make_site, tmp_path):
    package = tmp_path / "checkout" / "vsmgw"
    shutil.copytree(Path(vsmgw.__file__).parent, package)
    checkout = Version(package.parent)
    site = make_site(1)
    checkout.run("up", site.root, "--runtime", "process", "--label", "tuned")
    first = f"tuned+{source_digest(str(package))}"
    (package / "pulled.py").touch()
    second = f"tuned+{source_digest(str(package))}"
    site.monitored().signal("h1", signal.SIGKILL)
    [failure] = site.recovered(1)
    (package / "pulled.py").unlink()
    eventually(lambda: len(labels_of(site, "h1")) == 2)
    run("rejuvenate", site.root, "h1", "--strategy", "warm")
    run("down", site.root)
    assert failure.version == first
    assert labels_of(site, "h1") == [first, second]
    assert labels_of(site, "concentrator") == [first]
    assert [action.version for action in site.records(Action)] == [second, first]


@pytest.mark.slow
def test_a_site_keeps_its_label_until_it_gets_another(make_site):
    site = make_site(1).up("--label", "a")
    site.monitored()
    run("down", site.root)
    assert labels.read_name(site.up().site) == "a"
    run("supervise", site.root, "--detach", "--label", "")
    eventually(lambda: len(labels_of(site, "h1")) == 2)
    assert labels_of(site, "h1") == [f"a+{running_build()}", f"{__version__}+{running_build()}"]
    assert site.service("h1")["version"] == __version__


@pytest.mark.slow
@pytest.mark.xdist_group("docker")
def test_an_image_is_its_checkouts_build_and_a_roll_out_changes_the_label(make_site, client, image):
    patched = derive_image(client, image, "USER 0\nRUN touch /opt/vsmgw/patch.py\nUSER 10001")
    site = make_site(1)
    try:
        site.up("--image", image, runtime="docker").monitored()
        run("rejuvenate", site.root, "--image", patched)
        eventually(lambda: len(labels_of(site, "h1")) == 2)
    finally:
        run("down", site.root)
        client.images.remove(patched)
    own, other = labels_of(site, "h1")
    assert own == f"{__version__}+{running_build()}"
    [renewal] = [action for action in site.records(Action) if action.host == "h1"]
    for each in site.records(Exposure):
        if each.host == "h1":
            assert each.version == (own if each.end <= renewal.start else other)
