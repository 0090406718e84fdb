"""Each hand-written kernel of the core against the library routine that it stands in for."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Float

from jaxdyn.numerics._flow import flow
from jaxdyn.numerics._linear import solve
from jaxdyn.numerics._newton import newton
from jaxdyn.numerics._selective import where_needed

from ._harness import Row, peak_megabytes, print_rows, timed


def _compare(task: str, baseline: str, ours: Callable[..., Array], theirs: Callable[..., Array], *args: Any) -> Row:
    mine, other = (timed(lambda f=jax.jit(f): f(*args)) for f in (ours, theirs))  # noqa: B008
    accuracy = (
        f"differ by {np.max(np.abs(mine.value - other.value)):.0e}; baseline compiles in {other.compile_seconds:.1f} s"
    )
    return Row(task, baseline, mine.seconds, other.seconds, accuracy, mine.compile_seconds, peak_megabytes())


def _in_lanes(fn: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(lambda *args: where_needed(True, fn, *args, chunk=256))


def _predation(y: Float[Array, "2"], k: Float[Array, ""]) -> Float[Array, "2"]:
    return y * jnp.array([1 - y[0] / k - y[1] / (1 + y[0]), 2 * y[0] / (1 + y[0]) - 1])


def _root(k: Array) -> Array:
    return newton(_predation, jnp.array([1.3, 1.2]), k)[0]


def _root_by_optimistix(k: Array) -> Array:
    solver = optimistix.Newton(rtol=1e-10, atol=1e-14)
    return optimistix.root_find(_predation, solver, jnp.array([1.3, 1.2]), k, throw=False).value


def _lap(k: Array) -> Array:
    def field(_: Array, y: Array) -> Array:
        return 13 * _predation(y, k)

    options: dict[str, Any] = {"first_step": 0.01, "max_step": 1.0, "max_steps": 4096}
    return flow(field, jnp.ones(2), allowed_error=lambda size: 1e-11 * (1 + size), **options).z


def _lap_by_diffrax(k: Array) -> Array:
    term = diffrax.ODETerm(lambda _, y, k: 13 * _predation(y, k))
    options: dict[str, Any] = {"stepsize_controller": diffrax.PIDController(1e-11, 1e-11), "throw": False}
    run = diffrax.diffeqsolve(
        term, diffrax.Dopri8(), 0, 1, 0.01, jnp.ones(2), k, adjoint=diffrax.ForwardMode(), **options
    )
    return jnp.asarray(run.ys)[0]


def run() -> list[Row]:
    """Four rows."""
    rng = np.random.default_rng(0)
    systems = jnp.asarray(rng.normal(size=(2**16, 4, 4)) + 5 * np.eye(4)), jnp.asarray(rng.normal(size=(2**16, 4)))
    ks = jnp.linspace(2.5, 6, 2**14)
    laps = [batch(jax.jacfwd(jax.jacfwd(lap))) for batch, lap in ((_in_lanes, _lap), (jax.vmap, _lap_by_diffrax))]
    return [
        _compare("65,536 solves of 4×4", "jnp.linalg.solve", _in_lanes(solve), jax.vmap(jnp.linalg.solve), *systems),
        _compare("16,384 Newton solves", "optimistix", jax.vmap(_root), jax.vmap(_root_by_optimistix), ks),
        _compare("The same, with the batch last", "jax.vmap", _in_lanes(_root), jax.vmap(_root), ks),
        _compare("Second derivatives of 256 flows", "diffrax", laps[0], laps[1], ks[::64]),
    ]


if __name__ == "__main__":
    print_rows(run())
