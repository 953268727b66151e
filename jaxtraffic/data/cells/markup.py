"""XML as a stream of elements, with no entities and no tree kept in memory."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from jaxtraffic.data.cells.files import check_rows, check_size
from jaxtraffic.data.cells.text import TEXT
from jaxtraffic.errors import InputError

Element = tuple[str, Mapping[str, str]]


def is_xml(text: bytes) -> bool:
    return re.match(rb"\s*<[?!A-Za-z]", text) is not None


def elements(name: str, text: bytes) -> Iterator[Element]:
    """The tag and attributes of each element of UTF-8 `text`, the root first."""
    check_size(name, len(text), xml=True)
    stream = io.BytesIO(text)
    # The declaration may name the encoding that the text had before it became UTF-8.
    if declaration := re.match(rb"\s*<\?xml[^>]*\?>", text):
        stream.seek(declaration.end())
    parents = []
    try:
        for event, element in iterparse(stream, events=("start", "end")):
            if event == "start":
                parents.append(element)
                yield element.tag.rpartition("}")[2], element.attrib
            else:
                parents.pop()
                if parents:
                    del parents[-1][:]
    except ParseError as error:
        raise InputError(
            f"{name} is not well-formed XML ({error}). If it was cut short, get it again."
        ) from None
    except DefusedXmlException:
        raise InputError(f"{name} declares XML entities, which detector files don't.") from None


def attribute_table(
    name: str, stream: Iterator[Element], tag: str, attributes: Sequence[str]
) -> pd.DataFrame:
    """A row of text for each `tag`, with those of `attributes` that occur."""
    rows = []
    for found, values in stream:
        if found == tag:
            rows.append([values.get(attribute) for attribute in attributes])
            check_rows(name, len(rows))
    if not rows:
        raise InputError(f"{name} has no <{tag}> element, so it holds no measurements.")
    return pd.DataFrame(rows, columns=attributes, dtype=TEXT).dropna(axis="columns", how="all")
