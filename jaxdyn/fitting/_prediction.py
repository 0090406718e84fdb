"""Fitted curves and their confidence bands."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..dynamics._simulate import _MAX_STEPS, _checked_times
from ..numerics._options import fraction
from ..numerics._quick_jit import brisk_jit
from ..numerics._status import Status, report
from ._likelihood import expectations
from ._search import Problem
from ._uncertainty import Uncertainty

if TYPE_CHECKING:
    import xarray as xr


def quantile(confidence: float, freedom: ArrayLike) -> np.ndarray:
    """How many standard errors a two-sided interval reaches: Student's t, or the normal with infinite `freedom`."""
    from scipy.special import stdtrit

    return np.asarray(stdtrit(np.minimum(np.asarray(freedom), 1e12), (1 + fraction(confidence, "confidence")) / 2))


def prediction(
    problem: Problem, z: Float[Array, " n"], found: Uncertainty, ts: Any, confidence: float, extrapolate: bool
) -> "xr.Dataset":
    """The work of `Fit.predict`."""
    import xarray as xr

    data, reach = problem.data, quantile(confidence, found.freedom)
    first, last = np.asarray(data.ts)[:, :1], np.asarray(data.ts)[:, -1:]
    times = np.unique(data.ts) if ts is None else np.asarray(_checked_times(ts, problem.model.discrete))
    solved = np.hstack([first, np.clip(times, first, np.inf if extrapolate and ts is not None else last)])
    curve, deviation, code = jax.device_get(_curves(problem.unlabelled(), z, found.covariance, solved))
    report(Status(jnp.asarray(code)), True)
    shift = np.array([0.0, -1.0, 1.0])[:, None, None, None] * reach * deviation
    relative = (np.asarray(data.lognormal) | np.asarray(data.poisson)) & (curve > 0)
    with np.errstate(over="ignore"):
        bands = np.where(relative, curve * np.exp(shift / np.where(relative, curve, 1.0)), curve + shift)
    bands = np.where((solved[:, 1:] == times)[..., None], bands[:, :, 1:], np.nan)
    result = xr.Dataset(
        {name: (("band", "series", "time"), bands[..., j]) for j, name in enumerate(data.columns)},
        {"band": ["fit", "lower", "upper"], "series": list(data.series or [""]), "time": times},
    )
    return result.isel(series=0, drop=True) if data.series is None else result


@brisk_jit
def _curves(problem: Problem, z: Array, covariance: Array, ts: Any) -> tuple[Array, Array, Int[Array, ""]]:
    policy = problem.policy._replace(max_steps=max(problem.policy.max_steps, _MAX_STEPS))

    def curves(point: Float[Array, " n"]) -> tuple[Array, tuple[Array, Array]]:
        shown, code, _ = expectations(*problem.at(point), problem.data, ts, policy, forward=True)
        return shown, (shown, code)

    jacobian, (shown, code) = jax.jacfwd(curves, has_aux=True)(z)
    return shown, jnp.sqrt(jnp.maximum(jnp.sum(jacobian @ covariance * jacobian, axis=-1), 0.0)), code
