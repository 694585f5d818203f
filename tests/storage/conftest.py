import pytest

from tests.storage.journals import MemoryJournals, PostgresJournals, SqliteJournals


@pytest.fixture(params=["sqlite", "postgres"])
def new_journals(request, tmp_path_factory):
    """Each call gives an empty store. With `also_in_memory`, a test gets a third kind."""
    if request.param == "memory":
        return MemoryJournals
    if request.param == "sqlite":
        return lambda: SqliteJournals(tmp_path_factory.mktemp("journals"))
    server = request.getfixturevalue("postgres")
    return lambda: PostgresJournals(server)


@pytest.fixture
async def journals(new_journals):
    made = new_journals()
    yield made
    await made.close()


@pytest.fixture
async def open_journal(journals):
    """As `journals.open`, but the journals are closed after the test."""
    opened = []

    async def make(*args, **options):
        journal = await journals.open(*args, **options)
        opened.append(journal)
        return journal

    yield make
    for journal in opened:
        await journal.close()
