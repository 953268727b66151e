"""The HTML that the reports share. Text given to these functions is escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin-bottom: 0; } h2 { font-size: 1.2rem; margin-top: 2rem; }
img { max-width: 100%; } .whole { max-width: 60%; } .scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.1rem .25rem 0;
         border-bottom: 1px solid #ddd; }
td:not(:last-child) { white-space: nowrap; }
.warnings { background: #fff6e5; border-left: 4px solid #e69f00; padding: .6rem 1rem .6rem 2rem; }
.answer { font-size: 1.15rem; }
.summary { display: grid; grid-template-columns: max-content 1fr; gap: .4rem 1.2rem; }
.summary dt { font-weight: 600; } .summary dd { margin: 0; }
.estimates { width: 100%; } .estimates td:first-child { white-space: normal; }
.estimates small { display: block; color: #555; }
.estimates td.caution { color: #8a4b00; white-space: normal; }
@media screen and (max-width: 44rem) {
  body { margin-top: 1rem; } .summary { display: block; } .summary dd { margin-bottom: .6rem; }
  .whole { max-width: none; } .scroll img { max-width: none; width: 185%; }
  .scores { font-size: .7rem; } .scores th, .scores td { padding-right: .3rem; }
  .scores td:not(:last-child) { white-space: normal; }
  .estimates tr { display: flex; flex-wrap: wrap; gap: 0 .6rem; padding: .35rem 0;
                  border-bottom: 1px solid #ddd; }
  .estimates td { border: 0; padding: 0; } .estimates td:first-child { width: 100%; }
  .estimates thead, .estimates td:empty { display: none; }
  .estimates td:nth-child(2) { font-weight: 600; }
  .estimates td[data-label]::before { content: attr(data-label) " "; color: #555; }
}
@media print {
  body { font-size: 10pt; margin: 0; } .scroll { overflow: visible; }
  table { font-size: 8.5pt; } h2 { break-after: avoid; margin-top: 1.2rem; }
  tr, img, li { break-inside: avoid; }
}
"""
_WIDEST_WHOLE_PX = 900


def html_page(title: str, parts: Iterable[str]) -> str:
    """One file that needs nothing beside it. `parts` are HTML, and empty ones are left out."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>jaxtraffic: {escape(title)}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join([f"<h1>{escape(title)}</h1>", *filter(None, parts)])
        + "\n</body></html>\n"
    )


def html_topics(lines: Iterable[tuple[str, str]]) -> str:
    """A summary: each line's topic, and its text."""
    body = "".join(f"<dt>{escape(topic)}</dt><dd>{escape(text)}</dd>" for topic, text in lines)
    return f'<dl class="summary">{body}</dl>'


def html_paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def html_list(items: Iterable[str], kind: str = "") -> str:
    body = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f'<ul class="{kind}">{body}</ul>' if body else ""


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]], kind: str = "") -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line(row, "td") for row in rows)
    opening = f'<table class="{kind}">' if kind else "<table>"
    return f'<div class="scroll">{opening}{line(header, "th")}{body}</table></div>' if rows else ""


def html_image(png: bytes, description: str, *, whole: bool = False) -> str:
    """A `whole` picture is never cut, as it has one panel or its panels are to be compared."""
    encoded = base64.b64encode(png).decode()
    image = f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'
    if whole:
        return f"<div>{image}</div>"
    # A picture of several panels scrolls sideways on a phone, one panel to the screen.
    wide = int.from_bytes(png[16:20]) > _WIDEST_WHOLE_PX
    return f'<div class="scroll">{image}</div>' if wide else f'<div class="whole">{image}</div>'
