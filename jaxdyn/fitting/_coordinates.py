"""Free parameters, and the unbounded coordinates in which they are searched."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..dynamics._parameters import Parametrised, check_names, parameter_limits, parameter_values
from ..numerics._text import suggest
from ..numerics._tracing import is_concrete

M = TypeVar("M", bound=Parametrised)
Bounds = Mapping[str, tuple[Any, Any]]
Starts = int | Mapping[str, ArrayLike]

MOST_UNKNOWNS = 200
_MOST_STARTS = 4096


class Coordinates(eqx.Module):
    """A map from the real line onto each unknown's range, in which a step of 1 is a large change whatever the units.

    It is exponential with one bound, logistic with two, and a sinh with none.
    """

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    scale: Float[Array, " n"]
    origin: Float[Array, " n"]

    @classmethod
    def around(cls, start: Float[Array, " n"], lower: Float[Array, " n"], upper: Float[Array, " n"]) -> "Coordinates":
        """A `lower` of NaN means 0 for a positive start, and no bound for any other."""
        start = jax.lax.stop_gradient(start)
        lower = jnp.where(jnp.isnan(lower), jnp.where((start > 0) & (upper > 0), 0.0, -jnp.inf), lower)
        bare = cls(lower, upper, jnp.where(start == 0, 1.0, jnp.abs(start)), start)
        return cls(lower, upper, bare.scale, bare.locate(start))

    def _parts(self) -> tuple[Array, Array, Array, Array]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return below, above, jnp.where(below, self.lower, 0.0), jnp.where(above, self.upper, 0.0)

    def values(self, z: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """The unknowns at a point."""
        below, above, low, high = self._parts()
        one_sided = jnp.where(below, low + jnp.exp(z), jnp.where(above, high - jnp.exp(-z), self.scale * jnp.sinh(z)))
        return jnp.where(below & above, low + (high - low) * jax.nn.sigmoid(z), one_sided)

    def slopes(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The derivative of each unknown in its own coordinate."""
        return jax.jvp(self.values, (z,), (jnp.ones_like(z),))[1]

    def locate(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """The inverse of `values`. A value on or beyond a bound is moved just inside."""
        below, above, low, high = self._parts()
        margin = 0.02 * jnp.where(below & above, high - low, jnp.where(low + high == 0, 1.0, jnp.abs(low + high)))
        x = jnp.where(x <= self.lower, low + margin, jnp.where(x >= self.upper, high - margin, x))
        bounded = jnp.log(jnp.where(below, x - low, 1.0)) - jnp.log(jnp.where(above, high - x, 1.0))
        return jnp.where(below | above, bounded, jnp.arcsinh(x / self.scale))

    def box(self) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """How far a search may go: 40 e-foldings, but not until rounding puts an unknown on its bound."""
        below, above, low, high = self._parts()
        gap = 1e3 * jnp.finfo(low.dtype).eps / jnp.where(below & above, high - low, 1.0)
        least = jnp.maximum(self.origin - 40, jnp.log(gap * jnp.abs(low)))
        return least, jnp.minimum(self.origin + 40, -jnp.log(gap * jnp.abs(high)))

    def scatter(self, key: PRNGKeyArray, count: int, spread: Float[ArrayLike, "..."]) -> Float[Array, "count n"]:
        """The origin, and points around it at which a positive unknown is up to `spread` times larger or smaller."""
        below, above, _, _ = self._parts()
        shifts = jax.random.uniform(key, (count, len(self.origin)), minval=-1.0).at[0].set(0.0)
        return self.origin + shifts * jnp.log(spread) * jnp.where(below == above, 2.0, 1.0)


class Free(eqx.Module):
    """The parameters of a model that are searched, and their places in a flat vector."""

    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Any, free: str | Iterable[str] | None) -> "Free":
        """Check `free` as a user gave it. None means every parameter."""
        if not isinstance(model, Parametrised):
            given = f"the class {model.__name__}; call it" if isinstance(model, type) else f"a {type(model).__name__}"
            raise ValueError(f"Expected a model, not {given}.")
        values = parameter_values(model)
        names = tuple(values) if free is None else split_names(free)
        for name in names:
            if name not in values and name in type(model).__dataclass_fields__:
                raise ValueError(f"{name} is not a real-valued parameter of {type(model).__name__}, so cannot be free.")
            if names.count(name) > 1:
                raise ValueError(f"free names {name} twice.")
        check_names(type(model), names, values)
        return cls(names, tuple(values[name].shape for name in names))

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the flat vector, such as "m" or "K[1]"."""
        pairs = zip(self.names, self.shapes, strict=True)
        return tuple(name + (str(list(at)) if at else "") for name, shape in pairs for at in np.ndindex(shape))

    def take(self, model: Parametrised) -> Float[Array, " n"]:
        """The free parameters, flat."""
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(getattr(model, name)) for name in self.names)])

    def split(self, x: Float[Array, "*batch n"]) -> dict[str, Array]:
        """The leading entries of a flat vector, by name and in the parameters' shapes."""
        parts, at = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            size = int(np.prod(shape))
            parts[name], at = x[..., at : at + size].reshape(x.shape[:-1] + shape), at + size
        return parts

    def put(self, model: M, x: Float[Array, " n"]) -> M:
        """`model` with the leading entries of `x` as its free parameters."""
        return model.replace(**self.split(x))

    def limits(self, model: Parametrised, bounds: Bounds) -> Float[np.ndarray, "2 n"]:
        """Lower and upper bounds: the declared ranges, narrowed by `bounds`. NaN where no lower one is stated."""
        parts = [np.zeros((2, 0))]
        for name, shape in zip(self.names, self.shapes, strict=True):
            declared = parameter_limits(model, name)
            low, high = stated_range(name, bounds[name], shape) if name in bounds else (np.nan, np.inf)
            low = np.fmax(low, np.fmax(declared.get("above", np.nan), declared.get("at_least", np.nan)))
            high = np.minimum(high, min(declared.get("below", np.inf), declared.get("at_most", np.inf)))
            if np.any(low >= high):
                raise ValueError(f"The bounds of {name} lie outside the range that {type(model).__name__} declares.")
            value = getattr(model, name)
            if is_concrete(value) and not np.all(np.isfinite(value)):
                raise ValueError(f"{name} is free, so it needs a finite starting value.")
            parts.append(np.stack([np.broadcast_to(end, shape).ravel() for end in (low, high)]))
        return np.concatenate(parts, axis=1)


