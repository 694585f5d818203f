"""A registry that is parsed by its changes equals one that is parsed whole."""

import json
import random

import msgspec
import pytest

from vsmgw.errors import InputError
from vsmgw.site.json_table import BLOCK_ENTRIES, differing
from vsmgw.site.live_registry import RegistryParser
from vsmgw.site.registry import Credential, Gateway, Meter, Registry, parse_registry

HOUSEHOLDS = 5 * BLOCK_ENTRIES


def credential():
    return Credential(["1"], 2)


def add(registry, gateway, meter):
    registry.gateways.setdefault(gateway, Gateway("h1", [b"key"], credential(), credential()))
    registry.meters[meter] = Meter(gateway, credential())


@pytest.fixture
def town():
    registry = Registry(1, "site", 0, credential(), credential(), {}, {}, {}, has_history=True)
    for number in range(HOUSEHOLDS):
        add(registry, f"g{number}", f"m{number}")
    return registry


def parse(parser, registry):
    return parser.parse(msgspec.json.encode(registry), "file")


def test_only_the_blocks_with_a_change_and_the_last_are_parsed(town):
    parser = RegistryParser()
    old = parse(parser, town)
    town.meters["m70"].cert.serials.clear()
    add(town, "g3", "new")
    new = parse(parser, town)
    parsed = [name for name, meter in new.meters.items() if meter is not old.meters.get(name)]
    assert len(parsed) == 2 * BLOCK_ENTRIES + 1
    assert parser.changes(old, new) == ([], ["m70", "new"])


def test_any_row_of_changes_gives_what_parsing_the_whole_gives(town):
    chance = random.Random(1)
    parser = RegistryParser()
    old = parse(parser, town)
    for step in range(30):
        for turn in range(chance.choice([0, 1, 3, 40])):
            name = chance.choice(list(town.meters))
            match chance.randrange(5):
                case 0:
                    del town.meters[name]
                case 1:
                    add(town, f"g{chance.randrange(400)}", f"n{step}-{turn}")
                case 2:
                    town.meters[name].label = chance.choice(['},"meters":{', '},"relays":{', ","])
                case 3:
                    town.meters[name].gateway = "g0"
                case 4:
                    town.gateways[town.meters[name].gateway].epoch += 1
        old.meters_of("g0")
        new = parse(parser, town)
        whole = parse_registry(msgspec.json.encode(town), "file")
        assert msgspec.json.encode(new) == msgspec.json.encode(whole)
        assert all(new.meters_of(name) == whole.meters_of(name) for name in whole.gateways)
        changes = parser.changes(old, new)
        assert set(changes.meters) == set(differing(old.meters, whole.meters))
        assert set(changes.gateways) == set(differing(old.gateways, whole.gateways))
        old = new


@pytest.mark.parametrize("name", ["gateways", "meters", "relays"])
def test_an_id_may_be_the_name_of_a_table(town, name):
    add(town, name, name)
    assert parse(RegistryParser(), town) == town


def test_a_file_of_another_shape_is_parsed_whole(town):
    parser = RegistryParser()
    first = parse(parser, town)
    town.meters["m1"].label = "new"
    second = parser.parse(json.dumps(msgspec.to_builtins(town), indent=1).encode(), "file")
    assert parser.changes(first, second) == ([], ["m1"])
    town.meters["m1"].label = None
    assert parser.changes(second, parse(parser, town)) == ([], ["m1"])


@pytest.mark.parametrize("damage", [b',,"m64":', b'"m64":', b',"m64":1,"x":', b',"\xff":'])
def test_damage_between_two_blocks_is_refused(town, damage):
    parser = RegistryParser()
    parse(parser, town)
    with pytest.raises(InputError, match="file is damaged"):
        parser.parse(msgspec.json.encode(town).replace(b',"m64":', damage), "file")
