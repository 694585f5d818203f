"""What `vsmgw erase` takes, what it leaves, and what `verify` and `check` still catch."""

import json
import os
import pty
import sqlite3
import subprocess
from contextlib import closing

import pytest

from tests.erasure.households import (
    METER,
    OTHER,
    OTHER_METER,
    OWN,
    TIME,
    TIME_US,
    body,
    quarter,
)
from tests.support import VSMGW
from vsmgw.errors import VsmgwError
from vsmgw.maintenance.erasure import erasing, review
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import SECOND_US
from vsmgw.metering.times import format_time, now_us
from vsmgw.site import CONCENTRATOR
from vsmgw.site.provisioning import provision
from vsmgw.storage.erasure import records
from vsmgw.storage.journal import Commit
from vsmgw.storage.records import Change
from vsmgw.storage.sqlite import erasure as sqlite_erasure

OPENING_US = TIME_US - 3 * SECOND_US
KEPT = [OPENING_US, quarter(1), quarter(2), quarter(3)]
ALL = [quarter(-4), quarter(-3), quarter(-2), quarter(-1), *KEPT]
ONE_READING = "meter = (SELECT id FROM meters WHERE name = $1) AND time_us = $2"


@pytest.mark.parametrize("store_settings", ["sqlite", "postgres"], indirect=True)
def test_it_takes_one_households_past_from_every_table_and_nothing_else(homes):
    output = homes.erase()
    assert (
        "  h1: parked readings: 1, readings: 4, quarter-hour values: 4, meters' states: 1, "
        "results: 1, receipts: 1, quarantine entries: 1\n"
        "  concentrator: variants and conflicts: 1, readings: 4, results: 2, "
        "answers to commands: 1\n"
        f"  Kept as the opening value of {METER}: its reading of 2026-01-01T00:59:57+01:00\n"
    ) in output
    assert homes.times(OWN) == homes.journal_times(OWN) == KEPT
    assert homes.times(OTHER) == homes.journal_times(OTHER) == ALL
    assert homes.times(OWN, conflicts=True) == []
    sql = "SELECT gateway, count(*) FROM {} GROUP BY gateway ORDER BY gateway"
    for table in ("parked", "quarantine", "receipts"):
        assert homes.journal_sql(sql.format(table)) == [(OWN, 1), (OTHER, 2)]
    assert homes.sql(sql.format("results")) == [(OWN, 2), (OTHER, 4)]
    sql = "SELECT meter, count(*) FROM marks GROUP BY meter ORDER BY meter"
    assert homes.journal_sql(sql) == [(METER, 4), (OTHER_METER, 8)]
    sql = "SELECT event FROM lines WHERE gateway = $1 AND book = 'calibration' ORDER BY number"
    assert homes.journal_sql(sql, OWN) == [("meter added",), ("data erased",)]
    ((fetched,),) = homes.sql("SELECT data FROM commands WHERE gateway = $1", OWN)
    assert [row["time"] for row in json.loads(fetched)["readings"]] == [format_time(quarter(1))]
    states = homes.with_journal(lambda journal: journal.meter_states())
    assert (states[METER].last_body, states[METER].history.counters) == (b"", {})
    assert states[OTHER_METER].last_body and states[OTHER_METER].history.counters

    assert homes.is_sound()
    assert review.alarms(homes.site) == []
    assert homes.proven() == {METER: (4, 0), OTHER_METER: (8, 0)}
    (listed,) = homes.verified()["erasures"]
    del listed["signed"]
    assert listed == {
        "kind": "erasure",
        "gateway": OWN,
        "before": TIME,
        "state": "proven",
        "readings": 4,
        "results": 2,
        "unproven": 0,
    }
    assert "  h1: nothing\n  concentrator: nothing\n" in homes.erase()
    assert homes.verified()["erasures"][0]["readings"] == 4


def test_no_signature_over_an_erased_value_stays(homes):
    def signatures():
        with homes.backend.archive_tables(writable=False) as archive:
            deliveries = archive.deliveries(range(1, 9))
        return [proof.signature for delivery in deliveries for proof in delivery.proofs]

    before = signatures()
    homes.erase()
    # Of the other household's three, and of the one batch that lies wholly after the time.
    assert [each for each in before if each in signatures()] == [before[n] for n in (1, 3, 4, 5)]


def test_a_later_erasure_takes_the_opening_reading_and_an_earlier_one_nothing(homes):
    homes.erase()
    with provision(homes.site) as provisioner:
        provisioner.issue_signing_key(OWN)
    # At this time no bill opens, so no reading stays for one.
    homes.erase(format_time(quarter(2) + SECOND_US))
    assert homes.times(OWN) == homes.journal_times(OWN) == [quarter(3)]
    assert "reaches further" in homes.erase()
    assert [each["state"] for each in homes.verified()["erasures"]] == ["proven", "proven"]
    assert homes.is_sound()


