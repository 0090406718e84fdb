"""Weighted sums of a model's states that never change, such as the nutrient in a closed system."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.tracing import frozen, tolerance
from .._solve.linear import generic_direction
from .._solve.spectra import wide_svd
from ._forcing import pulses_of
from ._model import System

_FAR_SAMPLES = _NOISE_SAMPLES = 8
_SMALL = 1e-4


class Totals(eqx.Module):
    """The conserved totals of a system. `projector @ (a - b)` is zero just when states a and b have the same ones.

    `projector @ drift` is zero at every state, and the projector is zero if nothing is conserved. `rate` is typical
    of the system, and 1 for a map. `size` is typical of each state.
    """

    projector: Float[Array, "n n"]
    rate: Float[Array, ""]
    size: Float[Array, " n"]

    @classmethod
    def none(cls, system: System) -> "Totals":
        """No totals."""
        return cls(jnp.zeros(system.start.shape * 2), jnp.ones(()), sizes(system))

    @property
    def count(self) -> Int[Array, ""]:
        """How many independent totals there are."""
        return jnp.round(jnp.trace(self.projector)).astype(jnp.int32)

    @property
    def restoring(self) -> Float[Array, "n n"]:
        """Adding `restoring @ (start - y)` to the drift pulls the totals back to those of `start`.

        That turns their neutral eigenvalues into stable ones, and changes neither the other eigenvalues nor the
        trajectories with those totals. For a period map, add `projector @ (start - y)` to its result.
        """
        return self.rate * self.projector

    def kept(self, system: System, y: Float[Array, " n"], start: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether `y` has the totals of `start`, and the equations do conserve them on the way there."""
        change = system.drift((y + start) * (0.5 + 0.1 * generic_direction(len(y))))
        terms = jnp.max(jnp.abs(self.projector) @ jnp.abs(change) / self.size)
        lost = jnp.abs(self.projector @ change) / self.size > tolerance(1e-6) * terms + tolerance(1e-13) * self.rate
        held = jnp.max(jnp.abs(self.projector) @ (jnp.abs(start) + self.size) / self.size)
        return jnp.all(~lost & (jnp.abs(self.projector @ (start - y)) / self.size <= tolerance(1e-9) * held))

    def cleaned(self, y: Float[Array, " n"]) -> Float[Array, " n"]:
        """`y`, with exact zeros in the place of what the rounding of the totals has left of absent species."""
        return jnp.where((self.count > 0) & (jnp.abs(y) < tolerance(1e-15) * self.size), 0.0, y)

    def shortfall(self, y: Float[Array, " n"], start: Float[Array, " n"]) -> Float[Array, " n"]:
        """Relative changes of a positive `y` that take its totals towards those of `start`, and never far past them."""
        weight = jnp.diagonal(self.projector) @ (y / self.size)
        return self.projector @ (start - y) / self.size / jnp.where(self.count > 0, weight, 1.0)

    def held(self, value: Array, y: Float[Array, " n"], start: Float[Array, " n"], discrete: bool) -> Array:
        """The rate of change or the next state, `value`, with a pull on the totals that leaves zeros as they are."""
        return (
            value * jnp.exp(self.shortfall(y, start)) if discrete else value + self.rate * y * self.shortfall(y, start)
        )

    def matched(self, y: Float[Array, " n"], start: Float[Array, " n"]) -> Float[Array, " n"]:
        """A positive `y`, with its entries scaled so that it has the totals of `start`. Not differentiable."""
        onto = self.projector * self.size / self.size[:, None]

        def improve(_: int, y: Array) -> Array:
            slopes = onto * (y / self.size + tolerance(1e-14)) @ onto + jnp.eye(len(y)) - onto
            change = jnp.linalg.solve(slopes, self.projector @ (start - y) / self.size)
            return y * jnp.exp(change / jnp.maximum(jnp.max(jnp.abs(change)), 1.0))

        return jax.lax.fori_loop(0, 30 * (self.count > 0), improve, y)


Varied = Callable[[Float[Array, ""]], System] | None


def conserved_totals(system: System, varied: Varied = None, *, smooth: bool = True) -> Totals:
    """The totals that the equations and the pulses conserve at all times.

    `varied(share)`, for a share between -1 and 1, is a family of systems that must all conserve them. If `smooth`, the
    weights of the totals have their derivatives in the parameters, which takes a second trace of the model.
    """
    size = _sizes_that_matter(frozen(system))
    sample = sampled_changes(frozen(system), size, varied and (lambda share: frozen(varied(share))))
    vectors, values, mixtures = wide_svd(sample.changes)
    conserved = values < rounding_level()
    weights = null = vectors * conserved
    if smooth:  # the weights stay orthogonal to the changes, as those turn with the parameters
        changes = _changes(system, size, varied, sample.shifts).T / sample.rows[:, None]
        turn = (changes - frozen(changes)) / sample.columns @ mixtures.T / jnp.where(conserved, jnp.inf, values)
        weights = jnp.linalg.inv(vectors + turn).T * conserved
    weights, directions = weights / sample.rows[:, None], null * (sample.size**2 / sample.rows)[:, None]
    overlap = frozen(weights).T @ directions + jnp.diag(1.0 * ~conserved)
    return Totals(directions @ jnp.linalg.solve(overlap, weights.T), sample.rate, sample.size)


def rounding_level() -> float:
    """A singular value of the sampled changes that is below this belongs to a conserved total."""
    return tolerance(1e-13)


class Sample(NamedTuple):
    """The changes at many states, divided by `rows` and `columns`. The weights of a total are orthogonal to them."""

    changes: Float[Array, "n column"]
    rows: Float[Array, " n"]
    columns: Float[Array, " column"]
    shifts: Float[Array, "state n+2"]  # with none at which the model is NaN, as that would spoil reverse mode
    rate: Float[Array, ""]
    size: Float[Array, " n"]


