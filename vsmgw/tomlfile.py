"""Reads TOML that people write into typed tables, with errors that name the key."""

import codecs
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import msgspec

from vsmgw.errors import InputError, check_version

MAX_BYTES = 1 << 20

T = TypeVar("T")


class Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """The base of every TOML table. An unknown key is an error, so that a typo is noticed."""


def _known_keys(kind: type) -> set[str]:
    definitions = msgspec.json.schema(kind)["$defs"].values()
    return {key for definition in definitions for key in definition.get("properties", ())}


def _choices(kind: type, key: str) -> list[object]:
    for definition in msgspec.json.schema(kind)["$defs"].values():
        field = definition.get("properties", {}).get(key, {})
        for option in (field, field.get("items", {}), *field.get("anyOf", ())):
            if "enum" in option:
                return [each for each in option["enum"] if each is not None]
    return []


def _explain_unknown_key(key: str, place: str, kind: type) -> str:
    from difflib import get_close_matches

    message = f"unknown key {key!r} in [{place}]" if place else f"unknown key {key!r}"
    matches = get_close_matches(key.lower(), _known_keys(kind), n=1)
    if not matches:
        return message
    if matches[0] != key:
        return f"{message}; did you mean {matches[0]!r}?"
    if key in getattr(kind, "__struct_fields__", ()):
        return f"{message}; it belongs at the top of the file"
    return f"{message}; it belongs in another table"


def _explain(error: msgspec.ValidationError, kind: type) -> str:
    """msgspec's message, such as "Invalid enum value 3 - at `$.profile[0].taf`", for a person."""
    problem, _, place = str(error).partition(" - at ")
    place = place.strip("`$.")
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.S):
        return _explain_unknown_key(unknown[1], place, kind)
    if missing := re.fullmatch(r"Object missing required field `(.*)`", problem):
        problem = f"the key {missing[1]!r} is missing"
    _, _, last_step = place.rpartition(".")
    key, _, _ = last_step.partition("[")
    if choices := _choices(kind, key):
        problem += f"; use one of {', '.join(map(str, choices))}"
    return f"{place}: {problem}" if place else problem


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    with path.open("rb") as file:
        data = file.read(max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than {max_bytes >> 20} MiB")
    # Windows editors write a BOM, and PowerShell writes UTF-16.
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8 text") from None


def _culprit(text: str, error: Exception) -> str:
    """Shows the character that an error is about, which an editor may hide.

    It quotes no more, since the line may hold a password.
    """
    place = re.search(r"at line (\d+), column (\d+)", str(error))
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1].removesuffix("\r")
    character = line[int(place[2]) - 1 :][:1]
    return f": found {character!r}" if character else ""


def parse_toml(
    text: str,
    name: object,
    kind: type[T],
    version: int,
    parse_float: Callable[[str], object] = float,
) -> T:
    try:
        data = tomllib.loads(text, parse_float=parse_float)
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(f"{name}: not valid TOML: {error}{_culprit(text, error)}") from None
    found_version = data.get("version")
    if isinstance(found_version, int):
        check_version(name, found_version, version)
    return convert(data, name, kind)


def convert(data: object, name: object, kind: type[T]) -> T:
    try:
        return msgspec.convert(data, kind)
    except msgspec.ValidationError as error:
        raise InputError(f"{name}: {_explain(error, kind)}") from None
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def read_toml(path: Path, kind: type[T], version: int) -> T:
    return parse_toml(read_text(path), path, kind, version)
