"""Describe what a checkout promises its users, as JSON, and find what a later one breaks.

To pin a release, run this from the top of its checkout:

    python tests/public_surface.py > tests/released/VERSION.json
"""

import argparse
import ast
import dataclasses
import enum
import importlib
import inspect
import json
import runpy
import sys
from pathlib import Path
from unittest import mock

REQUIRED = "required"
OPTIONAL_PACKAGES = ("numba", "sklearn", "sumo", "uxsim")
# Results that only the package builds. Their fields are promised, and their constructors are not.
RESULTS = ("Fit", "Corridor", "Replay", "Study")
# Defaults that mean "every model", and so grow at the end when a model is added.
GROWING_DEFAULTS = ("models", "--models")
# Defaults that replaced one with wrong results. docs/changes.md says how to get the old ones.
CORRECTED_DEFAULTS = {("weights", "'auto'"): "'equal'"}
SPECIAL_METHODS = ("__call__", "__getitem__", "__iter__", "__len__")


def describe(checkout, also=()):
    """`also` are dotted names to describe though the checkout's own scripts don't import them."""
    sys.path.insert(0, str(checkout))
    package = importlib.import_module("jaxtraffic")
    assert Path(package.__file__).is_relative_to(checkout), package.__file__
    homes = imports_in(checkout / "jaxtraffic/__init__.pyi")
    for script in (checkout / "experiments/paper").glob("*.py"):
        homes += imports_in(script)
    paths = {*homes, *also, *(f"jaxtraffic.{name}" for name in package.__all__)}
    values = {path: lookup(path) for path in sorted(paths)}
    return {
        "names": {path: describe_value(x) for path, x in values.items() if x is not None},
        "commands": describe_commands(),
        "scenario keys": scenario_keys(),
        "scripts": describe_scripts(checkout),
    }


def imports_in(path):
    """The dotted names that a file takes from the package's modules."""
    return [
        f"{'jaxtraffic.' * node.level}{node.module}.{alias.name}"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("jaxtraffic"))
        for alias in node.names
    ]


def lookup(path):
    module, _, name = path.rpartition(".")
    try:
        return getattr(__import__(module, fromlist=[name]), name)
    except (ImportError, AttributeError):
        return None


def describe_value(value):
    if isinstance(value, enum.EnumType):
        return {"values": {member.name: member.value for member in value}}
    if inspect.isclass(value) and issubclass(value, Exception):
        return {"bases": {base.__name__: {} for base in value.__mro__[1:]}}
    if inspect.isclass(value):
        return describe_class(value)
    return describe_signature(value) if callable(value) else {}


def describe_class(kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members = {field.name: {} for field in fields if field.name[0] != "_"}
    for name in dir(kind):
        if (name in SPECIAL_METHODS or name[0] != "_") and name not in members:
            value = getattr(kind, name)
            members[name] = describe_signature(value) if callable(value) else {}
    return {"members": members} | (
        {} if kind.__name__ in RESULTS else describe_signature(kind.__init__)
    )


def describe_signature(function):
    order, arguments = [], {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name == "self":
            continue
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            arguments["*" if parameter.kind == parameter.VAR_POSITIONAL else "**"] = "any"
            continue
        if parameter.kind != parameter.KEYWORD_ONLY:
            order.append(name)
        is_required = parameter.default is parameter.empty
        arguments[name] = REQUIRED if is_required else spelling(parameter.default)
    return {"order": order, "arguments": arguments}


def spelling(default):
    if isinstance(default, Path):
        default = default.as_posix()
    text = repr(tuple(default) if isinstance(default, list) else default)
    return type(default).__name__ if " at 0x" in text else text


def describe_parser(parser):
    order, arguments, forms = [], {}, {}
    for action in parser._actions:
        if isinstance(action, argparse._HelpAction):
            continue
        if not action.option_strings:
            order.append(action.dest)
        for flag in action.option_strings or [action.dest]:
            is_required = action.required and action.nargs != "*"
            arguments[flag] = REQUIRED if is_required else spelling(action.default)
            forms[flag] = {"counts": {count: {} for count in value_counts(action.nargs)}}
            if action.choices:
                forms[flag]["choices"] = {str(choice): {} for choice in action.choices}
    return {"order": order, "arguments": arguments, "forms": forms}


def value_counts(nargs):
    """How many words a flag takes, so that taking more counts is an addition."""
    counts = {None: "1", "?": "0 1", "*": "0 1 many", "+": "1 many"}
    return counts.get(nargs, str(nargs)).split()


def describe_commands():
    main = importlib.import_module("jaxtraffic.cli.main")
    commands = {"jaxtraffic": describe_parser(main.build_parser(None))}
    for name in main.COMMANDS:
        (subparsers,) = main.build_parser(name)._subparsers._group_actions
        commands[name] = describe_parser(subparsers.choices[name])
    return commands


def scenario_keys():
    tables = importlib.import_module("jaxtraffic.studies.scenario_keys").KEYS
    return {table: {key: {} for key in keys} for table, keys in tables.items()}


class _Parsing(BaseException):
    """Stops a script where it would read its command line."""


def describe_scripts(checkout):
    def stop(parser, *_):
        raise _Parsing(parser)

    scripts = {}
    for path in sorted((checkout / "experiments").rglob("*.py")):
        with (
            mock.patch.object(argparse.ArgumentParser, "parse_args", stop),
            mock.patch.object(sys, "path", [str(path.parent), *sys.path]),
        ):
            name = path.relative_to(checkout).as_posix()
            try:
                if parser := parser_of(path):
                    scripts[name] = describe_parser(parser)
            except Exception as error:
                scripts[name] = {"fails": repr(error)}
    return scripts


def parser_of(script):
    """None for a module that other scripts import. An extra need not be installed."""
    while True:
        try:
            runpy.run_path(str(script), run_name="__main__")
            return None
        except _Parsing as stopped:
            return stopped.args[0]
        except ModuleNotFoundError as error:
            if error.name.split(".")[0] not in OPTIONAL_PACKAGES or error.name in sys.modules:
                raise
            sys.modules[error.name] = mock.MagicMock(__path__=[], __spec__=None)


def breaks(released, current, place=""):
    """A sentence for each way in which a program written for `released` could now fail."""
    if "fails" in current:
        yield f"{place} fails with {current['fails']}"
        return
    for key, promised in released.items():
        here = f"{place}/{key}"
        if key not in current:
            if key != "choices":  # With none listed, every word is taken.
                yield f"{here} is gone"
        elif key == "order":
            if current[key][: len(promised)] != promised:
                yield f"{here} was {promised}, and is {current[key]}"
        elif isinstance(promised, dict):
            yield from breaks(promised, current[key], here)
        elif key in GROWING_DEFAULTS and current[key].startswith(promised.rstrip(")")):
            continue
        elif promised not in (REQUIRED, current[key], CORRECTED_DEFAULTS.get((key, current[key]))):
            yield f"{here} was {promised}, and is {current[key]}"
    if "order" in released:
        for name, default in current.get("arguments", {}).items():
            if default == REQUIRED and name not in released["arguments"]:
                yield f"{place}/arguments/{name} is new and required"


def as_json(surface):
    """One line for each name, command, table or script, so that a difference can be read."""
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n}"
        for part, entries in surface.items()
    )
    return "{\n" + ",\n".join(parts) + "\n}"


if __name__ == "__main__":
    print(as_json(describe(Path.cwd(), also=sys.argv[1:])))
