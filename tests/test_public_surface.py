"""A program written against any release keeps working. Additions are free."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests import public_surface
from tests.public_surface import breaks, describe_signature

TESTS = Path(__file__).parent
RELEASES = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted((TESTS / "released").glob("*.json"))
}


@pytest.fixture(scope="module")
def current():
    """Described in a process of its own, since the scripts change JAX's settings."""
    names = {name for release in RELEASES.values() for name in release["names"]}
    command = [sys.executable, public_surface.__file__, *names]
    done = subprocess.run(command, cwd=TESTS.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize("part", ["names", "commands", "scenario keys", "scripts"])
@pytest.mark.parametrize("version", RELEASES)
def test_nothing_released_is_broken(current, version, part):
    assert RELEASES[version][part]
    found = list(breaks(RELEASES[version][part], current[part]))
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("changed", "is_break"),
    [
        (lambda a, b=1, new=2, *, c=3, newer=4: None, False),
        (lambda a=0, b=1, c=3: None, False),
        (lambda a, b=2, *, c=3: None, True),
        (lambda a, b, *, c=3: None, True),
        (lambda a, new=2, b=1, *, c=3: None, True),
        (lambda a, *, b=1, c=3: None, True),
        (lambda a, b=1, *, renamed=3: None, True),
        (lambda a, b=1, *, c=3, new: None, True),
    ],
)
def test_a_break_is_told_from_an_addition(changed, is_break):
    released = describe_signature(lambda a, b=1, *, c=3: None)
    assert any(breaks(released, describe_signature(changed))) == is_break
