from contextlib import ExitStack

import pytest

from tests.fleet.helpers import deployed


@pytest.fixture
def make_site(tmp_path):
    with ExitStack() as stack:
        yield lambda *args, **kw: stack.enter_context(deployed(tmp_path / "site", *args, **kw))
