"""Prints, as JSON, the names that only a version's code can tell.

It runs as a script with that version on the path, so it imports nothing from the tests.
"""

import ast
import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import click
import msgspec
from msgspec import inspect as types

PACKAGES = ("vsmgw", "meter_emulator", "loadtests")
# docs/reference.md calls what these export public.
PUBLIC_MODULES = ("vsmgw.reliability", "vsmgw.analysis", "vsmgw.report")
PUBLIC_ERRORS = ("InputError",)
INTERNAL_MEMBERS = {"Fit.family", "Curve.size", "Curve.shape", "Curve.span"}
# The first two take internal members, and an exception has no signature.
NOT_CONSTRUCTED = ("Fit", "Curve", *PUBLIC_ERRORS)
# These events reach the log through a variable, so their text counts wherever it stands.
INDIRECT_EVENTS = (
    "topic ignored",
    "value left out or corrected",
    "replica is ready",
    "replica is not ready",
)


def commands(command, words):
    """Yields each command's words, with its arguments, options and their choices."""
    names = []
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for parameter in command.params:
        if parameter in arguments:
            spellings = [f"argument {arguments.index(parameter) + 1}"]
        elif parameter.is_flag:
            spellings = parameter.opts + parameter.secondary_opts
        else:
            spellings = [f"{option} VALUE" for option in parameter.opts]
        names += spellings
        name = spellings[0]
        names += [f"{name} = {choice}" for choice in getattr(parameter.type, "choices", ())]
        if parameter.multiple or parameter.nargs == -1:
            names.append(f"{name} may be repeated")
        if parameter.required:
            names.append(f"{name} is required")
    yield words, names
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from commands(command.get_command(context, name), f"{words} {name}")


def parameters(function):
    names = []
    given = [
        each for each in inspect.signature(function).parameters.values() if each.name != "self"
    ]
    for position, parameter in enumerate(given, 1):
        names.append(parameter.name)
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            names.append(f"{parameter.name} at position {position}")
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty and not is_variadic:
            names.append(f"{parameter.name} is required")
    return names


def members(cls):
    names = {name for name in dir(cls) if not name.startswith("_")}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    names -= {*dir(tuple), *dir(Exception)} - vars(cls).keys()
    return sorted(name for name in names if f"{cls.__name__}.{name}" not in INTERNAL_MEMBERS)


def python_names():
    """Yields each public module, class and function, with its members or parameters."""
    exports = {name: importlib.import_module(name).__all__ for name in PUBLIC_MODULES}
    exports["vsmgw.errors"] = PUBLIC_ERRORS
    for module_name, names in exports.items():
        module = importlib.import_module(module_name)
        present = [name for name in names if hasattr(module, name)]
        yield module_name, present
        for name in present:
            value = getattr(module, name)
            path = f"{module_name}.{name}"
            if inspect.isfunction(value):
                yield f"{path}()", parameters(value)
            elif inspect.isclass(value):
                yield path, members(value)
                if name not in NOT_CONSTRUCTED:
                    yield f"{path}()", parameters(value)
                for member in members(value):
                    method = getattr(value, member, None)
                    if inspect.isfunction(method) or inspect.ismethod(method):
                        yield f"{path}.{member}()", parameters(method)


def keys(kind, path="", enclosing=()):
    """Yields the keys of a msgspec type as they are encoded, with each one's type or values."""
    if isinstance(kind, types.Metadata):
        yield from keys(kind.type, path, enclosing)
    elif isinstance(kind, types.UnionType):
        for member in kind.types:
            if not isinstance(member, types.NoneType):
                yield from keys(member, path, enclosing)
    elif isinstance(kind, types.LiteralType):
        yield from (f"{path} = {value}" for value in kind.values)
    elif isinstance(kind, types.DictType):
        yield from keys(kind.value_type, f"{path}.*", enclosing)
    elif isinstance(kind, types.CollectionType):
        yield from keys(kind.item_type, f"{path}[]", enclosing)
    elif isinstance(kind, types.TupleType):
        for position, item in enumerate(kind.item_types):
            yield from keys(item, f"{path}[{position}]", enclosing)
    elif hasattr(kind, "fields"):
        if kind.cls not in enclosing:
            yield from _field_keys(kind, path, (*enclosing, kind.cls))
    else:
        yield f"{path}: {type(kind).__name__.removesuffix('Type').lower()}"


def _field_keys(kind, path, enclosing):
    if getattr(kind, "tag", None) is not None:
        path += f"<{kind.tag_field}={kind.tag}>"
        yield path
    is_array = isinstance(kind, types.NamedTupleType) or getattr(kind, "array_like", False)
    for position, field in enumerate(kind.fields):
        name = f"{position}({field.encode_name})" if is_array else field.encode_name
        field_path = f"{path}.{name}" if path else name
        yield from keys(field.type, field_path, enclosing)
        if field.required:
            yield f"{field_path} is required"


def source_files():
    """Yields each module's name and file."""
    for package in PACKAGES:
        folder = Path(importlib.import_module(package).__file__).parent
        for path in sorted(folder.rglob("*.py")):
            parts = path.relative_to(folder.parent).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__"), path


def structs():
    for module_name, path in source_files():
        # Importing a script could run it, and a module without a class has no struct.
        if path.name == "__main__.py" or "\nclass " not in path.read_text():
            continue
        for name, value in vars(importlib.import_module(module_name)).items():
            is_struct = inspect.isclass(value) and issubclass(value, msgspec.Struct)
            if not is_struct or value.__module__ != module_name or name != value.__name__:
                continue
            try:
                kind = types.type_info(value)
            except (NameError, TypeError):
                # msgspec cannot decode it, so it is never stored.
                continue
            yield f"{module_name}:{name}", list(dict.fromkeys(keys(kind)))


def log_events():
    events = set()
    for _, path in source_files():
        text = path.read_text()
        events |= {event for event in INDIRECT_EVENTS if f'"{event}"' in text}
        if "logs." not in text:
            continue
        for node in ast.walk(ast.parse(text)):
            match node:
                case ast.Call(
                    func=ast.Attribute(value=ast.Name("logs"), attr="info" | "warning" | "error"),
                    args=[event, *_],
                ):
                    texts = [each for each in ast.walk(event) if isinstance(each, ast.Constant)]
                    events |= {each.value for each in texts if isinstance(each.value, str)}
    return sorted(events)


def main():
    from vsmgw.cli import cli

    found = {
        "commands": dict(commands(cli, "vsmgw")),
        "python": dict(python_names()),
        "structs": dict(structs()),
        "log_events": log_events(),
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
