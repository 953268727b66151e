import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from jaxtraffic.cli import runtime


@pytest.fixture
def new_cache(tmp_path, monkeypatch):
    """The command's cache, started in an empty folder. No warning may reach the user."""
    earlier = jax.config.jax_compilation_cache_dir
    monkeypatch.setattr(runtime, "_CACHE_BYTES", 20_000)
    monkeypatch.setenv("JAXTRAFFIC_CACHE", str(tmp_path / "cache"))
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    with warnings.catch_warnings(record=True) as shown:
        runtime.start_jax()
        yield tmp_path / "cache"
    assert not shown
    jax.config.update("jax_compilation_cache_dir", earlier)
    jax.config.update("jax_compilation_cache_max_size", -1)
    compilation_cache.reset_cache()


def compile_and_run(factor=3):
    return float(jax.jit(lambda x: factor * x + 1)(np.float64(2)))


def test_the_cache_is_private_and_a_truncated_entry_heals(new_cache):
    assert [x.stat().st_mode & 0o777 for x in (new_cache, new_cache / "programs")] == [0o700] * 2
    assert compile_and_run() == 7
    [entry] = (new_cache / "programs").glob("*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert compile_and_run() == 7
    healed = entry.stat()
    assert healed.st_size > 100
    assert compile_and_run() == 7
    assert entry.stat().st_ino == healed.st_ino


def test_the_cache_stays_within_its_limit(new_cache):
    for factor in range(30):
        compile_and_run(factor)
    sizes = [entry.stat().st_size for entry in (new_cache / "programs").glob("*-cache")]
    assert 1 < len(sizes) < 30
    assert sum(sizes) <= 20_000


def test_a_read_only_cache_is_silent(new_cache, monkeypatch):
    refused = []

    def refuse(path, contents):  # Permissions would not stop a test that runs as root.
        refused.append(contents)
        raise PermissionError

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert compile_and_run() == 7
    assert len(refused) == 1
