import pytest

from tests.storage.journals import PostgresJournals, SqliteJournals


@pytest.fixture(params=["sqlite", "postgres"])
def new_journals(request, tmp_path_factory):
    """Each call gives an empty store."""
    if request.param == "sqlite":
        return lambda: SqliteJournals(tmp_path_factory.mktemp("journals"))
    server = request.getfixturevalue("postgres")
    return lambda: PostgresJournals(server)


@pytest.fixture
async def journals(new_journals):
    yield (made := new_journals())
    await made.close()


@pytest.fixture
async def open_journal(journals):
    opened = []

    async def make(*args, **options):
        opened.append(await journals.open(*args, **options))
        return opened[-1]

    yield make
    for journal in opened:
        await journal.close()
