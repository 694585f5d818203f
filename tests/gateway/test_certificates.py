"""Alarms before certificates end, which go by the certificate that a device really uses."""

import json
import time
from functools import partial
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

import pytest

from tests.gateway.helpers import metrics, new_meter, run
from tests.mqtt.client import Client, tls
from tests.rig import eventually
from tests.support import vsmgw
from vsmgw.concentrator import certificates as of_concentrator
from vsmgw.gateway import certificates as of_host
from vsmgw.pki.tls import Peer
from vsmgw.service.certificates import CertificatesInUse, Expiry
from vsmgw.site.provisioning import provision
from vsmgw.site.setup import create_site

DAY_S = 86_400
METRIC = "certificate_expiry_timestamp_seconds"


@pytest.fixture
def registry(tmp_path):
    site = create_site(tmp_path / "site")
    with provision(site) as provisioner:
        provisioner.add_relay("house", ["m-00001"])
        provisioner.add_party("device", "box", ["gw-00001"])
        provisioner.add_party("controller", "grid", ["box"])
        provisioner.add_party("recipient", "supplier", url="https://supplier.example/")
    return site.registry()


def outlooks(registry, in_use=None):
    in_use = in_use or CertificatesInUse()
    services = (partial(of_host.holders, "h1"), of_concentrator.holders)
    return [Expiry(in_use, holders).outlook(registry, time.time()) for holders in services]


def alarms(registry, in_use=None):
    return " ".join(alarm for outlook in outlooks(registry, in_use) for alarm in outlook.alarms)


def test_every_certificate_of_a_site_raises_an_alarm_30_days_ahead(registry):
    for credential in registry.credentials():
        credential.expires_s = int(time.time() + 31 * DAY_S)
        assert not alarms(registry)
        credential.expires_s -= 2 * DAY_S
        assert "1 certificate(s) must be renewed" in alarms(registry)
        assert min(each.first_end_s for each in outlooks(registry)) == credential.expires_s
        credential.serials.clear()
        assert not alarms(registry)
    registry.ca_expires_s = int(time.time() + 29 * DAY_S)
    assert "the site's CA ends" in alarms(registry)


def test_an_alarm_comes_by_the_passing_of_time_alone(registry):
    expiry = Expiry(CertificatesInUse(), of_concentrator.holders)
    assert not expiry.outlook(registry, time.time()).alarms
    assert "ends at" in expiry.outlook(registry, time.time() + 729 * DAY_S).alarms[0]
    assert "ended at" in expiry.outlook(registry, time.time() + 731 * DAY_S).alarms[0]


def test_an_old_certificate_counts_until_it_is_replaced_or_revoked(registry):
    in_use = CertificatesInUse()
    for role, name, credential in registry.clients():
        if role in ("admin", "technician", "recipient"):
            continue
        old = Peer(role, name, 1, int(time.time() + DAY_S))
        credential.serials.insert(0, "1")
        in_use.note(old)
        assert "1 device(s) still use an old certificate" in alarms(registry, in_use)
        in_use.note(old._replace(expires_s=credential.expires_s))
        assert not alarms(registry, in_use)
        in_use.note(old)
        credential.serials.remove("1")
        assert not alarms(registry, in_use)


@pytest.mark.slow
def test_status_check_fails_a_day_before_all_certificates_end(make_rig):
    rig = make_rig(1, pki={"validity_days": 1}).start("concentrator", "gateway")
    shown = vsmgw("status", rig.root, "--check", code=1).stdout
    assert "ALARM h1: 4 certificate(s) must be renewed" in shown
    assert "ALARM concentrator: 6 certificate(s) must be renewed" in shown


def own_alarms(rig, service="gateway"):
    return " ".join(each for each in rig.status(service)["alarms"] if "certificate" in each)


def days_left(rig):
    return round((metrics(rig)[METRIC] - time.time()) / DAY_S)


@pytest.mark.slow
@pytest.mark.parametrize("on_postgres", [False, True])
def test_a_renewal_clears_nothing_until_the_meter_has_its_certificate(
    request, make_rig, on_postgres
):
    settings = {"store": {"url": request.getfixturevalue("postgres").url}} if on_postgres else {}
    rig = make_rig(1, **settings)
    meter = new_meter(rig, "gw-00001", days=5)
    rig.start("gateway")
    assert "must be renewed" in own_alarms(rig)
    with Client(rig.info, meter):
        run("renew", rig.root, "--within", 60)
        eventually(lambda: "still use an old certificate: meter m-00002" in own_alarms(rig))
    assert days_left(rig) == 5

    # It is stored within a second. The meter stays away from the host that comes next.
    time.sleep(2.5)
    rig.stop("gateway", 9)
    rig.start("gateway")
    eventually(lambda: "still use an old certificate" in own_alarms(rig), 5)
    assert days_left(rig) == 5

    with Client(rig.info, meter):
        eventually(lambda: not own_alarms(rig))
    assert days_left(rig) == 730


@pytest.mark.slow
def test_the_concentrator_remembers_the_head_ends_certificate(make_rig):
    def fetch():
        context = tls(rig.info["ca"], rig.info["headend"])
        opener = build_opener(ProxyHandler({}), HTTPSHandler(context=context))
        with opener.open(rig.info["concentrator_url"] + "/api/readings") as response:
            assert json.load(response)["readings"] == []

    rig = make_rig(1)
    with provision(rig.site) as provisioner:
        provisioner.days = 5
        provisioner.issue_client("headend", "headend", provisioner.registry.headend)
    rig.start("concentrator")
    fetch()
    run("renew", rig.root, "headend")
    eventually((rig.site.data("concentrator") / "certificates.json").exists)
    rig.stop("concentrator", 9)
    rig.start("concentrator")
    assert "still use an old certificate: headend" in own_alarms(rig, "concentrator")
    fetch()
    assert not own_alarms(rig, "concentrator")