def split_names(names: str | Iterable[str]) -> tuple[str, ...]:
    """Names from a sequence, or from "a,b"."""
    return tuple(filter(None, map(str.strip, names.split(",")))) if isinstance(names, str) else tuple(names)


def stated_range(name: str, pair: Any, shape: tuple[int, ...] = ()) -> tuple[np.ndarray, np.ndarray]:
    """One entry of `bounds`. None is no bound."""
    try:
        ends = zip(pair, (-np.inf, np.inf), strict=True)
        low, high = (np.broadcast_to(np.asarray(far if end is None else end, float), shape) for end, far in ends)
    except (TypeError, ValueError):
        raise ValueError(f"The bounds of {name} must be a pair (lower, upper) of plain numbers or None.") from None
    if not np.all(low < high):
        raise ValueError(f"The lower bound of {name} must be below the upper, not {pair}.")
    return low, high


def check_bounds(bounds: Bounds | None, known: Sequence[str]) -> Bounds:
    """Refuse a bound on something that is not searched."""
    if not isinstance(bounds, Mapping | None):
        raise ValueError("bounds must map names to pairs, as in {'m': (0.01, 1)}.")
    for name in bounds or ():
        if name not in known:
            raise ValueError(f"bounds names {name!r}, which is not free. {suggest(name, known)}")
    return bounds or {}


def listed_starts(starts: Starts, spread: float, free: Free, size: int) -> tuple[int, np.ndarray | None]:
    """The number of starts and, if the user listed them, their values, with NaN for the unknowns not listed."""
    if size > MOST_UNKNOWNS or size == 0:
        raise ValueError(f"There are {size} unknowns; there must be from 1 to {MOST_UNKNOWNS}. Change free=.")
    if not spread >= 1:
        raise ValueError(f"spread is a factor, so it must be at least 1, not {spread}.")
    count = starts if not isinstance(starts, Mapping) else max((np.shape(v)[:1] for v in starts.values()), default=())
    count = sum(count) if isinstance(count, tuple) else count
    if not (isinstance(count, int | np.integer) and 1 <= count <= _MOST_STARTS):
        raise ValueError(f"starts must be a number from 1 to {_MOST_STARTS}, or map free names to that many values.")
    if not isinstance(starts, Mapping):
        return int(count), None
    listed = np.full((count, size), np.nan)
    places: dict[str, Any] = free.split(np.arange(size))  # pyright: ignore[reportArgumentType]
    for name, values in starts.items():
        if name not in places:
            raise ValueError(f"starts names {name!r}, which is not free. {suggest(name, places)}")
        if np.shape(values) != (count, *places[name].shape) or not np.all(np.isfinite(values)):
            raise ValueError(f"starts must give {count} finite values of {name}, not shape {np.shape(values)}.")
        listed[:, places[name]] = values
    return count, listed


def starting_points(
    coordinates: Coordinates, count: int, listed: Array | None, key: PRNGKeyArray | None, spread: ArrayLike
) -> Float[Array, "count n"]:
    """The points that `listed_starts` describes."""
    if listed is not None:
        return jnp.where(jnp.isnan(listed), coordinates.origin, coordinates.locate(listed))
    if count == 1:
        return coordinates.origin[None]
    return coordinates.scatter(jax.random.key(0) if key is None else key, count, spread)