def test_the_consumer_log_loses_its_lines_and_keeps_counting(empty):
    note = Note(OWN, "consumer", "data requested", "readings")
    empty.with_journal(lambda journal: journal.records.apply(Change(notes=[note, note])))
    empty.erase("now")
    sql = "SELECT number, event FROM lines WHERE book = 'consumer'"
    assert empty.journal_sql(sql) == [(3, "data erased")]
    assert empty.is_sound()


def test_a_reading_from_a_clock_that_was_never_set_goes_by_its_arrival(empty):
    early, late = [(METER, second * SECOND_US, body(second)) for second in (1, 2)]

    async def work(journal):
        await journal.append(Commit(quarter(-1), [(OWN, *early)]))
        await journal.append(Commit(quarter(1), [(OWN, *late)]))

    empty.with_journal(work)
    empty.deliver([empty.batch(OWN, [early])], [empty.batch(OWN, [early, late])])
    empty.sql("UPDATE deliveries SET stored_us = $1 WHERE id = 1", quarter(-1))
    empty.erase()
    assert empty.times(OWN) == empty.journal_times(OWN) == [2 * SECOND_US]
    assert empty.is_sound()


def test_a_head_end_gets_the_rest_and_misses_no_later_result(homes):
    async def outgoing(store):
        await store.outbox.lead()
        return (await store.outbox.begin(await store.outbox.newest(), 100)).entries

    def results_after(position):
        return homes.with_store(lambda store: store.command_store.results(None, position, 100))

    assert len(homes.with_store(outgoing)) == 16
    position, _ = results_after(0)[-1]
    homes.erase()
    sent = homes.with_store(outgoing)
    assert [time_us for gateway, _, time_us, _ in sent if gateway == OWN] == KEPT
    assert [time_us for gateway, _, time_us, _ in sent if gateway == OTHER] == ALL
    later = homes.result(OTHER, quarter(1))
    homes.add_results([later])
    assert [result for _, result in results_after(position)] == [later]


def test_other_deletions_and_changes_are_still_caught(homes):
    homes.erase()
    columns = "meter, time_us, delivery, layout, numbers"
    for meter, time_us in ((METER, quarter(1)), (METER, OPENING_US), (OTHER_METER, quarter(-3))):
        (row,) = homes.sql(
            f"DELETE FROM readings WHERE {ONE_READING} RETURNING {columns}",
            meter,
            time_us,
        )
        assert not homes.is_sound()
        homes.sql(f"INSERT INTO readings ({columns}) VALUES ($1, $2, $3, $4, $5)", *row)
    assert homes.is_sound()
    homes.sql(f"UPDATE readings SET numbers = $3 WHERE {ONE_READING}", METER, quarter(1), b"5")
    assert not homes.is_sound()
    assert homes.proven()[METER] == (2, 2)


@pytest.mark.parametrize("harmed", [-1, 1], ids=["an erased reading", "a survivor"])
def test_a_damaged_batch_is_not_laundered(homes, harmed):
    sql = f"UPDATE readings SET numbers = $3 WHERE {ONE_READING}"
    homes.sql(sql, METER, quarter(harmed), b"5")
    assert "1 of the erased readings of gw-00001 matched no signature" in homes.erase()
    assert homes.times(OWN) == KEPT
    assert homes.proven() == {METER: (2, 2), OTHER_METER: (8, 0)}
    homes.erase()
    assert not homes.is_sound()


def test_a_record_cannot_be_widened_forged_or_taken_away(homes):
    homes.erase()
    ((text, signer, signature),) = homes.sql("SELECT text, signer, signature FROM erasures")
    insert = "INSERT INTO erasures VALUES ($1, $2, $3, $4, $5)"
    widened = text.replace(b"%d" % TIME_US, b"%d" % quarter(2))
    others_signer = homes.site.registry().gateways[OTHER].keys[0]
    others_signature = homes.signer(OTHER).sign(
        records.SignedRecord("", 0, widened, b"", b"").message
    )
    forgeries = [
        (OWN, quarter(2), widened, signer, signature),
        (OWN, quarter(2), text, signer, signature),
        (OWN, quarter(2), widened, others_signer, others_signature),
        (OTHER, TIME_US, text, signer, signature),
        ("", 2**62, b'{"version": 9}', signer, signature),
    ]
    for forgery in forgeries:
        homes.sql(insert, *forgery)
        assert not homes.is_sound()
        homes.sql("DELETE FROM erasures WHERE gateway = $1 AND before_us = $2", *forgery[:2])
    assert homes.is_sound()
    homes.sql("DELETE FROM erasures")
    assert not homes.is_sound()


class CutOffError(BaseException):
    pass


