import pytest

from tests.fleet.observer.helpers import Observing


@pytest.fixture
def observe(tmp_path):
    """Starts an observer. `out` is its file's name, or None for the site's database."""
    started = []

    def start(source, *flags, out="log.jsonl", **options):
        said = tmp_path / f"observer{len(started)}.log"
        started.append(Observing(source, said, out and tmp_path / out, *flags, **options))
        return started[-1]

    yield start
    for each in started:
        each.process.kill()
        each.process.wait()
