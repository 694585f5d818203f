"""Takes a meter's keys from files, the environment or a prompt. No message shows a key."""

import codecs
import getpass
import os
import sys
from pathlib import Path
from typing import NamedTuple

from vsmgw.cli.common import say
from vsmgw.errors import InputError
from vsmgw.formats.keys import parse_key

AES_VARIABLE = "VSMGW_AES_KEY"
AUTH_VARIABLE = "VSMGW_AUTH_KEY"
WAYS = f"give it with --file, in {AES_VARIABLE}, or at the prompt"

# More than `parse_key` takes, so that it refuses what was cut short here.
_MAX_BYTES = 8192


class GivenKey(NamedTuple):
    """A key, and where it came from."""

    key: bytes
    source: str


class GivenKeys(NamedTuple):
    """What a user has given. None leaves that key as it is."""

    aes: GivenKey | None
    auth: GivenKey | None


def _parsed(text: str, source: str) -> GivenKey:
    try:
        return GivenKey(parse_key(text), source)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _text_of(data: bytes) -> str:
    # Windows PowerShell writes UTF-16.
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return data.decode("utf-16" if is_wide else "utf-8", errors="replace")


def _typed(prompt: str) -> str:
    try:
        return getpass.getpass(prompt, sys.stderr)
    except EOFError:
        return ""
    except UnicodeError:
        raise InputError("the prompt: a key has only the hex digits 0-9 and A-F") from None


def _from_file(option: str, name: str | None) -> GivenKey | None:
    if name is None:
        return None
    if name == "-" and sys.stdin.isatty():
        return _parsed(_typed(f"Key for {option}: "), "the prompt")
    if name == "-":
        return _parsed(_text_of(sys.stdin.buffer.read(_MAX_BYTES)), "standard input")
    try:
        with Path(name).open("rb") as file:
            return _parsed(_text_of(file.read(_MAX_BYTES)), option)
    except OSError as error:
        # The name may be the key itself.
        raise InputError(f"{option} takes the name of a file: {error.strerror}") from None


def _from_variable(variable: str) -> GivenKey | None:
    text = os.environ.get(variable)
    return _parsed(text, variable) if text else None


def _from_prompt(prompt: str) -> GivenKey | None:
    """Without a terminal, the answer is the next line of standard input."""
    if sys.stdin.isatty():
        text = _typed(prompt)
        source = "the prompt"
    else:
        text = _text_of(sys.stdin.buffer.readline(_MAX_BYTES))
        source = "standard input"
    return _parsed(text, source) if text.strip() else None


def take_keys(aes_file: str | None, auth_file: str | None) -> GivenKeys:
    """Both come from the first kind of source that has any.

    So a variable that was set for another meter never joins a key from a file.
    """
    variables = [name for name in (AES_VARIABLE, AUTH_VARIABLE) if os.environ.get(name)]
    if aes_file == "-" and auth_file == "-":
        raise InputError("only one of --file and --auth-file can be standard input")
    if aes_file is not None or auth_file is not None:
        for variable in variables:
            say(f"{variable} is ignored, since a file is given.")
        return GivenKeys(_from_file("--file", aes_file), _from_file("--auth-file", auth_file))
    if variables:
        return GivenKeys(_from_variable(AES_VARIABLE), _from_variable(AUTH_VARIABLE))
    aes = _from_prompt("AES key, 32 hex digits (hidden): ")
    auth = _from_prompt("Authentication key, if the meter has one (Enter to skip): ")
    return GivenKeys(aes, auth)
