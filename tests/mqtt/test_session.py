import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.telegrams import cuts, damage, edits, split
from tests.mqtt.client import (
    DISCONNECT,
    PINGREQ,
    PINGRESP,
    connect,
    packet,
    puback,
    publish,
    pubrel,
    sized,
    text,
)
from vsmgw.mqtt import session as limits
from vsmgw.mqtt.packets import Fields, Reason, varint
from vsmgw.mqtt.session import Close, Connect, Publish, Reply, Session

both_versions = pytest.mark.parametrize("version", [4, 5])


def opened(version):
    session = Session()
    assert session.feed(connect(version)) == [Connect(b"c", 0)]
    session.welcome(b"given")
    return session


def aliased(topic, alias):
    return publish(topic, b"x", version=5, properties=b"\x23" + alias.to_bytes(2))


@pytest.mark.parametrize(
    ("value", "encoded"),
    [(0, "00"), (127, "7f"), (128, "8001"), (16_384, "808001"), (268_435_455, "ffffff7f")],
)
def test_variable_lengths(value, encoded):
    assert varint(value).hex() == encoded
    assert Fields(bytes.fromhex(encoded)).varint() == value


@both_versions
def test_connect_with_will_and_password(version):
    will = (sized(b"\x18\0\0\0\5") if version == 5 else b"") + text("tele/LWT") + text("Offline")
    data = connect(version, flags=0xEE, keep_alive_s=30, more=will + text("u") + text(b"\xff"))
    assert Session().feed(data) == [Connect(b"c", 30, b"u", b"\xff")]


def test_no_session_is_ever_present():
    session = Session()
    session.feed(connect(flags=0))
    assert session.welcome(b"") == b"\x20\x02\0\0"


def test_an_mqtt_5_client_learns_the_limits_and_its_id():
    session = Session()
    session.feed(connect(5, ""))
    properties = bytes.fromhex("1100000000 211000 220040 2700040000 12") + text("given")
    assert session.welcome(b"given") == packet(0x20, b"\0\0" + sized(properties))


@pytest.mark.parametrize(
    ("data", "answer"),
    [
        (PINGREQ, ""),
        (b"GET / HTTP/1.1\r\n", ""),
        (connect(3), "20020001"),
        (packet(0x10, text("MQIsdp") + b"\3\2\0\0" + text("c")), "20020001"),
        (connect(client_id="", flags=0), "20020002"),
        (connect(flags=3), ""),
        (connect(flags=0x22), ""),
        (connect(flags=0x42, more=text("password")), ""),
        (connect(more=b"x"), ""),
        (connect(client_id=b"\xed\xa0\x80"), ""),
        (connect(5, flags=3), "2003008100"),
        (connect(5, properties=b"\x21\0\0"), "2003008200"),
        (connect(5, properties=b"\x21\0\1" * 2), "2003008200"),
        (connect(5, properties=b"\x15" + text("SCRAM")), "2003008c00"),
        # Refused by its length alone: its sender has not been authorised yet.
        (connect(client_id="c" * 20_000)[:10], ""),
    ],
)
def test_a_bad_first_packet_ends_the_connection(data, answer):
    session = Session()
    (event,) = session.feed(data)
    assert session.goodbye(event.reason).hex() == answer
    assert session.feed(connect()) == []


@both_versions
def test_each_qos_has_its_ack(version):
    data = b"".join(publish("t", b"x", 0x0107, qos=qos, version=version) for qos in (0, 1, 1, 2))
    acks = [b"", b"\x40\2\1\7", b"\x40\2\1\7", b"\x50\2\1\7"]
    assert opened(version).feed(data) == [Publish(b"t", b"x", ack) for ack in acks]


def test_a_topic_is_not_taken_for_the_one_before():
    topics = [b"ab", b"ab", b"abc", b"a", b"ac", b"ab"]
    events = opened(4).feed(b"".join(publish(topic, b"") for topic in topics))
    assert events == [Publish(topic, b"", puback(1)) for topic in topics]


@both_versions
def test_qos_2_gives_a_message_once_until_it_is_released(version):
    session = opened(version)
    pubrec = b"\x50\2\0\1"
    first, again = (publish("t", b"x", qos=2, version=version, dup=dup) for dup in (False, True))
    assert session.feed(first + again + pubrel(1) + first) == [
        Publish(b"t", b"x", pubrec),
        Reply(pubrec, in_turn=True),
        Reply(b"\x70\2\0\1", in_turn=True),
        Publish(b"t", b"x", pubrec),
    ]
    assert session.feed(pubrel(9))[0].data == (
        b"\x70\3\0\x09\x92" if version == 5 else b"\x70\2\0\x09"
    )


