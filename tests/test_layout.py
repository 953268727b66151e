import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import jaxtraffic as jt

PACKAGE = Path(jt.__file__).parent
LAYERS = [
    *("errors", "output", "versioned_json"),
    *("kinetic", "macroscopic", "data", "calibration", "corridor", "stations", "studies"),
    *("report", "cli"),
]


def imports_of(path):
    """Dotted names, split, from anywhere in a file: inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def circle_in(package):
    """Modules of which each imports the next, or None."""
    modules = {}
    for path in package.rglob("*.py"):
        dotted = ".".join(path.relative_to(package.parent).with_suffix("").parts)
        modules[dotted.removesuffix(".__init__")] = path

    def module_of(name):
        return ".".join(name) if ".".join(name) in modules else ".".join(name[:-1])

    graph = {name: set(map(module_of, imports_of(path))) for name, path in modules.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1][::-1]
    return None


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    paths = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert paths
    for path in paths:
        for name in imports_of(path):
            if name[0] == "jaxtraffic":
                assert LAYERS.index(name[1]) <= LAYERS.index(layer), (path, name)
            if layer in ("kinetic", "macroscopic"):
                assert name[0] not in ("pandas", "matplotlib", "pathlib"), (path, name)


def test_there_is_no_import_circle():
    assert circle_in(PACKAGE) is None


def test_a_circle_through_a_function_is_found(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    (package / "a.py").write_text("from package import b")
    (package / "b.py").write_text("def late():\n    from package.a import name")
    assert set(circle_in(package)) == {"package.a", "package.b"}


def test_no_class_name_is_used_twice_and_each_module_says_what_it_does():
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}
    assert not [path for path, tree in trees.items() if not ast.get_docstring(tree)]
    names = [x.name for tree in trees.values() for x in tree.body if isinstance(x, ast.ClassDef)]
    assert not {name for name in names if names.count(name) > 1}
