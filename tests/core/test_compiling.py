import io
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn._jax import cache
from jaxdyn._jax.compiling import compiled, executable, program

ROOT = Path(__file__).parents[2]


@compiled("none")
def rate(model, y):
    return model.vector_field(0.0, y), jax.tree.structure(model).node_data()[0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDYN_CACHE", str(tmp_path / "cache"))
    jax.clear_caches()
    return tmp_path / "cache"


@pytest.fixture
def work(monkeypatch):
    """What had to be traced and compiled."""
    done, trace, compile = [], program.Program.trace, jax.stages.Lowered.compile
    for tier in ("none", "scalars"):
        executable._options(tier)
    monkeypatch.setattr(program.Program, "trace", lambda self: (self._traced or done.append("trace"), trace(self))[1])
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *args: done.append("compile") or compile(*args))
    return done


def defined(equation, before="", default=1.0):
    """The names of a script that defines `Stock`."""
    names = {"__name__": "script", "jd": jd, "jnp": jnp}
    source = f"class Stock(jd.Model):\n r: float = {default}\n def vector_field(self, t, y): return {equation}"
    exec(f"{before}\n{source}", names)
    return names


def test_a_change_is_noticed_under_grad_vmap_and_jit_and_in_a_sweep():
    names = defined("self.r * y * H", "H = 2.0")

    def value(r):
        return rate(names["Stock"](r), jnp.ones(()))[0]

    def cell(model):
        return rate(model, jnp.ones(()))[0]

    for names["H"] in (2.0, 3.0):
        assert jax.grad(value)(1.0) == jax.vmap(value)(jnp.ones(2))[0] == jax.jit(lambda r: value(r))(1.0) == names["H"]
        assert jd.sweep(cell, names["Stock"](), {"r": [1.0]}).value == names["H"]


def test_the_same_equations_are_not_compiled_again(folder, work):
    rate(defined("self.r * y")["Stock"](), jnp.ones(()))
    assert work == ["trace", "compile"]
    again = defined("self.r * y  # a comment", before="\n\nH = 1", default=5.0)["Stock"]
    assert rate(again(), jnp.ones(())) == (5, again) and len(work) == 2
    reworded = defined("f(self.r, y)", before="def f(a, b): return a * b")["Stock"]
    assert rate(reworded(3.0), jnp.ones(()))[0] == 3 and len(work) == 2


def test_equations_that_differ_only_in_the_parameter_that_they_read(folder):
    for name, value in (("r", 1), ("s", 2)):
        cls = defined(f"self.{name} * y", default="1.0; s: float = 2.0")["Stock"]
        assert rate(cls(), jnp.ones(()))[0] == value


@compiled("none")
def several(x, count):
    return {"y": jnp.sin(x) * x[::-1], "nan": x * jnp.nan, "fixed": jax.lax.stop_gradient(x), "n": count + 1, "s": "s"}


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        jax.jacrev,
        jax.hessian,
        lambda f: jax.jacrev(jax.jacfwd(f)),
        lambda f: lambda x: jax.vmap(jax.jacrev(f))(jnp.stack([x, 2 * x])),
        lambda f: jax.jacrev(lambda x: jax.vmap(f, 1)(jnp.stack([x, 2 * x], 1))),
        lambda f: lambda x: jax.jit(jax.vjp(f, x)[1])(x)[0],
    ],
)
def test_derivatives_and_batches_come_from_the_cache_too(folder, work, transform):
    def ours(x):
        found = several(x, jnp.array(1))
        assert found["n"] == 2 and found["s"] == "s"
        return found["y"] + found["fixed"]

    x = jnp.array([0.3, 0.8])
    expected = transform(lambda x: jnp.sin(x) * x[::-1] + jax.lax.stop_gradient(x))(x)
    np.testing.assert_allclose(transform(ours)(x), expected, rtol=1e-14)
    jax.clear_caches(), work.clear()
    np.testing.assert_allclose(transform(ours)(x), expected, rtol=1e-14)
    assert "compile" not in work


