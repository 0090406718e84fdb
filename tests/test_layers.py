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


@pytest.mark.parametrize(
    ("folder", "order"), [("jaxdyn", ["_version", "_warning", *LAYERS]), ("jaxdyn/evolution", EVOLUTION)]
)
def test_imports_point_to_earlier_layers(folder, order):
    def rank(file):
        inside = file.is_relative_to(ROOT / folder) and file != ROOT / folder / "__init__.py"
        return order.index(file.relative_to(ROOT / folder).parts[0].removesuffix(".py")) if inside else None

    for file, imported in GRAPH.items():
        if rank(file) is not None:
            assert not [other.name for other in imported if (rank(other) or 0) > rank(file)], file


def test_no_files_import_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(GRAPH).static_order())) >= len(GRAPH)


EVOLUTION_TREES = {
    file.relative_to(ROOT / "jaxdyn/evolution").as_posix(): ast.parse(file.read_text(encoding="utf-8"))
    for file in (ROOT / "jaxdyn/evolution").rglob("*.py")
}
ATTRACTORS = "_resident/attractors.py"


def class_and_subclasses(name):
    """The names of a class of `evolution` and of all its descendants there."""
    classes = [node for tree in EVOLUTION_TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    children = [node.name for node in classes if name in map(ast.unparse, node.bases)]
    return {name}.union(*map(class_and_subclasses, children))


def functions_that_test_for(classes):
    """The functions and classes of `evolution` in which `isinstance` or `issubclass` names one of these classes."""
    return {
        getattr(definition, "name", file)
        for file, tree in EVOLUTION_TREES.items()
        for definition in tree.body
        for call in ast.walk(definition)
        if isinstance(call, ast.Call) and ast.unparse(call.func) in ("isinstance", "issubclass")
        if classes & {node.id for node in ast.walk(call.args[1]) if isinstance(node, ast.Name)}
    }


def test_only_the_top_of_an_evolutionary_call_tests_the_class_of_a_model():
    models = {"Model", "Evolving", "FitnessModel"} | class_and_subclasses("Ecological")
    making_an_ecology = {"check_model", "ecology_of", "ecology_of_one_guild", "_of_one_species"}
    assert functions_that_test_for(models) == making_an_ecology | {"invasion_exponent", "_class_for"}


def test_nothing_tests_the_class_of_an_ecology_or_an_attractor():
    classes = class_and_subclasses("Ecology") | class_and_subclasses("Attractor")
    assert {"GivenEcology", "OneGuildAmongOthers", "LongRun", "EquilibriumOrCycle"} <= classes
    assert not functions_that_test_for(classes)


def test_the_kinds_of_attractor_and_their_flags_are_known_only_beside_their_classes():
    kinds = class_and_subclasses("Attractor") - {"Attractor"}
    flags = {"cycling", "chaotic", "interpolated", "seemed_stiff", "may_conserve", "may_cycle", "fluctuating"}
    for file, tree in EVOLUTION_TREES.items():
        nodes = list(ast.walk(tree)) if file != ATTRACTORS else []
        assert not kinds & {node.id for node in nodes if isinstance(node, ast.Name)}, file
        read = {ast.unparse(node) for node in nodes if isinstance(node, ast.Attribute) and node.attr in flags}
        assert read <= {"self.cycling"}, file  # a public property of results


def test_the_internals_of_jax_and_equinox_are_used_only_in_their_package():
    internal = [("jax", part) for part in ("_src", "core", "extend", "interpreters")] + [("equinox", "internal")]
    for file in GRAPH:
        if not file.is_relative_to(ROOT / "jaxdyn/_jax"):
            tree = ast.parse(file.read_text(encoding="utf-8"))
            read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
            assert not [name for name in imports(file) if name[:2] in internal], file
            assert not read & {"eqns", "invars", "outvars", "primitive", "internal", "core", "_src"}, file


def test_experiments_import_public_names_only():
    for file in (ROOT / "experiments").rglob("*.py"):
        ours = [name for name in imports(file) if name[0] == "jaxdyn"]
        private = [name for name in ours if any(part[0] == "_" and part[1] != "_" for part in name)]
        assert not private or file.name == "kernels.py", file


def test_heavy_libraries_load_on_first_use():
    code = "import sys, jaxdyn; jaxdyn.sweep, jaxdyn.fit; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "pandas", "xarray", "dask"} & set(loaded)
