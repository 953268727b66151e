"""Build the documentation site, offline. Any warning, such as a broken link, is a failure.

The Markdown is written for the repository. It is copied to a scratch folder with the repository's
layout, so that its links hold, and the generated pages are added there.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

from gallery import gallery_page
from notebook_pages import notebook_page
from reference import command_page, reference_pages, scenario_page
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
REPOSITORY = HERE.parents[1]
LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+")

# Pages of docs/, and patterns. A page that is in none of these comes last, under "More".
NAVIGATION = {
    "Start": "tutorial notebooks/*.md gallery changes",
    "The model": "model python waves paper",
    "Fitting it": "data calibration fit-method engineering batches",
    "Research": "own-model stations minnesota minnesota-results results paper-on-roads",
    "Closures and corridors": "road road-method corridors corridor-results sumo",
    "Reference": "api reference/*.rst model-file performance troubleshooting development",
    "More": "*",
}


def gather(source: Path) -> None:
    """Write every page under `source`, with the pictures and files that it links to."""
    for path in (REPOSITORY / "README.md", *(REPOSITORY / "docs").glob("*.md")):
        write(source / page_for(path), relinked(path, path.read_text(encoding="utf-8"), source))
    for path in (REPOSITORY / "notebooks").glob("*.ipynb"):
        page = notebook_page(path, source / "notebooks")
        write(source / page_for(path), relinked(path, page, source))
    for name, page in (reference_pages() | command_page() | scenario_page()).items():
        write(source / "reference" / name, page)
    write(source / "docs/gallery.md", gallery_page(sections(source)))
    with (source / "index.md").open("a", encoding="utf-8") as index:
        index.write(navigation(source))


def page_for(path: Path) -> Path:
    """Where a file of the repository stands on the site."""
    if path == REPOSITORY / "notebooks":
        path = min(path.glob("*.ipynb"))
    if path == REPOSITORY / "README.md":
        return Path("index.md")
    relative = path.relative_to(REPOSITORY)
    return relative.with_suffix(".md") if path.suffix == ".ipynb" else relative


def relinked(path: Path, text: str, source: Path) -> str:
    """`text` with its links aimed at the site's pages. Other files are copied, as downloads."""

    def aim(link: re.Match[str]) -> str:
        target = (path.parent / link[0]).resolve()
        if not target.exists():
            return link[0]  # Sphinx reports it.
        place = source / page_for(target)
        if target.is_dir() and place.suffix != ".md":
            place = Path(shutil.make_archive(str(place), "zip", target))
        elif place.suffix != ".md":
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(target, place)
        return Path(os.path.relpath(place, (source / page_for(path)).parent)).as_posix()

    # GitHub also takes $`...`$, which keeps Markdown out of a formula.
    return LINK.sub(aim, re.sub(r"\$`([^`]+)`\$", r"$\1$", text))


def sections(source: Path) -> dict[str, list[Path]]:
    groups: dict[str, list[Path]] = {}
    for caption, patterns in NAVIGATION.items():
        listed = {page for group in groups.values() for page in group}
        globs = [x if "/" in x else f"docs/{x}.md" for x in patterns.split()]
        pages = (page for glob in globs for page in sorted(source.glob(glob)))
        groups[caption] = [page for page in pages if page not in listed]
    return groups


def navigation(source: Path) -> str:
    text = ""
    for caption, pages in sections(source).items():
        if entries := "\n".join(page.relative_to(source).as_posix() for page in pages):
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"
    return text


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def outside_requests(site: Path) -> list[str]:
    """What a browser would fetch from another host on opening a page. Links are not fetched."""
    fetched = re.compile(
        r"""(?:\bsrc=|<link\b[^>]*\bhref=|url\(|@import\s+)["']?((?:https?:)?//[^"')\s]+)"""
    )
    return [
        f"{path.relative_to(site)} loads {address}"
        for path in (*site.rglob("*.html"), *site.rglob("*.css"))
        for address in fetched.findall(path.read_text(encoding="utf-8"))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=REPOSITORY / "build/site", help="the folder")
    out = parser.parse_args().out
    with tempfile.TemporaryDirectory() as scratch:
        source, trees = Path(scratch, "source"), Path(scratch, "trees")
        gather(source)
        if build_main(["-W", "-q", "-c", str(HERE), "-d", str(trees), str(source), str(out)]):
            sys.exit("The site has the faults above.")
    if requests := outside_requests(out):
        sys.exit("\n".join(["The site must load nothing from another host.", *requests]))
    print(f"Open {out / 'index.html'}")


if __name__ == "__main__":
    main()
