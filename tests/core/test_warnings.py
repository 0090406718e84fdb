"""One filter covers all of jaxdyn's warnings, and those on Python's own classes still do."""

import ast
import warnings
from pathlib import Path

import pytest

import jaxdyn as jd
from jaxdyn._jax.compiling import warn_at_each_call


def test_every_warning_names_one_of_our_classes():
    ours = {"JaxdynWarning", *(cls.__name__ for cls in (jd.GridWarning, *jd.JaxdynWarning.__subclasses__()))}
    assert issubclass(jd.GridWarning, jd.JaxdynWarning)
    for file in Path(jd.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "warnings.warn":
                category = ast.unparse(node.args[1]) if len(node.args) > 1 else None
                assert category in {*ours, "warning.category"}, f"{file}:{node.lineno}"  # the last passes one on


@pytest.mark.parametrize("category", [jd.JaxdynWarning, UserWarning, RuntimeWarning])
def test_a_filter_catches_a_solvers_warning(category):
    with warnings.catch_warnings(action="error", category=category), pytest.raises(category, match="may be missed"):
        warn_at_each_call("An event may be missed.")
