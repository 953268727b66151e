"""Sphinx's settings. build.py, beside this file, gathers the pages and runs Sphinx."""

import re
import tomllib
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

_pyproject = Path(__file__).parents[2] / "pyproject.toml"
project = "jaxtraffic"
release = tomllib.loads(_pyproject.read_text(encoding="utf-8"))["project"]["version"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # Copies MathJax and its fonts into the site.
]

# Markdown as GitHub reads it.
myst_enable_extensions = ["dollarmath", "strikethrough"]
myst_dmath_allow_space = False
myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4
smartquotes_action = "D"  # Dashes only: quoted values are there to be copied.

# In a docstring, `name` links to a public name, and is otherwise code.
default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_copy_source = False
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["site.css"]


def as_restructured_text(app: Sphinx, kind: str, name: str, *rest: Any) -> None:
    """Docstrings are plain text with `code`, so escape what would be taken as markup."""
    lines = rest[-1]
    is_example = False
    for number, line in enumerate(lines):
        is_example = line.lstrip().startswith(">>>") or (is_example and bool(line.strip()))
        if not is_example:
            lines[number] = re.sub(r"(`[^`]+`)(\w?)|([*|])", _escaped, line)


def _escaped(match: re.Match[str]) -> str:
    code, ending, mark = match.groups()
    if mark:
        return f"\\{mark}"
    literal = code if re.fullmatch(r"`[\w.]+`", code) else f"`{code}`"
    return f"{literal}\\ {ending}" if ending else literal


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", as_restructured_text, priority=100)
