"""`vsmgw meter key`, and what becomes of a key's file."""

import json
import os
import pty
import select
import shutil
import subprocess

import pytest

from tests.cli.test_cut_off import resetter
from tests.gateway.helpers import run
from tests.killing import each_kill
from tests.meter_keys import AES, AUTH, METER, OTHER, files_with, invoke, keys, set_key, shows
from tests.support import VSMGW
from vsmgw.cli import main
from vsmgw.errors import InputError
from vsmgw.formats.format import MeterKeys
from vsmgw.maintenance.resharding import reshard_by_count
from vsmgw.site import Site
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site


@pytest.fixture
def site(tmp_path):
    return create_site(tmp_path / "site", 2)


@pytest.fixture
def key_file(tmp_path):
    def write(key):
        path = tmp_path / f"key-{key[0]}.txt"
        path.write_text(key.hex() + "\n")
        return path

    return write


def key(site, *options, **inputs):
    return invoke("meter", "key", site.root, METER, *options, **inputs)


def number(site):
    return site.registry().meters[METER].key_number


def problems(site):
    result = invoke("check", site.root, "--json")
    found = [problem for each in json.loads(result.stdout) for problem in each["problems"]]
    assert result.exit_code == (1 if found else 0)
    return found


def test_a_key_is_in_one_private_file_and_in_no_output(site, key_file):
    result = key(site, "--file", key_file(AES), "--auth-file", "-", "--json", stdin=AUTH.hex())
    assert json.loads(result.stdout) == {"id": METER, "has_key": True, "has_auth_key": True}
    assert keys(site) == MeterKeys(AES, AUTH)
    (name,) = files_with(site.root, AES)
    assert files_with(site.root, AUTH) == [name] == ["hosts/h1/keys/m-00001.1.meter-key"]
    assert (site.root / name).stat().st_mode & 0o777 == 0o600
    listed = run("meter", "list", site.root, "--json")
    assert [meter["has_key"] for meter in json.loads(listed)] == [True, False]
    assert not shows((result.output + listed).encode(), AES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_may_come_from_windows(site, tmp_path, encoding):
    (tmp_path / "key").write_bytes(f"{AES.hex(' ').upper()}\r\n".encode(encoding))
    key(site, "--file", tmp_path / "key")
    assert keys(site) == MeterKeys(AES)


def test_a_stale_variable_neither_wins_over_a_file_nor_joins_it(site, key_file):
    stale = {"VSMGW_AES_KEY": OTHER.hex(), "VSMGW_AUTH_KEY": "not even a key"}
    result = key(site, "--file", key_file(AES), **stale)
    assert keys(site) == MeterKeys(AES)
    assert "VSMGW_AES_KEY is ignored" in result.stderr
    assert "VSMGW_AUTH_KEY is ignored" in result.stderr
    key(site, "--auth-file", key_file(AUTH), **stale)
    assert keys(site) == MeterKeys(AES, AUTH)


def test_the_key_that_is_not_given_stays(site):
    with pytest.raises(InputError, match="no AES key yet"):
        key(site, VSMGW_AUTH_KEY=AUTH.hex())
    set_key(site, AES, AUTH)
    assert "Its authentication key stays." in set_key(site, OTHER).stdout
    assert keys(site) == MeterKeys(OTHER, AUTH)
    assert "Its AES key stays." in key(site, stdin=f"\n{AES.hex()}\n").stdout
    assert keys(site) == MeterKeys(OTHER, AES)


def test_the_number_rises_with_each_change_and_only_then(site):
    numbers = []
    for change in (AES, AES, OTHER, None, None, OTHER):
        if change:
            set_key(site, change)
        else:
            key(site, "--remove")
            assert keys(site) is None
            assert files_with(site.root, OTHER) == []
        numbers.append(number(site))
    assert numbers == [1, 1, 2, 3, 3, 4]
    assert files_with(site.root, AES) == []


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("SITE m-00001 KEY", "never an argument"),
        ("SITE m-00001 8f 3a 61", "never an argument"),
        ("SITE KEY", "no meter with that ID"),
        ("KEY m-00001", "not a folder"),
        ("KEY", "Missing argument"),
        ("SITE m-00001 --file KEY", "takes the name of a file"),
        ("SITE m-00001 --auth-file=KEY", "takes the name of a file"),
        ("SITE m-00001 --aes-key KEY", "No such option"),
        ("SITE m-00001 --key=KEY", "No such option"),
        ("SITE m-00001 -kKEY", "No such option"),
        ("SITE m-00001 --remove=KEY", "does not take a value"),
        ("SITE m-00001 --file SHORT", "this one has 31"),
        ("SITE m-00001 --file /dev/zero", "a long text"),
        ("SITE m-00001 --file /dev/null", "empty"),
        ("SITE m-00001 --file - --auth-file -", "only one"),
        ("SITE m-00001 --remove --file SHORT", "takes no file"),
    ],
)
def test_an_error_names_its_cause_and_never_the_key(site, monkeypatch, capsys, line, cause):
    short = site.root.with_name("short")
    short.write_text(AES.hex()[:-1])
    line = line.replace("KEY", AES.hex())
    places = {"SITE": str(site.root), "SHORT": str(short)}
    words = [places.get(word, word) for word in line.split()]
    monkeypatch.setattr("sys.argv", ["vsmgw", "meter", "key", *words])
    with pytest.raises(SystemExit, match="2"):
        main()
    (error,) = capsys.readouterr().err.splitlines()
    assert cause in error
    assert "8f3a" not in error.replace(" ", "")
    assert keys(site) is None


