"""The reference pages: public names, commands and scenario keys, each from the code."""

import argparse
import inspect
import textwrap
from functools import partial

import jaxtraffic as jt
from jaxtraffic.cli.main import COMMANDS, build_parser
from jaxtraffic.studies.notation import US_KEYS
from jaxtraffic.studies.scenario_keys import TABLES, descriptions

# A name goes on the page of the part of the package that defines it.
PAGES = {
    "The kinetic model": ("kinetic",),
    "Reading data": ("data",),
    "Fitting and reports": ("calibration", "stations", "report"),
    "Roads and baselines": ("macroscopic", "studies", "corridor"),
    "Errors": ("errors",),
}


def reference_pages() -> dict[str, str]:
    titles = {part: title for title, parts in PAGES.items() for part in parts}
    pages = {title: heading(title, "=") + ".. currentmodule:: jaxtraffic\n\n" for title in PAGES}
    for name in sorted(jt.__all__, key=str.casefold):
        value = getattr(jt, name)
        pages[titles[value.__module__.split(".")[1]]] += entry(name, value)
    return {
        f"{number}-{PAGES[title][0]}.rst": page
        for number, (title, page) in enumerate(pages.items(), 1)
    }


def entry(name: str, value: object) -> str:
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n\n"
    if issubclass(value, Exception):
        return f".. autoexception:: {name}\n   :show-inheritance:\n\n"
    # Results are not built by hand, so their constructors are not shown.
    signature = "()" if "Args:" not in value.__doc__ else ""
    return f".. autoclass:: {name}{signature}\n   :members:\n\n"


def command_page() -> dict[str, str]:
    page = heading("Commands", "=")
    for name in COMMANDS:
        (commands,) = build_parser(name)._subparsers._group_actions
        parser = commands.choices[name]
        parser.formatter_class = partial(argparse.HelpFormatter, width=84)
        parser.color = False  # Python 3.14 would colour it.
        usage = textwrap.indent(parser.format_help(), "   ")
        page += heading(f"jaxtraffic {name}", "-") + f".. code-block:: text\n\n{usage}\n"
    return {"0-commands.rst": page}


def scenario_page() -> dict[str, str]:
    us_keys = ", ".join(f"``{us}`` for ``{metric}``" for us, (metric, _) in US_KEYS.items())
    page = heading("Scenario keys", "=") + f"In US units, write {us_keys}.\n\n"
    for title, table in TABLES.items():
        page += heading(title, "-")
        for key, meaning in descriptions(table).items():
            page += f"``{key}``\n   {meaning or 'As for :func:`jaxtraffic.read`.'}\n\n"
    return {"0-scenarios.rst": page}


def heading(title: str, rule: str) -> str:
    return f"{title}\n{rule * len(title)}\n\n"
