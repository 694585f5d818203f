from contextlib import ExitStack, closing

import docker
import pytest

from tests.fleet.helpers import deployed
from tests.support import need
from vsmgw.fleet.engine import engine_problem
from vsmgw.fleet.image import ensure_image


@pytest.fixture(scope="module")
def client():
    need(not engine_problem(), "no Docker engine answers")
    with closing(docker.from_env(timeout=600)) as found:
        yield found


@pytest.fixture(scope="module")
def image(client):
    return ensure_image(client, print)


@pytest.fixture
def make_site(tmp_path):
    with ExitStack() as stack:
        yield lambda *args, **kw: stack.enter_context(deployed(tmp_path / "site", *args, **kw))
