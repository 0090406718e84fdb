"""`import jaxdyn` loads a part when it is first used, and still turns on 64-bit arithmetic."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxdyn as jd


def run(code, **environment):
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=inherited | environment,
        cwd=Path(__file__).parent.parent,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_help_and_version_need_no_jax():
    printed = run("""
import contextlib, sys, _jaxdyn_command

def command(*words):
    sys.argv[1:] = words
    with contextlib.suppress(SystemExit):
        _jaxdyn_command.main()

command("--help")
command("--version")
for name in sys.modules["jaxdyn.cli._main"]._COMMANDS:
    command(name, "--help")
assert not {"jax", "pandas", "matplotlib"} & set(sys.modules)
import jax.numpy as jnp
assert jnp.result_type(float) == "float64"
""")
    assert "--vary" in printed and "--free-initial" in printed


@pytest.mark.parametrize(
    ("imports", "environment", "bits"),
    [
        ("import jaxdyn, jax.numpy as jnp", {}, "float64"),
        ("import jax.numpy as jnp, jaxdyn", {}, "float64"),
        ("import jaxdyn, jax.numpy as jnp", {"JAX_ENABLE_X64": "0"}, "float32"),
        ("import jaxdyn, jax.numpy as jnp", {"JAX_ENABLE_X64": "1"}, "float64"),
    ],
)
def test_precision_in_either_order_of_imports(imports, environment, bits):
    printed = run(f"{imports}; import os; print(jnp.result_type(float), os.getenv('JAX_ENABLE_X64'))", **environment)
    assert printed.split() == [bits, str(environment.get("JAX_ENABLE_X64"))]


def test_parts_load_on_first_use_even_under_jit():
    run("""
import sys, jax, jaxdyn as jd
assert set(jd.__all__) <= set(dir(jd)) and not hasattr(jd, "simulat")
jd.simulate
assert not {"jaxdyn.evolution", "jaxdyn.fitting", "jaxdyn.sweeps", "jaxdyn.lattice"} & set(sys.modules)
assert not jax.make_jaxpr(lambda: exec("from jaxdyn import *", {}))().eqns  # an array made here would be a tracer
assert not {"optax", "scipy.optimize", "scipy.stats", "rich"} & set(sys.modules)
""")


def test_statuses_of_parts_not_yet_loaded_are_known():
    run("import jaxdyn as jd; assert jd.Status(90).name != 'ok'")


def test_type_checkers_see_the_names_that_python_does():
    nodes = ast.walk(ast.parse(Path(jd.__file__).read_text(encoding="utf-8")))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module not in (None, "_version")]
    assert {alias.asname: node.module for node in imports for alias in node.names} == jd._MODULE_OF
