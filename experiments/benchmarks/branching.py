"""The trait-evolution plot of the dispersal model, and a batch of search-image trajectories, against SciPy loops."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

import jaxdyn as jd
from jaxdyn.models.dispersal import Dispersal
from jaxdyn.models.search_image import SearchImage

from ._branching_scipy import dispersal_gradients, search_image_path
from ._harness import Row, peak_megabytes, print_rows, timed

_CORNER = 1 - 1e-4
_TOL, _SCIPY_TOL = 1e-7, 1e-8  # these give errors of about the same size
_TIMES = np.linspace(0, 10, 101)
_STARTS = np.stack(np.meshgrid(*[np.linspace(0.56, 0.94, 16)] * 2), axis=-1).reshape(-1, 2)


def _trait_evolution(n: int = 201) -> Row:
    model = Dispersal()
    ours = timed(lambda: jd.trait_evolution(model, n))
    peak, gradient = peak_megabytes(), np.asarray(ours.value.gradient)
    theirs = timed(lambda: dispersal_gradients(np.asarray(ours.value.traits), float(model.p), float(model.s)), 0)
    differing = int(np.sum(np.isnan(gradient[..., 0]) != np.isnan(theirs.value[..., 0])))
    accuracy = f"{differing} cells differ; gradients within {np.nanmax(np.abs(gradient - theirs.value)):.0e}"
    task, baseline = f"dispersal, {n}×{n} trait-evolution plot", "fsolve, warm-started"
    return Row(task, baseline, ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak)


def _near_corner(theta: Float[Array, "2"]) -> Float[Array, ""]:
    return theta.max() - _CORNER


@eqx.filter_jit
def _paths(model: SearchImage, starts: Any) -> Float[Array, "run time 2"]:
    def one(start: Array) -> Array:
        return jd.evolve(model, start, _TIMES, until=_near_corner, tol=_TOL, cycles=False).traits[:, 0]

    return jax.vmap(one)(starts)


def _trajectories(name: str, model: SearchImage) -> Row:
    ours = timed(lambda: _paths(model, _STARTS))
    peak, values = peak_megabytes(), {key: float(value) for key, value in vars(model).items()}

    def scipy(starts: np.ndarray, tol: float) -> np.ndarray:
        return np.array([search_image_path(values, start, _TIMES, _CORNER, tol) for start in starts])

    theirs = timed(lambda: scipy(_STARTS, _SCIPY_TOL), 0)
    exact = scipy(_STARTS[::9], 1e-12)
    errors = [np.nanmax(np.abs(np.asarray(each.value)[::9] - exact)) for each in (ours, theirs)]
    accuracy = f"error {errors[0]:.0e}, against {errors[1]:.0e}"
    task = f"search image, {len(_STARTS)} trajectories {name}"
    return Row(task, "LSODA and fsolve", ours.seconds, theirs.seconds, accuracy, ours.compile_seconds, peak)


def run() -> list[Row]:
    """Time both models."""
    return [
        _trait_evolution(),
        _trajectories("to rest (Fig. 2a)", SearchImage()),
        _trajectories("to the corner (Fig. 2b)", SearchImage(T11=0.2, T22=0.15, T12=0.45, T21=0.45)),
    ]


if __name__ == "__main__":
    print_rows(run())
