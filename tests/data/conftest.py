import pytest

from jaxtraffic.data.cells import files
from jaxtraffic.errors import spelled_as_flags


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(params=["copied", "in place"])
def both_routes(request, monkeypatch):
    """Run a test again as if its files were large enough to be read where they lie."""
    if request.param == "in place":
        monkeypatch.setattr(files, "LEAST_MAPPED_BYTES", 1)


@pytest.fixture(autouse=True)
def as_in_the_command():
    with spelled_as_flags():
        yield
