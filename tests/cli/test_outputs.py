"""The commands still write every file, column, key and estimate that a release did."""

import json
from pathlib import Path

import pytest

from tests.public_outputs import describe
from tests.public_surface import breaks

TESTS = Path(__file__).resolve().parents[1]
RELEASES = sorted((TESTS / "released/outputs").glob("*.json"))


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    return describe(TESTS.parent, tmp_path_factory.mktemp("outputs"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_no_released_output_is_gone(current, release):
    promised = json.loads(release.read_text(encoding="utf-8"))
    assert "capacity" in promised["demo"]["model.json"]["estimates"]
    found = list(breaks(promised, current))
    assert not found, "\n".join(found)
