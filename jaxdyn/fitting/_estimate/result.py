"""The result of a fit."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from ..._core.codes import BAD_START, CODES, OK
from ..._core.status import SolverError, Status
from ..._core.text import suggest
from ..._jax.compiling import compiled
from ..._jax.tracing import is_concrete
from .._optimise.coordinates import Coordinates
from .._optimise.descent import descent_warnings
from .derived import Derived, derived
from .prediction import prediction, states
from .problem import Problem
from .profile import Profile, profile
from .report import about_residuals, about_unknowns, column_table, unknown_table
from .search import SAME_OPTIMUM, Ends
from .uncertainty import Uncertainty, quantile

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_values = compiled("none")(Coordinates.values)
_shifted = compiled("none")(lambda coordinates, z, change: coordinates.values(coordinates.shifted(z, change)))
_at = compiled("none")(Problem.at)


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

    def __reduce__(self) -> tuple[Any, ...]:
        return Held.of, (self.problem,)  # as for `Packed`


class Fit(eqx.Module):
    """The fitted `model`, and the `initial` state: a list of them for several series.

    The dicts `estimates`, `stderr` and `intervals` hold the free parameters, and the other unknowns under names such as
    "r[A]", "initial hare" and "dispersion hare". A standard error is infinite if the data do not fix the value, and NaN
    if it lies on a bound. Where series differ in their parameters, `model` is that of the first: see `models`.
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
    _history: Float[Array, " step"] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The unknowns, in the order of `covariance`."""
        return self._held.arrays.unknowns.labels(self._held.arrays.data, self._state_names)

    def _by_name(self, flat: Float[Array, "*batch n"]) -> dict[str, Array]:
        return self._held.arrays.unknowns.by_name(flat, self._held.arrays.data, self._state_names)

    @property
    def models(self) -> dict[str, Any]:
        """The fitted model of each series, with its own and its known values. A lone series has the name ""."""
        problem = self._single()._held.problem
        cases = _at(problem.unlabelled(), self._point)[0]
        return {name: cases[i].model for i, name in enumerate(problem.data.series or ("",))}

    @property
    def history(self) -> Float[Array, " step"] | None:
        """Where an optimiser trained a network, the log-likelihood, with any prior, at each step."""
        return None if self._history is None else -self._history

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
        """Wald intervals: on the log or logit scale of an unknown with bounds, and else symmetric. Not under `jit`.

        Args:
            confidence: The confidence level.

        Returns:
            The lower and the upper end, by name.

        Raises:
            ValueError: If `confidence` is not between 0 and 1.
        """
        lower, upper = map(self._by_name, self._interval(confidence))
        return {name: (lower[name], upper[name]) for name in lower}

    def _interval(self, confidence: float) -> tuple[Array, Array]:
        reach = quantile(confidence, self._uncertainty.freedom)[..., None] * np.asarray(self._uncertainty.deviations)
        z, coordinates = np.asarray(self._point), self._held.arrays.coordinates
        return _shifted(coordinates, z, -reach), _shifted(coordinates, z, reach)

    @property
    def covariance(self) -> Float[Array, "n n"]:
        """The covariance of the estimates, with NaN for those that have no finite standard error."""
        if self._history is not None:
            return jnp.full((*self._point.shape, self._point.shape[-1]), jnp.nan)
        slopes = jnp.where(jnp.isfinite(self._uncertainty.deviations), self._slopes, jnp.nan)
        return self._uncertainty.covariance * slopes[..., None] * slopes[..., None, :]

    @property
    def sigma(self) -> dict[str, Array]:
        """The standard deviation of each column's noise: of the logarithm if lognormal, and NaN for counts."""
        return {name: self._uncertainty.sigma[..., j] for j, name in enumerate(self._held.arrays.data.columns)}

    def _sizes(self, kind: str) -> Array:
        return getattr(self._held.arrays.spread_at(self._values), kind)

    @property
    def dispersion(self) -> dict[str, Array]:
        """The k of each negative binomial column, whose variance is μ + μ²/k."""
        data, sizes = self._held.arrays.data, self._sizes("dispersion")
        return {name: sizes[..., j] for j, name in enumerate(data.columns) if data.dispersed[j]}

    @property
    def process_sigma(self) -> dict[str, Array]:
        """The standard deviation of each state's process noise, per generation or square root of time."""
        if self._held.arrays.process is None:
            return {}
        return dict(zip(self._state_names, jnp.moveaxis(self._sizes("process"), -1, 0), strict=True))

    @property
    def states(self) -> "pd.DataFrame":
        """A column for each state, at the data's times. With process noise they are smoothed: given all the values."""
        return states(self._single()._held.problem, self._point, self._state_names)

    @property
    def residuals(self) -> dict[str, Array]:
        """Observed less fitted in units of the noise, in order of time; with several series, a row for each.

        With process noise, each value is compared with its forecast from those before it.
        """
        data, residuals = self._held.arrays.data, self._uncertainty.residuals
        residuals = residuals[..., 0, :, :] if data.series is None else residuals
        return {name: residuals[..., j] for j, name in enumerate(data.columns)}

    @property
    def starts(self) -> "pd.DataFrame":
        """Where each start ended, also if the fit failed. The last row is the first start's search with no window.

        With a prior, `log_posterior` is what the search maximised: the sum of the prior and the `log_likelihood`.
        """
        import pandas as pd

        ends = self._single(failed=True)._ends
        frame = pd.DataFrame(np.asarray(_values(self._held.arrays.coordinates, ends.point)), columns=list(self.names))
        problem, height = self._held.problem, -np.asarray(ends.value)
        if problem.prior is not None:
            frame.insert(0, "log_posterior", height, allow_duplicates=True)
            height = height - np.asarray(jax.vmap(problem.log_prior)(ends.point))
        frame.insert(0, "log_likelihood", height, allow_duplicates=True)
        frame.insert(0, "status", Status(ends.code).name, allow_duplicates=True)
        return frame

    def predict(
        self, ts: Float[ArrayLike, " time"] | None = None, *, confidence: float = 0.95, extrapolate: bool = True
    ) -> "xr.Dataset":
        """The fitted curves, with their confidence bands by the delta method.

        With process noise they are smoothed, or forecast beyond the data, and the bands include that noise. Those of a
        forecast come from simulated paths, always the same ones. A column of increments shows what accrued since the
        last of `ts`; with process noise, only at the data's times and later.

        Args:
            ts: The times; by default those of the data.
            confidence: The confidence level of the bands.
            extrapolate: Whether to go beyond the end of a series. If not, those times give NaN, as do any before its
                start.

        Returns:
            A Dataset of the fitted columns, whose dimension `band` holds "fit", "lower" and "upper".

        Raises:
            ValueError: If the times are not in order, or this is a batch of fits.
            SolverError: If the fit failed, or the integration does.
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
        """The greatest log-likelihood with one unknown held at each of several values.

        Args:
            name: One of `names`.
            values: Up to 1000 values; by default 21 around the estimate.
            confidence: The confidence level of the interval.
            progress: Whether to show the progress of long work.

        Returns:
            The `Profile`.

        Raises:
            ValueError: If there is no such unknown, a value is out of its range, or this is a batch of fits or a
                trained network.
            SolverError: If the fit failed.
        """
        if name not in self._assessed().names:
            raise ValueError(f"{name!r} was not estimated. {suggest(name, self.names)}")
        problem = self._held.problem
        peak = self.log_likelihood + problem.log_prior(self._point)
        where = (self.names.index(name), self._point, peak, self._uncertainty)
        return profile(problem, name, *where, len(self._ends.code), values, confidence, progress)

    def derived(
        self, fn: Callable[[Any], ArrayLike], *, series: str | int | None = None, confidence: float = 0.95
    ) -> Derived:
        """Any differentiable function of the fitted model, with its standard error and interval.

        The error is by the delta method. The interval comes from 1000 draws of the estimates, always the same ones,
        and is NaN if `fn` fails at too many of them.

        Args:
            fn: A function from a model to a number or an array, such as the trait of its singular point.
            series: The series whose model to use, where they differ.
            confidence: The confidence level of the interval.

        Returns:
            The `Derived` quantity.

        Raises:
            ValueError: If the series is missing or unknown, or this is a batch of fits or a trained network.
            SolverError: If the fit failed, or a solve inside `fn` does.
        """
        problem = self._assessed()._held.arrays
        if series is None and (problem.unknowns.own or problem.cases.own) and len(problem.data.ts) > 1:
            raise ValueError(
                f"The series differ in their parameters, so choose one, as in series={[*self.models][0]!r}."
            )
        i = 0 if series is None else problem.data.place_of(series)
        model = [*self.models.values()][i] if i else self.model
        return derived(fn, model, problem, i, self._point, self._uncertainty, confidence)

    def _assessed(self) -> "Fit":
        if self._single()._history is not None:
            raise ValueError("A fit that an optimiser trained has no uncertainty; refit it to resampled data for one.")
        return self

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
            others = "No other start did better; change" if len(self._ends.code) > 1 else "Change"
            return f"{self._start_failure()} {others} the starting values."
        return str(self.status)

    @property
    def warnings(self) -> list[str]:
        """What to know before using the estimates. Outside `jit` and `vmap`, these are also Python warnings."""
        if int(self._single(failed=True).status.code) != OK:
            return []
        found, problem = jax.device_get((self._uncertainty, self._held.arrays))
        if self._history is not None:
            return [*descent_warnings(self._history), *about_residuals(problem, found)]
        notes = [*about_unknowns(problem, found, self.names), *about_residuals(problem, found)]
        if np.asarray(self._ends.code)[-1] == BAD_START:
            notes.append(f"{self._start_failure()} The search recovered from this.")
        return notes

    def __repr__(self) -> str:
        if not is_concrete(self):
            return "Fit(traced)"
        if self.status.code.ndim:
            return f"Fits in a batch of shape {self.status.code.shape}\n{self.status}"
        if int(self.status.code) != OK:
            return f"No fit. {self._failure()}"
        problem, ends, found = jax.device_get((self._held.problem, self._ends, self._uncertainty))
        height = f"Log-likelihood {float(self.log_likelihood):.3f}"
        if self._history is None:
            here = ends.value <= np.nanmin(ends.value) + SAME_OPTIMUM
            agree = np.sum(here[1:-1]) + (here[0] | here[-1])  # the first start is searched twice
            verdict = (
                f"converged; {agree} of {len(ends.value) - 1} starts ended here\n{height}, AIC {float(self.aic):.3f}"
            )
        else:
            verdict = (
                f"the best of {int(self.steps)} optimiser steps, which need not be an optimum\n{height}. There are no "
                f"standard errors, intervals, bands or AIC for its {len(self._point)} unknowns"
            )
        columns = self._values, np.asarray(self._slopes) * found.deviations, *self._interval(0.95)
        held = [self.model._pack(state) for state in ([self.initial] if problem.data.series is None else self.initial)]
        lines = [
            f"Fit of {type(self.model).__name__}: {verdict}\n",
            unknown_table(problem, self._state_names, np.array(columns).T, held) + "\n",
            column_table(problem, found, self._sizes("dispersion")),
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])
