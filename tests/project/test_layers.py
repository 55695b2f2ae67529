"""No import runs upward or in a circle, and no package uses another's private names.

The engines know nothing of pandas or files. Imports inside functions count.
"""

import ast
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxepi

PACKAGE = Path(jaxepi.__file__).parent
LAYERS = [
    {"__init__", "arrays", "entries", "errors", "moved", "status", "runtime"},
    {"compiler"},
    {"batch"},
    {"laplace", "abc_smc"},
    {"models"},
    {"tables"},
    {"analyses"},
    {"figures"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
TABLE_LIBRARIES = {"pandas", "pyarrow", "python_calamine", "csv"}
FORBIDDEN_LIBRARIES = {
    **{
        name: TABLE_LIBRARIES | {"matplotlib"}
        for name in [*LAYERS[0], "compiler", "batch", "laplace", "abc_smc", "models"]
    },
    "tables": {"jax", "jaxlib", "optax", "diffrax", "matplotlib"},
    "analyses": {"matplotlib"},
}
SLOW_LIBRARIES = {"scipy", "matplotlib", "diffrax", "dask", "distributed", "python_calamine"}


def imported_names(source, package):
    """The full dotted name of everything imported, by a statement or by `import_module` with a literal."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            name = node.args[0]
            name = name.values[0] if isinstance(name, ast.JoinedStr) else name
            if isinstance(name, ast.Constant):
                yield resolve_name(name.value, package)


def layer_of(name):
    """The layer that holds a dotted name in jaxepi, seeing through the package's lazy exports."""
    first = [*name.split("."), "__init__"][1]
    home = jaxepi._HOMES.get(first, first).partition(".")[0]
    return home if home in HEIGHT else "__init__"


def faults(layer, source, package):
    for name in imported_names(source, package):
        library = name.partition(".")[0]
        if library in FORBIDDEN_LIBRARIES.get(layer, ()):
            yield name
        elif library == "jaxepi":
            other = layer_of(name)
            is_sibling_engine = {layer, other} == {"laplace", "abc_smc"}
            brings_jax = layer == "tables" and other in {"compiler", "batch", "laplace", "abc_smc", "models"}
            if HEIGHT[other] > HEIGHT[layer] or is_sibling_engine or brings_jax:
                yield name


def test_every_module_keeps_to_its_layer():
    found = []
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        if parts[0] == "data":  # a wheel carries the example's generator
            continue
        assert parts[0] in HEIGHT, f"{path} belongs to no layer"
        if parts == ("__init__",):  # It names every layer for type checkers; running it loads none.
            continue
        package = ".".join(["jaxepi", *parts[:-1]])
        found += [f"{'/'.join(parts)}: {name}" for name in faults(parts[0], path.read_text("utf-8"), package)]
    assert found == []


@pytest.mark.parametrize(
    ("layer", "source"),
    [
        ("laplace", "def f():\n    from jaxepi.models import county"),
        ("laplace", "from ..tables import read"),
        ("models", "from jaxepi import fit"),
        ("models", "import pandas as pd"),
        ("tables", "import jax.numpy"),
        ("tables", "from jaxepi.models.county import step"),
        ("analyses", "import_module(f'jaxepi.figures.{name}')"),
    ],
)
def test_the_check_sees_each_way_of_importing(layer, source):
    assert len(list(faults(layer, source, f"jaxepi.{layer}"))) == 1


SOURCES = {
    ".".join(("jaxepi", *path.relative_to(PACKAGE).with_suffix("").parts)): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
    if path.relative_to(PACKAGE).parts[0] != "data"
}


def folder_of(module):
    return module.rpartition(".")[0]


def circle(sources):
    """Among modules, or among the folders and files that share a folder. None if there is none."""
    needs = {}
    for module, source in sources.items():
        for name in imported_names(source, folder_of(module)):
            other = next((known for known in (name, folder_of(name)) if known in sources), None)
            if other and not module.endswith("__init__"):
                ours, theirs = module.split("."), other.split(".")
                shared = next(
                    i for i, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1]
                )
                needs.setdefault(tuple(ours[: shared + 1]), set()).add(tuple(theirs[: shared + 1]))
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        return error.args[1]


def foreign_privates(sources):
    """Each private name that is imported from another folder, or used in a folder that never defines it."""
    defined, used = {}, []
    for module, source in sources.items():
        names = defined.setdefault(folder_of(module), {"_asdict", "_fields", "_make", "_replace"})
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names.add(node.name)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                names.add(node.id)
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                names.add(node.attr)
            elif isinstance(node, ast.Attribute):
                used.append((module, node.attr))
            elif isinstance(node, ast.ImportFrom):
                used += [(module, alias.name) for alias in node.names]
    private = [(module, name) for module, name in used if name[0] == "_" and not name.endswith("__")]
    return [(module, name) for module, name in private if name not in defined[folder_of(module)]]


def test_no_import_runs_in_a_circle():
    assert circle(SOURCES) is None
    assert circle(
        {"p.a.one": "import p.b.two", "p.b.two": "", "p.b.three": "def f():\n    from ..a.one import g"}
    )


def test_no_package_uses_anothers_private_names():
    assert foreign_privates(SOURCES) == []
    assert (
        len(foreign_privates({"p.a.one": "def _f(): ...", "p.b.two": "from p.a.one import _f\nx._g()"})) == 2
    )


def test_every_folder_is_small_and_says_what_it_holds():
    for folder in {folder_of(module) for module in SOURCES}:
        assert sum(folder_of(module) == folder for module in SOURCES) <= 15, folder
        assert ast.get_docstring(ast.parse(SOURCES[f"{folder}.__init__"])), folder


@pytest.mark.parametrize("topic", ["county", "renewal", "growth", "forecast", "compartments", "regional"])
def test_a_topic_has_one_name_on_every_floor(topic):
    assert {f"jaxepi.{floor}.{topic}.__init__" for floor in ("models", "analyses")} <= SOURCES.keys()
    assert {f"jaxepi.{floor}.{topic}" for floor in ("figures", "cli")} <= SOURCES.keys()
    assert (Path(__file__).parents[1] / topic).is_dir()


@pytest.mark.parametrize("package", ["analyses", "models", "figures", "cli"])
def test_packages_import_nothing_by_themselves(package):
    assert list(imported_names((PACKAGE / package / "__init__.py").read_text("utf-8"), "jaxepi")) == []


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("import jaxepi.cli.main", {"jax", "pandas", "numpy"} | SLOW_LIBRARIES),
        ("from jaxepi import read", {"jax"} | SLOW_LIBRARIES),
        ("from jaxepi import fit", SLOW_LIBRARIES),
    ],
)
def test_start_up_loads_only_what_it_needs(statement, unwanted):
    script = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert unwanted & set(loaded.split()) == set()


def test_importing_the_package_loads_no_layer_above_it():
    script = "import sys, jaxepi; print(*sorted(m for m in sys.modules if m.startswith(('jax', 'pandas'))))"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert loaded.split() == ["jaxepi", "jaxepi.moved", "jaxepi.runtime"]
