"""The Python of every page of the manual runs, a page's blocks in order and in one namespace."""

import re
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt

ROOT = Path(__file__).parents[1]
SAMPLE = "jaxtraffic/samples/simulated_bottleneck.csv"
# The files that the pages name, and the small one that stands for each.
FILES = {
    SAMPLE: SAMPLE,
    "jaxtraffic-demo/simulated_bottleneck.csv": SAMPLE,
    "station.csv": SAMPLE,
    "district.csv": "examples/simulated_corridor.csv",
    "road/model.json": "tests/calibration/fixtures/model-v3.json",
    "corridor/corridor.json": "tests/corridor/fixtures/corridor-v2.json",
}
# What the text around the code says that it gives.
CLAIMS = {
    "README.md": "slopes.gamma > 0 > slopes.vehicles[1].length",
    "tutorial.md": "study.simulation.queue_km.max() > 0",
}


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), flags=re.DOTALL)


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks_of(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    for name, source in FILES.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / source, name)
    names = {"jt": jt, "jax": jax, "jnp": jnp, "np": np}
    with jax.numpy_rank_promotion("allow"):  # As for a user.
        for number, block in enumerate(blocks_of(page), 1):
            exec(compile(block, f"{page.name}, block {number}", "exec"), names)
    if page.name in CLAIMS:
        assert eval(CLAIMS[page.name], names)
