import pytest
from hypothesis import given
from hypothesis import strategies as st

from vsmgw.balancer.routes import Route, parse_routes
from vsmgw.errors import InputError

PORT = st.integers(1, 65535)
PORTS = st.lists(PORT, unique=True, max_size=4).map(tuple)
LABELS = st.lists(st.sampled_from(["h1", "7", "a-b_c", "x" * 63]), min_size=1, max_size=3)
NAME = st.builds(lambda labels, end: ".".join(labels) + end, LABELS, st.sampled_from(["", "."]))
ROUTE = st.builds(Route, NAME, PORT, PORTS, PORTS).filter(lambda route: route.tcp or route.udp)
NOISE = ["", "/udp", "99999", *".:=,/u09-\n é"]


def test_routes_are_read():
    first, second = parse_routes(["h1.:8885=8883,8884,8883/udp", "10.0.0.7:8887=8886"])
    assert first == Route("h1.", 8885, (8883, 8884), (8883,)) and first.label == "h1"
    assert second == Route("10.0.0.7", 8887, (8886,))


@pytest.mark.parametrize(
    "text",
    [
        *("", "h1", "h1=1", "h1:1", "h1:1=", ":1=2", "h1:1=2,", "h1:1=2/tcp", "h1:1=2\n"),
        *("h1:0=2", "h1:1=0", "h1:65536=2", "h1:1=65536/udp", "h1:1=-2", "h1:1=２"),
        *("a..b:1=2", "hö:1=2", "a" * 64 + ":1=2"),
    ],
)
def test_what_is_no_route_is_refused(text):
    with pytest.raises(InputError, match="is not a route"):
        parse_routes([text])


@pytest.mark.parametrize("texts", [["a:1=7,7"], ["a:1=7", "b:1=7"], ["a:1=7/udp", "b:2=7/udp"]])
def test_a_port_leads_to_one_place(texts):
    with pytest.raises(InputError, match="port 7 is given twice"):
        parse_routes(texts)


@given(ROUTE)
def test_a_route_survives_the_command_line(route):
    assert parse_routes([str(route)]) == [route]


@given(ROUTE, st.integers(0, 100), st.integers(0, 2), st.sampled_from(NOISE))
def test_a_damaged_route_is_refused_or_usable(route, place, dropped, added):
    text = str(route)
    place %= len(text)
    try:
        (found,) = parse_routes([text[:place] + added + text[place + dropped :]])
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(0 < port < 65536 for port in (found.ops_port, *found.tcp, *found.udp))
        # The resolver raises something other than OSError for a name that fails this.
        assert found.name.encode("idna")