def test_no_input_is_no_key(site):
    with pytest.raises(InputError, match="no key was given"):
        key(site, stdin="")


def test_the_prompt_hides_what_is_typed(site):
    master, terminal = pty.openpty()
    env = {name: value for name, value in os.environ.items() if not name.endswith("_KEY")}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    command = [*VSMGW, "meter", "key", str(site.root), METER]
    screen = b""
    steps = [(b"(hidden): ", AES.hex()), (b"skip): ", AUTH.hex()), (b"Set the auth", "")]
    with subprocess.Popen(command, env=env, start_new_session=True, **streams) as process:
        try:
            for prompt, answer in steps:
                while prompt not in screen:
                    assert select.select([master], [], [], 30)[0], screen
                    screen += os.read(master, 1024)
                os.write(master, f"{answer}\n".encode())
            assert process.wait(30) == 0
        finally:
            process.kill()
            os.close(master)
            os.close(terminal)
    assert keys(site) == MeterKeys(AES, AUTH)
    assert not shows(screen, AES)
    assert not shows(screen, AUTH)


@pytest.mark.parametrize("words", [("meter", METER), ("gateways", "gw-00001")])
def test_revoking_deletes_the_key(site, words):
    set_key(site)
    set_key(site, OTHER, meter="m-00002")
    run(words[0], "revoke", site.root, words[1])
    assert files_with(site.root, AES) == []
    assert keys(site, "m-00002") == MeterKeys(OTHER)
    with pytest.raises(InputError, match="revoked"):
        set_key(site)


def test_a_key_follows_resharding_a_migration_and_a_backup(site, tmp_path):
    set_key(site, AES, AUTH, meter="m-00002")
    reshard_by_count(site, 2)
    assert files_with(site.root, AES) == ["hosts/h2/keys/m-00002.1.meter-key"]
    with provision(site) as provisioner:
        provisioner.replace_host("h2", "h2-2")
    assert files_with(site.root, AES) == ["hosts/h2-2/keys/m-00002.1.meter-key"]
    run("backup", site.root, tmp_path / "backup")
    shutil.rmtree(site.root)
    run("restore", tmp_path / "backup", site.root)
    assert keys(Site(site.root), "m-00002") == MeterKeys(AES, AUTH)
    assert site.meter_key("h2-2", "m-00002", 1).stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "is missing"),
        (b"", "is damaged"),
        (b"\xff" * 40, "is damaged"),
        (b'{"version": 1, "aes_key": "%sz"}' % AES.hex().encode(), "is damaged"),
        (b'{"version": 2}', "upgrade vsmgw"),
    ],
)
def test_check_names_a_bad_file_which_stops_no_move(site, content, cause):
    set_key(site, meter="m-00002")
    assert problems(site) == []
    path = site.meter_key("h1", "m-00002", 1)
    if content is None:
        path.unlink()
    else:
        path.write_bytes(content)
    reshard_by_count(site, 2)
    (problem,) = problems(site)
    assert "hosts/h2/keys/m-00002.1.meter-key" in problem
    assert cause in problem
    assert not shows(problem.encode(), AES)
    assert "set that again" in set_key(site, meter="m-00002").stderr
    assert problems(site) == []


def test_a_bad_key_is_no_reason_to_salvage_a_journal(site):
    set_key(site)
    site.meter_key("h1", METER, 1).unlink()
    result = invoke("check", site.root, "--salvage")
    assert result.exit_code == 1
    assert result.stdout.startswith("h1: damaged, 0 readings intact\n  the key of m-00001")


@pytest.mark.slow
@pytest.mark.parametrize("on_postgres", [False, True])
def test_a_killed_change_leaves_the_old_key_or_the_new(request, tmp_path, key_file, on_postgres):
    settings = {"store": {"url": request.getfixturevalue("postgres").url}} if on_postgres else {}
    site = create_site(tmp_path / "site", settings=settings)
    seen = set()
    words = ("meter", "key", site.root, METER, "--file", key_file(OTHER))
    for _ in each_kill(lambda: set_key(site, AES, AUTH), *words):
        seen.add(keys(site))
        assert all("is not in use" in problem for problem in problems(site))
        key(site, "--remove")
        assert files_with(site.root, AUTH) == []
    assert seen == {MeterKeys(AES, AUTH), MeterKeys(OTHER, AUTH)}


@pytest.mark.slow
def test_the_next_change_deletes_what_a_killed_revocation_left(site):
    set_key(site)
    for _ in each_kill(resetter(site.root), "meter", "revoke", site.root, METER):
        run("gateways", "add", site.root)
        is_revoked = site.registry().meters[METER].cert.revoked
        assert keys(site) == (None if is_revoked else MeterKeys(AES))
        assert len(files_with(site.root, AES)) == (0 if is_revoked else 1)
