import json
import select
import socket
import ssl
from urllib.parse import urlsplit

import pytest
from cryptography import x509

from tests.gateway.helpers import delivered, run
from tests.mqtt.client import Client
from tests.support import vsmgw
from vsmgw.pki.tls import client_context


def connect(rig, url, context):
    plain = socket.create_connection(("127.0.0.1", urlsplit(rig.info[url]).port))
    return context.wrap_socket(plain, server_hostname="localhost")


def test_a_site_runs_on_brainpool_and_tls_1_2_alone(make_rig, tmp_path):
    rig = make_rig(1, bsi=True).start("concentrator", "gateway")
    vsmgw("emulate", rig.root, "--count", 3, "--speed", "max")
    assert len(delivered(rig)) == 3
    assert json.loads(run("verify", rig.root, "--json"))["meters"][0]["proven"] == 3
    assert "meter added" in run("admin", "log", rig.root, "--calibration")
    for url, role in (("han_url", "technician"), ("concentrator_url", "admin")):
        context = client_context(rig.site.ca_cert, *rig.site.client(role, role))
        with connect(rig, url, context) as tls:
            assert tls.version() == "TLSv1.2"
            assert tls.cipher()[0] in {
                f"ECDHE-ECDSA-AES{n}" for n in ("128-GCM-SHA256", "256-GCM-SHA384")
            }
            key = x509.load_der_x509_certificate(tls.getpeercert(True)).public_key()
            assert key.curve.name == "brainpoolP256r1"
        context.maximum_version = ssl.TLSVersion.TLSv1_3
        context.set_ecdh_curve("prime256v1")
        with pytest.raises(OSError):
            connect(rig, url, context)


def test_sessions_end_at_their_limit(make_rig):
    rig = make_rig(1, network={"session_s": 3}).start("gateway")
    context = client_context(rig.site.ca_cert, *rig.site.client("technician", "technician"))
    meter = rig.info["gateways"][0]["meters"][0]
    with Client(rig.info, meter) as client, connect(rig, "han_url", context) as tls:
        tls.sendall(b"GET /api/gateways HTTP/1.1\r\nHost: x\r\n\r\n")
        while b"gw-00001" not in tls.recv(4096):
            pass
        for each in (client.socket, tls):
            assert select.select([each], [], [], 30)[0]
