"""Imports point up the list of layers, with no circle, and only the package itself uses its private names."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = [
    "_jax",
    "_core",
    "_batching",
    "_solve",
    "_integrate",
    "space",
    "dynamics",
    "evolution",
    "lattice",
    "_individuals",
    "sweeps",
    "data",
    "fitting",
    "models",
    "plot",
    "cli",
]
EVOLUTION = ["_community", "_guild", "_layout", "_model", "_ecology", "_scale", "_calling"]
EVOLUTION += ["_resident", "_fitness", "_singular", "_canonical", "_coexistence", "_rapid"]


def imports(file):
    """The dotted name of each thing that a file imports, anywhere in it."""
    package = file.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield from ((*base, *filter(None, (node.module or "").split(".")), alias.name) for alias in node.names)


def file_of(name):
    while not (
        found := [f for f in (Path(ROOT, *name, "__init__.py"), Path(ROOT, *name).with_suffix(".py")) if f.exists()]
    ):
        name = name[:-1]
    return found[0]


GRAPH = {
    file: {file_of(name) for name in imports(file) if name[0] == "jaxdyn"} - {file}
    for file in (ROOT / "jaxdyn").glob("*/**/*.py")
}


@pytest.mark.parametrize(("folder", "order"), [("jaxdyn", ["_version", *LAYERS]), ("jaxdyn/evolution", EVOLUTION)])
def test_imports_point_to_earlier_layers(folder, order):
    def rank(file):
        inside = file.is_relative_to(ROOT / folder) and file != ROOT / folder / "__init__.py"
        return order.index(file.relative_to(ROOT / folder).parts[0].removesuffix(".py")) if inside else None

    for file, imported in GRAPH.items():
        if rank(file) is not None:
            assert not [other.name for other in imported if (rank(other) or 0) > rank(file)], file


def test_no_files_import_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) >= len(GRAPH)


def test_experiments_import_public_names_only():
    for file in (ROOT / "experiments").rglob("*.py"):
        ours = [name for name in imports(file) if name[0] == "jaxdyn"]
        private = [name for name in ours if any(part[0] == "_" and part[1] != "_" for part in name)]
        assert not private or file.name == "kernels.py", file


def test_heavy_libraries_load_on_first_use():
    code = "import sys, jaxdyn; jaxdyn.sweep, jaxdyn.fit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "pandas", "xarray", "dask"} & set(loaded)
