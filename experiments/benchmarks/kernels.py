"""Each routine of our own against the library routine that it stands in for."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Float

from jaxdyn._integrate.flow import EIGHTH_ORDER, FlowController, flow
from jaxdyn._jax.selective import where_needed
from jaxdyn._solve.linear import solve
from jaxdyn._solve.newton import newton

from ._harness import Row, peak_megabytes, print_rows, timed


def _compare(task: str, baseline: str, ours: Callable[..., Array], theirs: Callable[..., Array], *args: Any) -> Row:
    mine, other = (timed(lambda f=jax.jit(f): f(*args)) for f in (ours, theirs))  # noqa: B008
    accuracy = (
        f"differ by {np.max(np.abs(mine.value - other.value)):.0e}; baseline compiles in {other.compile_seconds:.1f} s"
    )
    return Row(task, baseline, mine.seconds, other.seconds, accuracy, mine.compile_seconds, peak_megabytes())


def _as_kernel(fn: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(lambda *args: where_needed(True, fn, *args, chunk=256))


def _predation(y: Float[Array, "2"], k: Float[Array, ""]) -> Float[Array, "2"]:
    return y * jnp.array([1 - y[0] / k - y[1] / (1 + y[0]), 2 * y[0] / (1 + y[0]) - 1])


def _root(k: Array) -> Array:
    return newton(_predation, jnp.array([1.3, 1.2]), k)[0]


def _root_by_optimistix(k: Array) -> Array:
    solver = optimistix.Newton(rtol=1e-10, atol=1e-14)
    return optimistix.root_find(_predation, solver, jnp.array([1.3, 1.2]), k, throw=False).value


def _after_a_period(k: Array) -> Array:
    controller = FlowController(lambda size: 1e-11 * (1 + size), 0.01, 1.0, 4096)
    return flow(lambda _, y: 13 * _predation(y, k), jnp.ones(2), EIGHTH_ORDER, controller)[0]


def _after_a_period_by_diffrax(k: Array) -> Array:
    term, solver = diffrax.ODETerm(lambda t, y, _: 13 * _predation(y, k)), diffrax.Dopri8(scan_kind="lax")
    options: Any = {"stepsize_controller": diffrax.PIDController(1e-11, 1e-11), "adjoint": diffrax.ForwardMode()}
    return jnp.asarray(diffrax.diffeqsolve(term, solver, 0, 1, 0.01, jnp.ones(2), throw=False, **options).ys)[0]


def run() -> list[Row]:
    """A row for each routine."""
    rng = np.random.default_rng(0)
    systems = jnp.asarray(rng.normal(size=(2**16, 4, 4)) + 5 * np.eye(4)), jnp.asarray(rng.normal(size=(2**16, 4)))
    ks = jnp.linspace(2.5, 6, 2**14)
    ours, theirs = (jax.jacfwd(jax.jacfwd(each)) for each in (_after_a_period, _after_a_period_by_diffrax))
    return [
        _compare("65,536 solves of 4×4", "jnp.linalg.solve", _as_kernel(solve), jax.vmap(jnp.linalg.solve), *systems),
        _compare("16,384 Newton solves", "optimistix", jax.vmap(_root), jax.vmap(_root_by_optimistix), ks),
        _compare("The same, as a kernel", "jax.vmap", _as_kernel(_root), jax.vmap(_root), ks),
        _compare(
            "Second derivatives of 256 period maps",
            "diffrax's own Dopri8",
            _as_kernel(ours),
            jax.vmap(theirs),
            ks[::64],
        ),
    ]


if __name__ == "__main__":
    print_rows(run())
