"""The name in a ClientHello, as OpenSSL writes it."""

import random
import ssl
from contextlib import suppress

import pytest

from vsmgw.pki.client_hello import IncompleteError, server_name


def hello(name):
    outgoing = ssl.MemoryBIO()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    with suppress(ssl.SSLWantReadError):
        context.wrap_bio(ssl.MemoryBIO(), outgoing, server_hostname=name).do_handshake()
    return outgoing.read()


def test_the_name_is_found_once_the_hello_is_whole():
    data = hello("Portal.Example.org")
    assert server_name(data) == "portal.example.org"
    for length in range(len(data)):
        with pytest.raises(IncompleteError):
            server_name(data[:length])


def test_a_hello_may_span_records():
    data = hello("portal.example.org")
    pieces = [data[start : start + 3] for start in range(5, len(data), 3)]
    records = b"".join(data[:3] + len(piece).to_bytes(2) + piece for piece in pieces)
    assert server_name(records) == "portal.example.org"


def test_an_address_and_plain_http_have_no_name():
    assert server_name(hello("127.0.0.1")) is None
    assert server_name(b"GET / HTTP/1.1\r\n") is None


def test_a_damaged_hello_raises_nothing_else():
    chance = random.Random(1)
    whole = hello("portal.example.org")
    found = set()
    for _ in range(2000):
        data = bytearray(whole)
        for _ in range(3):
            data[chance.randrange(200)] = chance.randrange(256)
        with suppress(IncompleteError):
            found.add(server_name(bytes(data)))
    assert {None, "portal.example.org"} < found
