import ast
from pathlib import Path

import pytest

import jaxdyn

LAYERS = ["numerics", "dynamics", "evolution", "space", "lattice", "sweeps", "fitting", "models", "plot", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_to_earlier_layers(layer):
    imported = set()
    for file in (Path(jaxdyn.__file__).parent / layer).glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                assert not {name.split(".")[0] for name in names} & {"jaxdyn", "experiments", "tests"}, file.name
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                imported |= {node.module.split(".")[0]} if node.module else {alias.name for alias in node.names}
    assert imported - {"_version"} <= set(LAYERS[: LAYERS.index(layer) + 1])
