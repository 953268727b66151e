import warnings

import jax
import numpy as np
import pytest
from jax._src import compilation_cache

from jaxtraffic.calibration.numerics import compiled_cache, source
from jaxtraffic.calibration.numerics.programs import traced_once
from jaxtraffic.cli.runtime import start_jax


@pytest.fixture
def saved_programs(tmp_path, monkeypatch):
    values = jax.config.values | {"jax_compilation_cache_dir": str(tmp_path)}
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: values))
    return tmp_path / "traced"


def test_a_program_is_traced_once_for_each_label_and_shape(saved_programs):
    traces = []

    def run(label, factor, size=3):
        def scale(inputs):
            traces.append(label)
            return (factor * inputs["x"],)

        return float(traced_once(label, scale)({"x": np.ones(size)})[0].sum())

    assert [run("twice", 2), run("twice", 2), run("thrice", 3), run("twice", 2, 4)] == [6, 6, 9, 8]
    assert traces == ["twice", "thrice", "twice"]

    for path in saved_programs.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert run("twice", 2) == 6
    assert len(traces) == 4


def test_code_edited_after_import_neither_fills_nor_reads_the_cache(saved_programs, monkeypatch):
    module = saved_programs.parent / "kinetic" / "law.py"
    module.parent.mkdir()
    monkeypatch.setattr(source, "_PACKAGE", saved_programs.parent)

    def import_package():
        monkeypatch.setattr(source, "_AT_IMPORT", source._digest_of_files())

    def run(factor):
        return float(traced_once("law", lambda x: (factor * x,))(1.0)[0])

    module.write_text("factor = 2")
    import_package()
    assert run(2) == 2
    module.write_text("factor = 3")
    assert [run(2), run(3)] == [2, 3]  # The old code, and then the new one reloaded.
    import_package()
    assert run(3) == 3
    assert len(list(saved_programs.iterdir())) == 2


@pytest.fixture
def new_cache(tmp_path, monkeypatch):
    """The command's cache, started in an empty folder. A warning is an error."""
    earlier = jax.config.jax_compilation_cache_dir
    monkeypatch.setenv("JAXTRAFFIC_CACHE", str(tmp_path / "cache"))
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    start_jax()
    with warnings.catch_warnings(action="error"):
        yield tmp_path / "cache"
    jax.config.update("jax_compilation_cache_dir", earlier)
    compilation_cache.reset_cache()


def compile_and_run():
    return float(jax.jit(lambda x: 3 * x + 1)(np.float64(2)))


def test_the_cache_is_private_and_a_truncated_entry_heals(new_cache):
    assert [x.stat().st_mode & 0o777 for x in (new_cache, new_cache / "compiled")] == [0o700] * 2
    assert compile_and_run() == 7
    [entry] = (new_cache / "compiled").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert compile_and_run() == 7
    healed = entry.stat()
    assert healed.st_size > 100
    assert compile_and_run() == 7
    assert entry.stat().st_ino == healed.st_ino


def test_a_read_only_cache_is_silent(new_cache, monkeypatch):
    refused = []

    def refuse(contents):  # Permissions would not stop a test that runs as root.
        refused.append(contents)
        raise PermissionError

    monkeypatch.setattr(compiled_cache, "write_files", refuse)
    assert compile_and_run() == 7
    assert len(refused) == 1
