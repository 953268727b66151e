"""The gallery: every picture of the pages, with a link to the section that explains it."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

PICTURE_OR_HEADING = re.compile(r"```.*?```|^(#+) ([^\n]+)|!\[([^\]]+)\]\(([^)]+)\)", re.M | re.S)


def gallery_page(sections: Mapping[str, list[Path]]) -> str:
    text = "# Gallery\n\nEach caption leads to the picture's method and data.\n"
    for title, pages in sections.items():
        cards = "".join(x for page in pages if page.parent.name == "docs" for x in _cards(page))
        if cards:
            text += f"\n## {title}\n\n```{{container}} gallery\n{cards}```\n"
    return text


def _cards(page: Path) -> Iterator[str]:
    section = page.name
    for level, heading, caption, picture in PICTURE_OR_HEADING.findall(page.read_text("utf-8")):
        if len(level) > 1:
            anchor = re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
            section = f"{page.name}#{anchor}"
        elif picture:
            yield f"\n![{caption}]({picture}) [{caption}]({section})\n"
