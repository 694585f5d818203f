"""A meter's key stays in use while its gateway changes hosts, under each runtime."""

import pytest

from tests.gateway.helpers import run
from tests.meter_keys import AES, OTHER, files_with, frame, set_key, shows

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("docker")]


def deliver(site, minute, key):
    with site.client(1) as client:
        client.deliver([frame(minute, key)], "mbus")
    assert site.holds(1, minute + 1, gateway=1)


@pytest.mark.parametrize("kind", ["process", "postgres", "docker"])
def test_a_key_follows_its_gateway(request, make_site, kind):
    # Containers can migrate only if they were made for a standby.
    settings = {"rejuvenation": {"strategy": "warm"}}
    if kind == "postgres":
        settings["store"] = {"url": request.getfixturevalue("postgres").url}
    site = make_site(**settings)

    def up(*flags):
        if kind == "docker":
            site.up("--image", request.getfixturevalue("image"), *flags, runtime="docker")
        else:
            site.up(*flags)

    up()
    set_key(site.site, meter="m-00002")
    deliver(site, 1, AES)
    run("down", site.root)
    up("--shards", 2)
    deliver(site, 2, AES)
    run("rejuvenate", site.root, "h2", "--strategy", "warm" if kind == "postgres" else "migrate")
    deliver(site, 3, AES)
    set_key(site.site, OTHER, meter="m-00002")
    deliver(site, 4, OTHER)
    assert not shows(run("logs", site.root).encode(), OTHER)
    run("down", site.root)
    host = "h2" if kind == "postgres" else "h2-2"
    assert files_with(site.root, AES) == []
    assert files_with(site.root, OTHER) == [f"hosts/{host}/keys/m-00002.2.meter-key"]


def test_compose_gives_its_host_the_keys(image, make_site):
    site = make_site()
    set_key(site.site, meter="m-00002")
    site.start_with_compose(image)
    run("supervise", site.root, "--detach")
    deliver(site.monitored(), 1, AES)
    set_key(site.site, OTHER, meter="m-00002")
    deliver(site, 2, OTHER)