def test_only_mqtt_5_hears_of_a_refusal_which_frees_the_id():
    assert opened(4).refusal(puback(1), Reason.BAD_PAYLOAD) == puback(1)
    session = opened(5)
    data = publish("t", b"x", qos=2, version=5)
    (message,) = session.feed(data)
    assert session.refusal(message.ack, Reason.BAD_PAYLOAD) == b"\x50\3\0\1\x99"
    assert session.refusal(b"", Reason.BAD_PAYLOAD) == b""
    assert session.feed(data) == [message]


def test_open_qos_2_messages_are_bounded():
    numbers = range(1, limits.RECEIVE_MAXIMUM + 2)
    *taken, last = opened(4).feed(b"".join(publish("t", b"", n, qos=2) for n in numbers))
    assert (len(taken), last.reason) == (limits.RECEIVE_MAXIMUM, 0x93)


def test_aliases_can_be_set_used_and_changed():
    data = aliased("a", 1) + aliased("b", 64) + aliased("", 1) + aliased("c", 1) + aliased("", 1)
    assert [event.topic for event in opened(5).feed(data)] == [b"a", b"b", b"a", b"c", b"c"]


@pytest.mark.parametrize(
    ("version", "suback", "unsuback"),
    [(4, "900400070000", "b0020008"), (5, "90050007000000", "b00400080000")],
)
def test_subscriptions_and_pings_are_answered(version, suback, unsuback):
    none = b"\0" if version == 5 else b""
    data = packet(0x82, b"\0\7" + none + text("a/#") + b"\2" + text("b") + b"\0")
    data += packet(0xA2, b"\0\x08" + none + text("b")) + PINGREQ + DISCONNECT + PINGREQ
    replies = [Reply(bytes.fromhex(suback)), Reply(bytes.fromhex(unsuback)), Reply(PINGRESP)]
    assert opened(version).feed(data) == [*replies, Close(Reason.SUCCESS)]


VIOLATIONS = {
    "second connect": (connect(5), 0x82),
    "qos 3": (publish("t", b"", qos=3, version=5), 0x81),
    "dup at qos 0": (publish("t", b"", qos=0, dup=True, version=5), 0x81),
    "id zero": (publish("t", b"", 0, version=5), 0x82),
    "wildcard": (publish("a/+", b"", version=5), 0x90),
    "long topic": (publish("t" * 1025, b"", version=5), 0x90),
    "null in topic": (publish("a\0", b"", version=5), 0x81),
    "no topic": (publish("", b"", version=5), 0x82),
    "unset alias": (aliased("", 3), 0x82),
    "alias zero": (aliased("t", 0), 0x94),
    "alias too high": (aliased("t", 65), 0x94),
    "foreign property": (publish("t", b"", version=5, properties=b"\x11\0\0\0\0"), 0x81),
    "too large": (publish("t", bytes(limits.MAX_PACKET_BYTES), version=5)[:4], 0x95),
    "endless length": (b"\x30\x80\x80\x80\x80", 0x81),
    "pubrel flags": (b"\x60\2\0\1", 0x81),
    "no filter": (packet(0x82, b"\0\1\0"), 0x81),
    "unasked ack": (puback(1), 0x82),
}


@pytest.mark.parametrize("name", VIOLATIONS)
def test_a_violation_is_told_with_its_reason_code(name):
    data, code = VIOLATIONS[name]
    session = opened(5)
    (event,) = session.feed(data)
    assert session.goodbye(event.reason) == bytes([0xE0, 1, code])


def test_the_shortcut_for_a_known_topic_checks_as_much():
    for bad in (publish("t", b"", 0), packet(0x32, text("t") + b"\1") + PINGREQ):
        assert [type(e) for e in opened(4).feed(publish("t", b"") + bad)] == [Publish, Close]


def fed(chunks):
    session = Session()
    return [event for chunk in chunks for event in session.feed(chunk)]


versions = st.sampled_from([4, 5])
messages = st.lists(
    st.tuples(st.sampled_from([b"a", b"ab"]), st.binary(max_size=300), st.integers(0, 2)),
    max_size=8,
)


def stream(version, sent):
    return connect(version) + b"".join(
        publish(topic, payload, number, qos=qos, version=version)
        for number, (topic, payload, qos) in enumerate(sent, 1)
    )


@given(versions, messages, cuts)
def test_messages_survive_any_chunking(version, sent, places):
    _, *events = fed(split(stream(version, sent), places))
    assert [(event.topic, event.payload) for event in events] == [each[:2] for each in sent]


@given(versions, messages, edits, st.binary(max_size=40), cuts)
def test_any_bytes_give_the_same_events_in_any_chunks(version, sent, changes, noise, places):
    data = damage(stream(version, sent), changes) + noise
    events = fed([data])
    assert fed(split(data, places)) == events
    assert not any(isinstance(event, Close) for event in events[:-1])