def sampled_changes(system: System, size: Float[Array, " n"], varied: Varied = None) -> Sample:
    """Sample the states about `system.like`. A few lie far off, where a loss that has a threshold may set in."""
    discrete = system.model.discrete
    shifts = np.random.default_rng(0).random((2 * len(size) + 2 * _FAR_SAMPLES, len(size) + 2))
    shifts[:, :-2] *= np.append(np.geomspace(1, 100, _FAR_SAMPLES), np.full(len(shifts) - _FAR_SAMPLES, 0.2))[:, None]
    # A change may be a small difference of large terms, as a payoff less the mean payoff is. Its rounding error must
    # not pass for a leak, and shows as the second difference over tiny steps in the state and the traits.
    count, step = len(shifts), np.finfo(size.dtype).eps ** 0.6
    nudges = np.append(np.zeros(count), np.outer([1, 2, 3], step * np.linspace(1, 2, _NOISE_SAMPLES)))
    states = jnp.asarray(np.vstack([shifts, *3 * [shifts[-_NOISE_SAMPLES:]]]), size.dtype)
    changes, nudged = jnp.split(
        _changes(system, size, varied, states, nudges).reshape(len(states), -1, len(size)), [count]
    )
    finite = jnp.all(jnp.isfinite(changes), axis=(1, 2))
    changes = jnp.where(finite[:, None, None], changes, 0.0)
    noise = jnp.abs(jnp.diff(nudged.reshape(3, -1, len(size)), 2, axis=0))
    noise = jnp.max(jnp.where(jnp.isfinite(noise), noise, 0.0), axis=(0, 1))
    rows = jnp.maximum(jnp.max(jnp.abs(changes[_FAR_SAMPLES:]), axis=(0, 1)), 10 * noise / rounding_level())
    rate = jnp.ones(()) if discrete else jnp.where(jnp.any(rows > 0), jnp.max(rows / size), 1.0)
    rows = jnp.where((rows > 0) & (not discrete), rows, jnp.maximum(rows, rate * size))
    least = jnp.where(finite, np.max(shifts[:, :-2], axis=1, initial=1.0), jnp.inf)  # rounding grows with the state
    columns = jnp.maximum(jnp.max(jnp.abs(changes) / rows, axis=2), least[:, None]).ravel()
    changes = (changes / rows).reshape(-1, len(size)).T / columns
    usable = jnp.asarray(shifts, size.dtype)[jnp.where(finite, jnp.arange(len(shifts)), jnp.argmax(finite))]
    # With too few finite samples, nothing can be said to be conserved.
    changes = jnp.where(jnp.sum(finite) > len(size), changes, jnp.eye(len(size), len(columns)))
    return Sample(changes, rows, columns, usable, rate, size)


def sizes(system: System) -> Float[Array, " n"]:
    """Positive stand-ins for the units of the states. A zero in `system.like` takes after the rest of its array."""

    def filled(y: Array, otherwise: float) -> Array:
        return jnp.where(y != 0, jnp.abs(y), jnp.where(jnp.any(y != 0), jnp.max(jnp.abs(y), initial=0.0), otherwise))

    return filled(system.model._pack(jax.tree.map(lambda leaf: filled(leaf, 0.0), frozen(system.like))), 1.0)


def _sizes_that_matter(system: System) -> Float[Array, " n"]:
    """`sizes`, but a species that is all but absent takes the size at which it would affect the rest.

    Or else its weight in a total would be lost in rounding. An entry that is small only by its unit has its effect
    already, and stays as it is.
    """

    def raised(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        size = carry[0]
        terms = jnp.abs(jax.jacfwd(system.drift)(system.start + size / 7)) * size
        shares = jnp.nan_to_num(terms / jnp.sum(terms, axis=1, keepdims=True))
        effect = jnp.max(shares * ~jnp.eye(len(size), dtype=bool), axis=0)
        hidden = is_small(size) & (effect > 0) & (effect < _SMALL)
        return jnp.where(hidden, jnp.minimum(size / effect, jnp.max(size)), size), jnp.any(hidden)

    def is_small(size: Array) -> Array:
        return size < _SMALL * jnp.max(size)

    size = sizes(system)
    return (
        jax.lax.while_loop(lambda carry: carry[1], raised, (size, jnp.any(is_small(size))))[0]
        if len(size) > 1
        else size
    )


def _changes(
    system: System, size: Array, varied: Varied, shifts: Float[Array, "state n+2"], nudges: np.ndarray | None = None
) -> Float[Array, "column n"]:
    """The drift and the jump of each pulse. A row of `shifts` moves the state, the time and the `varied` share.

    `nudges` are relative changes of the state, and of what `system.like` holds besides, such as traits.
    """
    model, y = system.model, frozen(system.start)

    def sample(shift: Array, nudge: Array | np.ndarray | None) -> Array:
        own = system if varied is None else varied(2 * shift[-1] - 1)
        t = 0.0 if model.period is None else shift[-2] * frozen(jnp.asarray(model.period))
        t, at = jnp.floor(t) if model.discrete else t, y + shift[:-2] * size
        if nudge is not None:
            like, at = jax.tree.map(
                lambda x: x + x * nudge * generic_direction(x.size).reshape(x.shape), (own.like, at)
            )
            own = System(own.model, like)
        pulses = [own.apply(name, t, at) - at for name in pulses_of(model)]
        return jnp.stack([own(t, at) - at if model.discrete else own(t, at), *pulses])

    return jax.vmap(sample)(shifts, nudges).reshape(-1, len(y))
