"""`jd.simulate` on small systems, against `diffrax.diffeqsolve` and SciPy at the same tolerances."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

import jaxdyn as jd

from ._harness import Row, peak_megabytes, print_rows, timed

TS = np.linspace(0, 100, 101)
START = np.array([2.0, 0.5])
_CONTROLLER = diffrax.PIDController(1e-8, 1e-10)


def predation(y: Any, rate: Any) -> list[Any]:
    """Lotka and Volterra's predator and prey."""
    return [y[0] * (rate - y[1]), y[1] * (y[0] - 1)]


def relaxation(y: Any, rate: Any) -> list[Any]:
    """Van der Pol's oscillator, which is stiff at a high rate."""
    return [y[1], rate * ((1 - y[0] ** 2) * y[1] - y[0] / 20)]


class _Model(jd.Model):
    rates: Callable[[Any, Any], list[Any]]
    rate: float

    def vector_field(self, t: Float[Array, ""], y: Float[Array, " n"]) -> list[Any]:
        return self.rates(y, self.rate)


def _compare(task: str, rates: Callable[..., list[Any]], rate: float, solver: Any, method: str) -> list[Row]:
    def by_diffrax(rate: Array) -> Any:
        term = diffrax.ODETerm(lambda t, y, rate: jnp.array(rates(y, rate)))
        options: dict[str, Any] = {"stepsize_controller": _CONTROLLER, "max_steps": 10**5}
        return diffrax.diffeqsolve(
            term, solver, 0, 100, None, START, rate, saveat=diffrax.SaveAt(ts=jnp.asarray(TS)), **options
        ).ys

    def by_scipy(rtol: float) -> Any:
        return solve_ivp(lambda t, y: rates(y, rate), (0, 100), START, method, TS, rtol=rtol, atol=rtol / 100).y.T

    ours, theirs = jax.jit(lambda rate: jd.simulate(_Model(rates, rate), START, TS).ys), jax.jit(by_diffrax)
    timing, peak, exact = timed(lambda: ours(rate), 10), peak_megabytes(), by_scipy(1e-12)
    rivals = {
        f"diffeqsolve, {type(solver).__name__}": timed(lambda: theirs(rate), 10),
        f"solve_ivp, {method}": timed(lambda: by_scipy(1e-8)),
    }
    rows = []
    for name, rival in rivals.items():
        accuracy = "error {:.0e}, baseline {:.0e}".format(*(np.abs(t.value - exact).max() for t in (timing, rival)))
        rows.append(Row(task, name, timing.seconds, rival.seconds, accuracy, timing.compile_seconds, peak))
    return rows


class _Neural(jd.Model):
    net: eqx.nn.MLP

    def vector_field(self, t: Float[Array, ""], y: Float[Array, "2"]) -> Float[Array, "2"]:
        return self.net(y) + jnp.array([y[1], -y[0]])


def _neural_gradient() -> Row:
    model, ts = _Neural(eqx.nn.MLP(2, 2, 29, 2, jnp.tanh, key=jax.random.key(0))), jnp.linspace(0, 10, 21)

    def by_diffrax(model: _Neural) -> Any:
        term = diffrax.ODETerm(lambda t, y, _: model.vector_field(jnp.asarray(t), y))
        options: dict[str, Any] = {"saveat": diffrax.SaveAt(ts=ts), "stepsize_controller": _CONTROLLER}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 10, None, START, **options).ys

    def gradient(ys: Callable[[_Neural], Any]) -> Any:
        compiled = eqx.filter_jit(eqx.filter_grad(lambda model: jnp.sum(ys(model) ** 2)))
        return timed(lambda: compiled(model), 50)

    ours, peak = gradient(lambda model: jd.simulate(model, START, ts).ys), peak_megabytes()
    theirs = gradient(by_diffrax)
    a, b = (ravel_pytree(each.value)[0] for each in (ours, theirs))
    task, accuracy = f"gradient in {a.size} weights", f"differ by {np.abs(a - b).max() / np.abs(b).max():.0e}"
    return Row(task, "diffeqsolve, Tsit5", ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak)


def _many_gradients(count: int = 10_000) -> Row:
    def gradient(rate: Any) -> Array:
        return jax.grad(lambda rate: jd.simulate(_Model(predation, rate), START, TS[:21]).final[0])(rate)

    rates = jnp.linspace(0.5, 1.5, count)
    ours, peak = timed(lambda: jax.vmap(gradient)(rates), 1), peak_megabytes()
    some = timed(lambda: jnp.array([gradient(rate) for rate in rates[::100]]), 1)
    accuracy = f"differ by {np.abs(ours.value[::100] - some.value).max():.0e}"
    task = f"vmap(grad(simulate)), {count:,} runs"
    return Row(task, "a loop, from every 100th", ours.seconds, 100 * some.seconds, accuracy, ours.compile_seconds, peak)


def run() -> list[Row]:
    """The baselines are told which method to use; `jd.simulate` finds out."""
    return [
        *_compare("Lotka-Volterra cycles", predation, 1.0, diffrax.Tsit5(), "DOP853"),
        *_compare("stiff Van der Pol", relaxation, 1000.0, diffrax.Kvaerno5(), "LSODA"),
        _neural_gradient(),
        _many_gradients(),
    ]


if __name__ == "__main__":
    print_rows(run())
