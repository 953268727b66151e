import jax
import numpy as np
import pytest

from jaxtraffic.calibration.numerics.programs import traced_once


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