@pytest.mark.parametrize("harm", ["cut", "flipped", "swapped", "writable", "no folder"])
def test_a_bad_entry_means_compiling_again(folder, work, harm):
    model = defined("self.r * y")["Stock"](4.0)
    rate(model, jnp.ones(()))
    files = sorted(folder.iterdir())
    assert folder.stat().st_mode & 0o077 == 0 and all(file.stat().st_mode & 0o077 == 0 for file in files)
    for file, other in zip(files, [file.read_bytes() for file in files[1:] + files[:1]], strict=True):
        own = file.read_bytes()
        file.write_bytes({"cut": own[:40], "flipped": own[:-9] + b"?" * 9, "swapped": other}.get(harm, own))
        file.chmod(0o666 if harm == "writable" else 0o600)
    if harm == "no folder":
        folder.rename(folder.with_name("gone")), folder.touch()
    jax.clear_caches(), work.clear()
    assert rate(model, jnp.ones(()))[0] == 4 and work == ["trace", "compile"]


def test_the_cache_keeps_to_its_size_and_to_its_own_files(folder, monkeypatch):
    monkeypatch.setenv("JAXDYN_CACHE_MB", "1")
    folder.mkdir(), (folder / "notes.txt").write_text("mine")
    for age, key in enumerate("abc"):
        cache.write(key, bytes(300_000))
        os.utime(folder / f"{key}.jaxdyn", (age, age))
    cache.read("a"), cache.write("d", bytes(300_000))
    assert [key for key in "abcd" if cache.read(key)] == ["a", "c", "d"]
    cache.shrink_to(0)
    assert [file.name for file in folder.iterdir()] == ["notes.txt"]
    monkeypatch.setenv("JAXDYN_CACHE", "off")
    cache.write("a", b"")
    assert cache.folder() is None and cache.read("a") is None


def test_a_long_wait_on_a_terminal_is_explained(monkeypatch):
    monkeypatch.setattr(executable, "_SECONDS_OF_SILENCE", 0.0)
    for on_terminal in (False, True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda answer=on_terminal: answer
        with executable.waiting():
            time.sleep(0.3)
        assert ("compiling" in stream.getvalue()) == on_terminal


def test_an_error_in_the_model_keeps_its_words():
    class Checked(jd.Model):
        def vector_field(self, t, y):
            return eqx.error_if(y, y < 0, "below zero")

    with pytest.raises(eqx.EquinoxRuntimeError, match="below zero"):
        rate(Checked(), -jnp.ones(()))


SCRIPT = """
import sys, jax, jax.numpy as jnp, numpy as np, jaxdyn as jd
from jaxdyn._jax.compiling.program import Program
if sys.argv[2] == "cached": del Program.trace
H = {harvest}
class Stock(jd.Model):
    r: float = float(sys.argv[1])
    def vector_field(self, t, y): return self.r * y * (1 - y) - H * y
def stock(model): return jd.equilibrium(model, np.ones(8)).state[0]
r = Stock().r
assert np.isclose(stock(Stock()), 1 - H / r)
assert np.isclose(jax.grad(lambda r: stock(Stock(r)))(r), H / r**2)
assert np.allclose(jd.sweep(stock, Stock(), dict(r=[r, 2 * r])).value, [1 - H / r, 1 - H / r / 2])
"""


@pytest.mark.slow
def test_processes_share_the_cache_and_notice_an_edit(folder):
    def start(harvest, *args):
        (script := folder.with_name(f"script{args[0]}.py")).write_text(textwrap.dedent(SCRIPT.format(harvest=harvest)))
        return subprocess.Popen([sys.executable, script, *args], env=os.environ | {"PYTHONPATH": str(ROOT)})

    assert [each.wait() for each in [start(0.1, "1", "cold"), start(0.1, "2", "cold")]] == [0, 0]
    assert start(0.1, "3", "cached").wait() == 0
    assert start(0.2, "3", "cold").wait() == 0


def test_the_command_shows_and_clears_the_cache(folder, command):
    cache.write("a", bytes(300_000))
    assert command("cache") == (0, f"{folder}: 1 entries, 0.3 MB of at most 1000 MB\n", "")
    assert "0 entries" in command("cache", "--clear")[1] and cache.read("a") is None


def test_a_module_may_be_returned_though_no_argument_is_one(folder):
    for _ in range(2):  # the second time from disk
        assert compiled("none")(lambda code: jd.Status(code))(jnp.int32(0)).ok
        jax.clear_caches()


def test_a_tangent_may_be_a_python_float():
    square = compiled("none")(jnp.square)
    assert jax.jvp(square, (3.0,), (1.0,)) == (9, 6)


def test_a_key_among_the_surroundings_is_read_under_jit():
    key = jax.random.key(0)
    shifted = compiled("none")(lambda x: x + jax.random.uniform(key))
    assert jax.jit(shifted)(1.0) == 1 + jax.random.uniform(key)
