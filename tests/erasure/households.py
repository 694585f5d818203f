"""A stopped site with two households, filled through its real stores and with its real keys."""

import asyncio
import json
from contextlib import asynccontextmanager

from click.testing import CliRunner

from tests.memory import packed
from vsmgw.cli import cli
from vsmgw.errors import VsmgwError
from vsmgw.metering.logbook import Note
from vsmgw.metering.periods import QUARTER_US, SECOND_US
from vsmgw.metering.times import format_time, parse_time
from vsmgw.protocol import wire
from vsmgw.site import CONCENTRATOR
from vsmgw.site.backend import open_backend
from vsmgw.site.erasure_keys import gateway_signer
from vsmgw.site.locks import ServiceLock
from vsmgw.storage.command_store import Filed, SignedResult
from vsmgw.storage.journal import Commit, MeterState, Rejected
from vsmgw.storage.reading_store import Query, SignedBatch
from vsmgw.storage.records import Change, Receipt, Result

OWN = "gw-00001"
OTHER = "gw-00002"
METER = "m-00001"
OTHER_METER = "m-00002"
METERS = {OWN: METER, OTHER: OTHER_METER}
TIME = "2026-01-01T00:00:00Z"
TIME_US = parse_time(TIME)
# Every erased value begins with it, and nothing else has it.
PLANTED = 987654


def quarter(number):
    return TIME_US + number * QUARTER_US


def body(value):
    return f"1-0:1.8.0=Wh|{value}".encode()


def reading(gateway, time_us):
    is_erased = gateway == OWN and time_us < TIME_US - 9 * SECOND_US
    digits = f"{time_us // SECOND_US % 10**6:06d}"
    return METERS[gateway], time_us, body(f"{PLANTED}{digits}" if is_erased else f"1{digits}")