def test_one_that_is_cut_off_shows_and_is_finished_by_the_next(homes):
    erasure = erasing.plan(homes.site, OWN, TIME_US)
    steps_done = set()

    def cut_off_at_a_new_step(step):
        if step not in steps_done:
            steps_done.add(step)
            raise CutOffError

    while True:
        try:
            erasing.erase(homes.site, [erasure], cut_off_at_a_new_step)
            break
        except CutOffError:
            (alarm,) = review.alarms(homes.site)
            assert f"--gateway {OWN} --before {TIME} --yes" in alarm
            assert homes.proven()[OTHER_METER] == (8, 0)
    assert len(steps_done) >= 5
    assert homes.times(OWN) == homes.journal_times(OWN) == KEPT
    assert homes.times(OTHER) == homes.journal_times(OTHER) == ALL
    assert homes.is_sound()
    assert homes.verified()["erasures"][0]["readings"] == 4


def test_the_bytes_leave_the_files_and_no_salvage_finds_them(on_sqlite):
    homes = on_sqlite
    # Interleaved, so that pages are split and leave copies in their unused space.
    times_us = [quarter(-2000) + (number * 7919 % 2000) * SECOND_US for number in range(2000)]
    homes.deliver(*(homes.batches(times_us[start : start + 100]) for start in range(0, 2000, 100)))
    assert sorted(homes.files_with_planted_values()) == ["journal.db", "readings.db"]
    homes.erase()
    assert homes.files_with_planted_values() == []
    with closing(sqlite3.connect(homes.site.data_file("h1"))) as db, db:
        db.execute("UPDATE log SET crc = 0 WHERE seq = (SELECT max(seq) FROM log)")
    assert "h1: salvaged" in homes.run("check", "--salvage")
    assert sorted(homes.journal_times(OWN)) == [OPENING_US, quarter(1), quarter(100)]
    assert homes.files_with_planted_values() == []
    assert homes.is_sound()


def test_a_long_read_keeps_it_pending_and_a_large_file_in_use_is_named(on_sqlite, monkeypatch):
    homes = on_sqlite
    monkeypatch.setattr(sqlite_erasure, "_CHECKPOINT_WAIT_S", 0)
    with closing(sqlite3.connect(homes.site.data_file(CONCENTRATOR))) as db:
        db.execute("BEGIN")
        db.execute("SELECT count(*) FROM readings")
        with pytest.raises(VsmgwError, match="unfinished: a long read"):
            erasing.erase(homes.site, [erasing.plan(homes.site, OWN, TIME_US)], print)
    assert len(review.alarms(homes.site)) == 1
    monkeypatch.setattr(sqlite_erasure, "MAX_LIVE_REWRITE_BYTES", 0)
    monkeypatch.setattr(erasing, "FOLLOW_S", 0)

    async def erase_meanwhile(_):
        return homes.erase()

    assert "readings.db is too large to be rewritten" in homes.with_store(erase_meanwhile)
    assert review.alarms(homes.site) == []


def test_a_refusal_names_its_cause_and_erases_nothing(on_sqlite):
    cases = [
        (OWN, TIME, "without a terminal to ask on, add --yes"),
        (OWN, format_time(now_us() + 3600 * SECOND_US), "is in the future"),
        (OWN, "1970-01-01", "before any meter's time"),
        (OWN, "yesterday", "is not a time"),
        ("gw-9", TIME, "has no gateway 'gw-9'"),
    ]
    for gateway, before, cause in cases:
        code, output = on_sqlite.attempt("erase", "--gateway", gateway, "--before", before)
        assert code == 2 and cause in output
    assert on_sqlite.times(OWN) == ALL
    assert on_sqlite.site.registry().erasures() == {}


@pytest.mark.slow
@pytest.mark.parametrize(("answer", "code", "left"), [(b"n\n", 1, ALL), (b"y\n", 0, KEPT)])
def test_on_a_terminal_it_shows_what_would_go_and_asks(on_sqlite, answer, code, left):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, answer)
    # Midnight in UTC is one o'clock in the site's zone.
    words = ["erase", on_sqlite.site.root, "--gateway", OWN, "--before", "2026-01-01T01:00"]
    done = subprocess.run([*VSMGW, *words], stdin=terminal, capture_output=True, text=True)
    os.close(keyboard)
    os.close(terminal)
    assert done.returncode == code
    assert "before 2026-01-01T01:00:00+01:00:\n  h1: parked readings: 1, readings: 4" in done.stderr
    assert on_sqlite.times(OWN) == left


def test_a_result_in_a_later_packed_format_is_refused_by_name_and_can_still_be_erased(homes):
    result = homes.result(OWN, quarter(-3))
    result.text = result.text.removesuffix("}") + ',"packed":2}'
    homes.add_results([result])
    for command in ("results", "verify"):
        code, output = homes.attempt(command)
        assert code == 2 and "a packed result has format version 2" in output
    homes.erase()
    assert homes.is_sound()


def test_results_that_have_yet_to_be_split_at_a_tenant_change_are_not_erased(homes):
    with provision(homes.site) as provisioner:
        provisioner.registry.gateways[OWN].tenant_changes_us = [TIME_US]
    code, output = homes.attempt("erase", "--gateway", OWN, "--before", TIME, "--yes")
    assert code == 1 and "h1 has yet to split the results" in output
    assert homes.times(OWN) == ALL
    assert homes.site.registry().erasures() == {}
