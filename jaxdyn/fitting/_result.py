"""The result of a fit."""

import dataclasses
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..numerics._quick_jit import brisk_jit
from ..numerics._status import CODES, OK, SolverError, Status
from ..numerics._text import number, suggest, table
from ..numerics._tracing import is_concrete
from ._coordinates import Coordinates
from ._minimise import BAD_START
from ._prediction import prediction, quantile
from ._profile import Profile, profile
from ._search import Ends, Problem
from ._uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SAME_OPTIMUM = 0.01  # log-likelihoods this close count as one optimum
_values = brisk_jit(Coordinates.values)


class Held(eqx.Module):
    """A problem with only its arrays as leaves."""

    arrays: Problem
    rest: Any = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "Held":
        arrays, rest = eqx.partition(problem, eqx.is_array)
        leaves, structure = jax.tree.flatten(dataclasses.replace(rest, data=None))  # so that its labels may change
        return cls(arrays, (tuple(leaves), structure))

    @property
    def problem(self) -> Problem:
        return eqx.combine(jax.tree.unflatten(self.rest[1], self.rest[0]), self.arrays)


class Fit(eqx.Module):
    """The fitted `model`, and the `initial` state: a list of them for several series.

    The dicts `estimates`, `stderr` and `intervals` hold the free parameters, and initial states under names such as
    "initial hare". A standard error is infinite if the data do not fix the value, and NaN if it lies on a bound.
    """

    model: Any
    initial: PyTree
    log_likelihood: Float[Array, ""]
    aic: Float[Array, ""]
    status: Status
    steps: Int[Array, ""]
    _point: Float[Array, " n"]
    _values: Float[Array, " n"]
    _slopes: Float[Array, " n"]
    _uncertainty: Uncertainty
    _ends: Ends
    _held: Held
    _state_names: tuple[str, ...] = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The unknowns, in the order of `covariance`."""
        problem = self._held.arrays
        return (*problem.free.labels, *(self._initial_name(*entry) for entry in problem.entries))

    def _initial_name(self, i: int, k: int) -> str:
        series = self._held.arrays.data.series
        return f"initial {self._state_names[k]}" + ("" if series is None else f" ({series[i]})")

    def _by_name(self, flat: Float[Array, "*batch n"]) -> dict[str, Array]:
        free = self._held.arrays.free
        return free.split(flat) | {name: flat[..., j] for j, name in enumerate(self.names) if j >= len(free.labels)}

    @property
    def estimates(self) -> dict[str, Array]:
        """The values of greatest likelihood."""
        return self._by_name(self._values)

    @property
    def stderr(self) -> dict[str, Array]:
        """Standard errors, from the exact Hessian."""
        return self._by_name(self._slopes * self._uncertainty.deviations)

    @property
    def intervals(self) -> dict[str, tuple[Array, Array]]:
        """95% confidence intervals."""
        return self.interval(0.95)

    def interval(self, confidence: float = 0.95) -> dict[str, tuple[Array, Array]]:
        """Wald intervals in the coordinates of the search, so that they keep within bounds. Not under `jit`."""
        lower, upper = map(self._by_name, self._interval(confidence))
        return {name: (lower[name], upper[name]) for name in lower}

    def _interval(self, confidence: float) -> tuple[Array, Array]:
        reach = quantile(confidence, self._uncertainty.freedom)[..., None] * np.asarray(self._uncertainty.deviations)
        z, coordinates = np.asarray(self._point), self._held.arrays.coordinates
        return _values(coordinates, jnp.asarray(z - reach)), _values(coordinates, jnp.asarray(z + reach))

    @property
    def covariance(self) -> Float[Array, "n n"]:
        """The covariance of the estimates, with NaN for those that have no finite standard error."""
        slopes = jnp.where(jnp.isfinite(self._uncertainty.deviations), self._slopes, jnp.nan)
        return self._uncertainty.covariance * slopes[..., None] * slopes[..., None, :]

    @property
    def sigma(self) -> dict[str, Array]:
        """The standard deviation of each column's noise: of the logarithm if lognormal, and NaN if Poisson."""
        return {name: self._uncertainty.sigma[..., j] for j, name in enumerate(self._held.arrays.data.columns)}

    @property
    def residuals(self) -> dict[str, Array]:
        """Observed less fitted in units of the noise, in order of time; with several series, a row for each."""
        data, residuals = self._held.arrays.data, self._uncertainty.residuals
        residuals = residuals[..., 0, :, :] if data.series is None else residuals
        return {name: residuals[..., j] for j, name in enumerate(data.columns)}

    @property
    def starts(self) -> "pd.DataFrame":
        """Where each start ended, also if the fit failed. The last row is the first start's search with no window."""
        import pandas as pd

        ends = self._single(failed=True)._ends
        frame = pd.DataFrame(np.asarray(_values(self._held.arrays.coordinates, ends.point)), columns=list(self.names))
        frame.insert(0, "log_likelihood", -np.asarray(ends.value), allow_duplicates=True)
        frame.insert(0, "status", Status(ends.code).name, allow_duplicates=True)
        return frame

    def predict(
        self, ts: Float[ArrayLike, " time"] | None = None, *, confidence: float = 0.95, extrapolate: bool = True
    ) -> "xr.Dataset":
        """Each fitted column at times `ts`, with the confidence band of the curve, by the delta method.

        The dimension `band` holds "fit", "lower" and "upper". Times before a series starts give NaN, as do
        those after its end without `extrapolate`.
        """
        return prediction(self._single()._held.problem, self._point, self._uncertainty, ts, confidence, extrapolate)

    def profile(
        self,
        name: str,
        values: Float[ArrayLike, " value"] | None = None,
        *,
        confidence: float = 0.95,
        progress: bool = True,
    ) -> Profile:
        """The greatest log-likelihood with one of `names` held at each of `values`, and the interval that follows."""
        if name not in self._single().names:
            raise ValueError(f"{name!r} was not estimated. {suggest(name, self.names)}")
        where = (self.names.index(name), self._point, self.log_likelihood, self._uncertainty)
        return profile(self._held.problem, name, *where, len(self._ends.code), values, confidence, progress)

    def _single(self, *, failed: bool = False) -> "Fit":
        if not is_concrete(self) or self.status.code.ndim:
            raise ValueError("This needs one fit, outside jit; take one from a batch with fits[i].")
        if not (failed or self.status.ok):
            raise SolverError(self._failure(), self.status)
        return self

    def __getitem__(self, index: Any) -> "Fit":
        if not self.status.code.ndim:
            raise TypeError("Only a batch of fits can be indexed; the values are in .estimates and .stderr.")
        return jax.tree.map(lambda leaf: leaf[index], self)

    def _start_failure(self) -> str:
        """How the first start fails on the whole series."""
        code, reached = (np.asarray(leaf)[-1] for leaf in self._ends.evidence)
        ts = np.asarray(self._held.arrays.data.ts)
        short = reached[reached < ts[:, -1] - 1e-9 * np.ptp(ts, axis=1)]
        cause = (
            "Its derivatives are not finite."
            if code == OK
            else CODES[int(code)][1].replace("max_steps", "max_solver_steps")
        )
        return f"The start {f'fails at time {short.min():.6g}' if short.size else 'cannot be used'}: {cause}"

    def _failure(self) -> str:
        if self.status.code == BAD_START and self._ends.code[-1] == BAD_START:
            return f"{self._start_failure()} No other start did better; change the starting values."
        return str(self.status)

    @property
    def warnings(self) -> list[str]:
        """What to know before using the estimates. A plain call also issues these as Python warnings."""
        if not self._single(failed=True).status.ok:
            return []
        found, data = jax.device_get((self._uncertainty, self._held.arrays.data))
        names, notes = np.array(self.names), []
        tied = found.tied.any(axis=1)
        deviations = np.sqrt(np.diagonal(found.covariance))
        with np.errstate(invalid="ignore", divide="ignore"):
            close = (np.abs(found.covariance / np.outer(deviations, deviations)) > 0.995) & ~tied & ~tied[:, None]
        for group in _groups(found.tied):
            notes.append(f"The data cannot separate {', '.join(names[group])}; fix one, or observe more states.")
        for group in _groups(close & ~np.eye(len(names), dtype=bool)):
            notes.append(f"The data can hardly separate {', '.join(names[group])} (correlation above 0.995).")
        bounded = np.isfinite(self._held.arrays.coordinates.lower) | np.isfinite(self._held.arrays.coordinates.upper)
        for flagged, text in (
            (found.idle, "The data cannot fix {}: no fitted value depends on it here."),
            (found.at_bound, "{} ran to the end of the range, and the other errors take that as given; see bounds=."),
            (bounded & ~tied & (deviations > 1.5), "The data hardly fix {}; trust .profile() over the interval."),
        ):
            notes += [text.format(", ".join(names[flagged]))] if flagged.any() else []
        for j in np.flatnonzero(data.poisson):
            scatter = np.nanmean(found.residuals[..., j] ** 2)
            if scatter > 1.5 + 4 / np.sqrt(data.seen[..., j].sum()):
                notes.append(
                    f"{data.columns[j]} varies {scatter:.3g} times as much as Poisson counts: errors are too small."
                )
        if self._ends.code[-1] == BAD_START:
            notes.append(f"{self._start_failure()} The search recovered from this.")
        return notes

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Fit(traced)"
        if self.status.code.ndim:
            return f"Fits in a batch of shape {self.status.code.shape}\n{self.status}"
        if not self.status.ok:
            return f"No fit. {self._failure()}"
        problem, ends = self._held.problem, jax.device_get(self._ends)
        data, found = jax.device_get((problem.data, self._uncertainty))
        errors = np.asarray(self._slopes) * found.deviations
        columns = np.array([self._values, errors, *self._interval(0.95)]).T
        rows = [
            (name, number(value, 5), "-", "-")
            if np.isnan(error)
            else (name, number(value, 5), number(error, 3), f"{number(low, 4)} to {number(high, 4)}")
            for name, (value, error, low, high) in zip(self.names, columns, strict=True)
        ]
        for i, state in enumerate([self.initial] if data.series is None else self.initial):
            flat = np.asarray(problem.model._pack(state))
            held = [k for k in range(len(flat)) if (i, k) not in problem.entries and len(flat) <= 12]
            rows += [(self._initial_name(i, k), number(flat[k], 5), "fixed", "") for k in held]
        noises = np.where(data.poisson, "Poisson", np.where(data.lognormal, "lognormal", "normal"))
        sigmas = [
            "-" if np.isnan(sigma) else number(sigma, 4) + ("" if estimated else " (fixed)")
            for sigma, estimated in zip(found.sigma, np.asarray(problem.spread.estimated), strict=True)
        ]
        observed = zip(data.columns, data.sources, np.sum(data.seen, axis=(0, 1)), noises, sigmas, strict=True)
        agree = np.sum(ends.value[:-1] <= np.nanmin(ends.value) + _SAME_OPTIMUM)
        lines = [
            f"Fit of {type(self.model).__name__}: converged; {agree} of {len(ends.value) - 1} starts ended here",
            f"Log-likelihood {float(self.log_likelihood):.3f}, AIC {float(self.aic):.3f}\n",
            table(("unknown", "estimate", "std. error", "95% interval"), rows) + "\n",
            table(("column", "observes", "values", "noise", "sigma"), observed),
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def _groups(links: np.ndarray) -> list[np.ndarray]:
    """The sets of unknowns that a symmetric matrix joins."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(links, directed=False)[1]
    return [labels == label for label in np.unique(labels[links.any(axis=1)])]
