"""The three kinds of report, in headless Chromium, on a desktop and on a phone.

JAXTRAFFIC_TEST_BROWSER names the browser, and makes its absence a failure. Otherwise it is sought
on the PATH.
"""

import json
import os
import shutil
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import pandas as pd
import pytest

import jaxtraffic as jt

CHECKOUT = Path(__file__).parents[2]
MARKUP = "<img src=x onerror=alert(1)><b id=bold>$x^{$&amp;"
SCREENS = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 360, "height": 740}}


@pytest.fixture(scope="module")
def browser():
    if not (program := os.environ.get("JAXTRAFFIC_TEST_BROWSER")):
        pytest.importorskip("playwright", reason="install the browser extra")
        found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
        if not (program := next(filter(None, found), None)):
            pytest.skip("there is no Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def reports(browser, tmp_path_factory):
    """Each has `MARKUP` for a name: the file's, an event's and a station's."""
    folder = tmp_path_factory.mktemp("reports")
    data = jt.read(files("jaxtraffic") / "samples/simulated_bottleneck.csv")
    data = replace(data, sources=(MARKUP,))
    fit = jt.fit(data)

    scenario = (CHECKOUT / "examples/tutorial.toml").read_text(encoding="utf-8")
    lines = [line for line in scenario.splitlines() if not line.startswith("name")]
    scenario = "\n".join(lines).replace("[[event]]", f"[[event]]\nname = '{MARKUP}'")
    (folder / "closure.toml").write_text(scenario, encoding="utf-8")

    saved = (CHECKOUT / "tests/corridor/fixtures/corridor-v2.json").read_text(encoding="utf-8")
    (folder / "corridor.json").write_text(saved.replace('"S3"', json.dumps(MARKUP)), "utf-8")
    rows = pd.read_csv(CHECKOUT / "examples/simulated_corridor.csv").replace("S3", MARKUP)

    pages = {
        "fit": jt.html_report(fit, data),
        "study": jt.html_report(jt.run_study(fit, folder / "closure.toml", draws=0)),
        "corridor": jt.html_report(jt.replay(rows, corridor=folder)),
    }
    for kind, page in pages.items():
        (folder / f"{kind}.html").write_text(page, encoding="utf-8")
    return folder


@pytest.mark.parametrize("screen", SCREENS)
@pytest.mark.parametrize("kind", ["fit", "study", "corridor"])
def test_a_report_opens_cleanly(browser, reports, kind, screen):
    page = browser.new_page(viewport=SCREENS[screen], offline=True)
    address, requests, complaints = (reports / f"{kind}.html").as_uri(), [], []
    page.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        page.on(event, complaints.append)
    page.goto(address)
    page.screenshot(path=reports / f"{kind}-{screen}.png", full_page=True)

    assert not complaints
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert page.evaluate("document.documentElement.scrollWidth") <= SCREENS[screen]["width"]
    widths = page.evaluate("[...document.images].map(x => x.complete && x.naturalWidth)")
    assert widths and all(widths)
    assert MARKUP in page.inner_text("body")
    assert not page.locator("#bold, img[onerror], script").count()