class Households:
    def __init__(self, site):
        self.site = site
        self.backend = open_backend(site)

    def attempt(self, command, *flags, **options):
        """The exit code, and all that a user would see."""
        words = [command, str(self.site.root), *map(str, flags)]
        try:
            result = CliRunner().invoke(cli, words, catch_exceptions=False, **options)
        except VsmgwError as error:
            return error.exit_code, str(error)
        return result.exit_code, result.output

    def run(self, command, *flags):
        code, output = self.attempt(command, *flags)
        assert code == 0, output
        return output

    def erase(self, before=TIME, gateway=OWN):
        return self.run("erase", "--gateway", gateway, "--before", before, "--yes")

    def is_sound(self):
        """Whether `verify` and `check` pass. They must agree."""
        verify_code, _ = self.attempt("verify")
        check_code, output = self.attempt("check")
        assert verify_code == check_code, output
        return verify_code == 0

    def verified(self):
        return json.loads(self.run("verify", "--json"))

    def times(self, gateway, **query):
        with self.backend.reader() as reader:
            return [
                time_us for _, _, time_us, _ in reader.readings(Query(gateway=gateway, **query))
            ]

    def proven(self):
        with self.backend.reader() as reader:
            found = reader.prove(Query(), self.site.registry().is_key_of, lambda _: None)
        return {each.meter: (each.proven, each.unproven) for each in found}

    def sql(self, statement, *values):
        """On the concentrator's tables."""
        with self.backend.archive_tables(writable=True) as archive, archive.sql.transaction():
            return archive.sql.rows(statement, *values)

    def journal_sql(self, statement, *values):
        with self.backend.journal_tables("h1", writable=False) as journal:
            return journal.sql.rows(statement, *values)

    def journal_times(self, gateway, host="h1"):
        with self.backend.journal_tables(host, writable=False) as journal:
            entries = [entry for row in journal.log_rows() for entry in row.entries()]
        return [time_us for its_gateway, _, time_us, _ in entries if its_gateway == gateway]

    def files_with_planted_values(self):
        files = [path for path in self.site.root.rglob("*.db*") if path.is_file()]
        return [path.name for path in files if str(PLANTED).encode() in path.read_bytes()]

    @asynccontextmanager
    async def _opened(self, service):
        with ServiceLock(self.site, service).claim() as lock:
            storage = self.backend.connect(lock)
            await storage.join()
            opening = (
                storage.reading_store() if service == CONCENTRATOR else storage.journal(service)
            )
            opened = await opening
            try:
                yield opened
            finally:
                await opened.close()
                await storage.close()

    def with_store(self, work):
        return self._with(CONCENTRATOR, work)

    def with_journal(self, work):
        return self._with("h1", work)

    def _with(self, service, work):
        async def main():
            async with self._opened(service) as opened:
                return await work(opened)

        return asyncio.run(main())

    def signer(self, gateway):
        return gateway_signer(self.site, self.site.registry(), gateway)

    def batch(self, gateway, readings):
        signer = self.signer(gateway)
        signature = signer.sign(wire.signed_bytes(gateway, readings))
        return SignedBatch(gateway, signer.public, signature, list(readings))

    def batches(self, times_us):
        """One for each household."""
        return [self.batch(each, [reading(each, at) for at in times_us]) for each in METERS]

    def deliver(self, *deliveries):
        async def work(store):
            for batches in deliveries:
                await store.add(None, batches)

        self.with_store(work)

    def result(self, gateway, start_us, revision=1):
        _, _, its_body = reading(gateway, start_us)
        id = f"{gateway}-{start_us}"
        head = {"id": id, "revision": revision, "gateway": gateway}
        text = json.dumps(head | {"from": format_time(start_us), "value": its_body.decode()})
        signer = self.signer(gateway)
        signature = signer.sign(wire.signed_result(text))
        return SignedResult(id, revision, gateway, signer.public, signature, text)

    def add_results(self, results):
        covered = wire.JournalRange("results", 0, 0, first=True)
        self.with_store(lambda store: store.command_store.add_results(covered, results))

    def fill(self):
        """Both get quarter-hours -4 to 3, in every table. The batch of -1 and 1 spans the time.

        The reading for quarter-hour 0 was taken 3 s early, so it is the opening value.
        """
        groups = [
            [quarter(-4), quarter(-3), quarter(-2)],
            [quarter(-1), TIME_US - 3 * SECOND_US, quarter(1)],
            [quarter(2), quarter(3)],
        ]
        self.with_journal(lambda journal: self._fill_journal(journal, groups))
        conflict = (METER, quarter(-3), body(f"{PLANTED}1"))
        # It also names a reading that an earlier delivery has brought.
        again = self.batch(OWN, [conflict, reading(OWN, quarter(-2)), reading(OWN, quarter(2))])
        self.deliver(*map(self.batches, groups), [again])
        self.with_store(self._fill_commands)
        self.add_results(
            [
                self.result(gateway, start_us, revision)
                for gateway in (OTHER, OWN)
                for start_us in (quarter(0), quarter(-2))
                for revision in (1, 2)
            ]
        )
        return self

    async def _fill_journal(self, journal, groups):
        for times_us in groups:
            entries = [(each, *reading(each, at)) for at in times_us for each in METERS]
            await journal.append(Commit(times_us[-1], entries, quarter_hour_entries=entries))
        for gateway, meter in METERS.items():
            _, time_us, old_body = reading(gateway, quarter(-1))
            state = MeterState(gateway, seen_us=time_us, last_us=time_us, last_body=old_body)
            state.history.counters[b"1-0:1.8.0=Wh"] = (1.0, time_us)
            commit = Commit(time_us, states=packed({meter: state}))
            change = Change(notes=[Note(gateway, "calibration", "meter added", meter)])
            parked = []
            for at in (quarter(-100), quarter(100)):
                entry = (gateway, *reading(gateway, at))
                text = entry[-1].decode()
                commit.rejected.append(Rejected(at, gateway, meter, "t", "bad_json", "", entry[-1]))
                change.results.append(Result(gateway, "p@1", at, 1, b"", 1, True, "r", False, text))
                change.receipts.append(Receipt(gateway, "r", "profile p", at, at, 1))
                parked.append((entry, "not_owner"))
            await journal.append(commit)
            await journal.records.apply(change)
            await journal.advance(CONCENTRATOR, 0, parked)

    async def _fill_commands(self, store):
        for gateway, meter in METERS.items():
            rows = [
                {
                    "meter": meter,
                    "time": format_time(at),
                    "values": reading(gateway, at)[2].decode(),
                }
                for at in (quarter(-1), quarter(1))
            ]
            data = json.dumps({"readings": rows}).encode()
            head = (None, f"fetch-{gateway}", gateway, "admin", "readings", None, TIME_US)
            await store.command_store.file_commands(
                [Filed(*head, "{}", b"", "done", "", TIME_US, data)]
            )
