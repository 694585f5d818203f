"""What MQTT 3.1.1 and 5 forbid a client, and the size of packets that a client asks for."""

import pytest

from tests.mqtt.client import connect, packet, publish, sized, text
from vsmgw.mqtt.packets import Reason
from vsmgw.mqtt.session import Close, Connect, Reply, Session

both_versions = pytest.mark.parametrize("version", [4, 5])
CLEAN_WITH_WILL = 0x06


def opened(version, **options):
    session = Session()
    session.feed(connect(version, **options))
    session.welcome(b"given")
    return session


def no_properties(version):
    return b"\0" if version == 5 else b""


def subscribe(version, *filters, options=b"\0"):
    entries = b"".join(text(each) + options for each in filters)
    return packet(0x82, b"\0\1" + no_properties(version) + entries)


def unsubscribe(version, topic_filter):
    return packet(0xA2, b"\0\1" + no_properties(version) + text(topic_filter))


def is_violation(events):
    (event,) = events
    return isinstance(event, Close) and event.reason != Reason.SUCCESS


@both_versions
@pytest.mark.parametrize("topic", ["a/#", "a/+/b", "a+", ""])
def test_a_will_needs_a_topic_without_wildcards(version, topic):
    will = no_properties(version) + text(topic) + text("gone")
    (event,) = Session().feed(connect(version, flags=CLEAN_WITH_WILL, more=will))
    assert event.reason == Reason.BAD_TOPIC


@both_versions
@pytest.mark.parametrize("topic_filter", ["a/#/b", "#/", "a#", "a/b#", "##", "a+", "+a/b", "a/++"])
def test_a_wildcard_is_a_whole_level_and_a_hash_the_last(version, topic_filter):
    assert is_violation(opened(version).feed(subscribe(version, "ok", topic_filter)))
    assert is_violation(opened(version).feed(unsubscribe(version, topic_filter)))


@both_versions
def test_lawful_filters_are_granted(version):
    filters = ["#", "+", "/", "a/#", "+/+/#", "/+", "a//b", "$SYS/#", "$share/group/a/#"]
    (reply,) = opened(version).feed(subscribe(version, *filters))
    assert reply == Reply(packet(0x90, b"\0\1" + no_properties(version) + bytes(len(filters))))


@pytest.mark.parametrize(
    "data",
    [
        subscribe(5, "$share/group"),
        subscribe(5, "$share/group/"),
        subscribe(5, "$share//a"),
        subscribe(5, "$share/+/a"),
        pytest.param(subscribe(5, "$share/group/a", options=b"\4"), id="shared with No Local"),
        pytest.param(packet(0x82, b"\0\1" + sized(b"\x0b\0") + text("a") + b"\0"), id="id 0"),
        pytest.param(publish("a", b"", version=5, properties=b"\x08" + text("b/#")), id="response"),
    ],
)
def test_mqtt_5_forbids_more(data):
    assert is_violation(opened(5).feed(data))


@pytest.mark.parametrize("properties", [b"\x17\2", b"\x19\2", b"\x16" + text("data")])
def test_unlawful_properties_of_connect(properties):
    (event,) = Session().feed(connect(5, properties=properties))
    assert event.reason == Reason.PROTOCOL_ERROR


def test_a_release_in_mqtt_3_has_only_its_id():
    assert is_violation(opened(4).feed(packet(0x62, b"\0\1\0")))


def maximum(size):
    return b"\x27" + size.to_bytes(4)


@pytest.mark.parametrize("client_id", ["c", ""])
@pytest.mark.parametrize("session_expiry", [b"", b"\x11\0\0\1\0"])
def test_no_answer_to_connect_is_larger_than_the_client_takes(client_id, session_expiry):
    for size in range(1, 64):
        session = Session()
        (event,) = session.feed(connect(5, client_id, properties=maximum(size) + session_expiry))
        if isinstance(event, Connect):
            answer = session.welcome(b"x" * 23)
            # The client must learn the limits that it could break, and that no session is kept.
            assert b"\x21\x10\0" in answer
            assert maximum(256 << 10) in answer
            assert not session_expiry or b"\x11\0\0\0\0" in answer
        else:
            answer = session.goodbye(event.reason)
            assert answer == (b"\x20\3\0\x95\0" if size >= 5 else b"")
            assert size < (18 if client_id else 44)
        assert len(answer) <= size


def test_a_suback_that_would_be_too_large_ends_the_connection():
    session = opened(5, properties=maximum(30))
    (reply,) = session.feed(subscribe(5, *["a"] * 25))
    assert len(reply.data) == 30
    (event,) = session.feed(subscribe(5, *["a"] * 26))
    assert event.reason == Reason.TOO_LARGE
