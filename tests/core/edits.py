"""Ways in which a model reads a number, and in which a user then changes it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxdyn as jd
from jaxdyn._jax.compiling import compiled
from jaxdyn.dynamics._model import System, drift

compiled_drift = compiled("none")(drift)


def rate(model, n=0.0):
    """The vector field, through a program that is as quick to compile as any can be."""
    return compiled_drift(jnp.atleast_1d(n), System.of(model, 0.0))[0]


class Source(NamedTuple):
    """After `setup`, the expression `term` is 2. After `edit.format(value)` it is that value."""

    setup: str
    term: str
    edit: str


SOURCES = {
    "global": Source("H = 2.0", "H", "H = {}"),
    "array in place": Source("T = np.array([2.0, 0.0])", "jnp.sum(T)", "T[0] = {}"),
    "array made anew": Source("A = np.array([2.0, 0.0])", "jnp.sum(A)", "A[0] = 77.0; A = np.array([{}, 0.0])"),
    "jax array": Source("J = jnp.array([2.0])", "J[0]", "J = jnp.array([{}])"),
    "masked array": Source(
        "M = np.ma.masked_not_equal(np.arange(9.0), 2)", "M.mean()", "M = np.ma.masked_not_equal(M.data, {})"
    ),
    "dict": Source("D = dict(a=[2.0])", "D['a'][0]", "D['a'][0] = {}"),
    "helper": Source("def helper(): return 2.0", "helper()", "def helper(): return {}"),
    "closure": Source("U = [2.0]; closed = (lambda a: lambda: a[0])(U)", "closed()", "U[0] = {}"),
    "named partial": Source(
        "named = functools.update_wrapper(functools.partial(abs, 2.0), abs)",
        "named()",
        "named = functools.update_wrapper(functools.partial(abs, {}), abs)",
    ),
    "module": Source("p = types.ModuleType('params'); p.h = 2.0\ndef of(q): return q.h", "of(p)", "p.h = {}"),
    "dataclass": Source("@dataclasses.dataclass\nclass Config: K: float = 2.0", "Config.K", "Config.K = {}"),
    "instance": Source("class C: pass\nc = C(); c.h = 2.0", "c.h", "c.h = {}"),
    "default": Source("class P(jd.Model): h: float = 2.0", "P().h", "class P(jd.Model): h: float = {}"),
    "table": Source("import pandas; F = pandas.DataFrame(dict(h=[2.0]))", "F['h'].iloc[0]", "F.loc[0, 'h'] = {}"),
    "environment": Source("os.environ['STOCK'] = '2'", "float(os.environ['STOCK'])", "os.environ['STOCK'] = '{}'"),
    "file": Source("np.save(FOLDER / 'h.npy', 2.0)", "np.load(FOLDER / 'h.npy')", "np.save(FOLDER / 'h.npy', {})"),
    "weights": Source(
        "eqx.tree_serialise_leaves(FOLDER / 'w', np.array(2.0))",
        "eqx.tree_deserialise_leaves(FOLDER / 'w', np.array(0.0))",
        "eqx.tree_serialise_leaves(FOLDER / 'w', np.array({}))",
    ),
    "jit": Source("G = 2.0\n@jax.jit\ndef jitted(): return G", "jitted()", "G = {}"),
    "inlined jit": Source("I = 2.0; inlined = jax.jit(lambda x: I + 0 * x, inline=True)", "inlined(self.a)", "I = {}"),
    "filter_jit": Source("E = 2.0; filtered = eqx.filter_jit(lambda x: E + 0 * x)", "filtered(self.a)", "E = {}"),
    "scan": Source("S = 2.0\ndef body(n, _): return S * n, None", "jax.lax.scan(body, 1.0, length=1)[0]", "S = {}"),
    "cond": Source("B = 2.0\ndef branch(): return B", "jax.lax.cond(self.a > 0, branch, branch)", "B = {}"),
    "custom_root": Source(
        "R = 2.0\ndef residual(x): return x - R\ndef solve(f, x): return x - f(x)",
        "jax.lax.custom_root(residual, 0.0, solve, lambda g, y: y / g(1.0))",
        "R = {}",
    ),
    "make_jaxpr": Source(
        "X = 2.0\ndef staged(): return X", "jax.core.eval_jaxpr(jax.make_jaxpr(staged)().jaxpr, [])[0]", "X = {}"
    ),
    "class attribute": Source("", "self.constant", "Stock.constant = {}"),
    "method": Source("", "self.method()", "Stock.method = lambda self: {}"),
}

_IMPORTS = "import dataclasses, functools, os, types, equinox as eqx, jax, jax.numpy as jnp, numpy as np, jaxdyn as jd"
_MODEL = """
class Stock(jd.Model):
    a: float = 1.0
    constant = 2.0
    def method(self): return 2.0
    def vector_field(self, t, n): return self.a * ({}) - n
"""


def script(sources, folder):
    """The names of a script whose model `Stock` has the equilibrium `a` times the sum of the sources."""
    names = {"__name__": __name__, "FOLDER": folder}
    setups = [SOURCES[name].setup for name in sources]
    exec("\n".join([_IMPORTS, *setups, _MODEL.format(" + ".join(SOURCES[name].term for name in sources))]), names)
    return names


def measure(names, how):
    """A number about the equilibrium of the script's model."""
    model = names["Stock"]()

    def stock(a):
        return jd.equilibrium(model.replace(a=a), 1.0).state

    ways = {
        "direct": lambda: stock(1.0),
        "grad": lambda: jax.grad(stock)(1.0),
        "vmap": lambda: jax.vmap(stock)(jnp.ones(2))[1],
        "sweep": lambda: jd.sweep(lambda m: jd.equilibrium(m, 1.0).state, model, {"a": [1.0]}).value,
    }
    return np.asarray(ways[how]()).item()
