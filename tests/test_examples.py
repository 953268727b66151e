"""Every public name explains its arguments and has an example, and the examples run."""

import doctest
import enum
import inspect
import re
from importlib.resources import files

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic as jt

SAMPLE = files("jaxtraffic") / "samples/simulated_bottleneck.csv"


class Given(dict):
    """The names that examples take as given. The fit is made only if an example names it."""

    def __missing__(self, name):
        self[name] = jt.read(SAMPLE) if name == "data" else jt.fit(self["data"])
        return self[name]

    def for_example(self, example):
        source = "".join(step.source for step in example.examples)
        used = set(re.findall(r"(?<![.\w])(data|fit)\b", source))
        return {"jt": jt, "jax": jax, "jnp": jnp, "np": np} | {name: self[name] for name in used}


@pytest.fixture(scope="module")
def given():
    return Given()


@pytest.mark.parametrize("name", jt.__all__)
def test_a_public_name_has_an_example_that_runs(name, given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(getattr(jt, name), name)
    examples = [example for example in found if example.examples]
    assert name in [example.name for example in examples], f"{name} has no example"
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for example in examples:
        example.globs = given.for_example(example)
        runner.run(example, out=report.append)
    assert not runner.failures, "".join(report)


def unexplained(function, text):
    """The arguments that have no line of their own in `text`, as in `lower, upper: ...`."""
    heads = re.findall(r"^\s+([\w*, ]+):", text, flags=re.MULTILINE)
    explained = set(re.findall(r"\w+", " ".join(heads)))
    arguments = inspect.signature(function).parameters
    return [x for x in arguments if x not in explained | {"self"} and not x.startswith("_")]


@pytest.mark.parametrize("name", jt.__all__)
def test_a_public_name_explains_its_arguments(name):
    value = getattr(jt, name)
    assert value.__doc__
    if isinstance(value, enum.EnumType) or (
        inspect.isclass(value) and issubclass(value, Exception)
    ):
        return
    assert not unexplained(value, value.__doc__)
    members = {x: getattr(value, x) for x in vars(value) if not x.startswith("_")}
    methods = {k: x for k, x in members.items() if inspect.isroutine(x) or isinstance(x, property)}
    assert not [member for member, method in methods.items() if not method.__doc__]
