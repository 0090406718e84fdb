"""Free parameters, and the unbounded coordinates in which they are searched."""

import collections
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._core.text import suggest
from ..._jax.tracing import is_concrete
from ...dynamics._forcing import Forcing
from ...dynamics._nested import Part, is_network, is_within, parts
from ...dynamics._parameters import Parametrised, check_names

M = TypeVar("M", bound=Parametrised)
Bounds = Mapping[str, tuple[Any, Any]]
Starts = int | Mapping[str, ArrayLike]

MOST_UNKNOWNS = 200
_MOST_STARTS = 100_000


class Coordinates(eqx.Module):
    """A map from the real line onto each unknown's range, in which a step of 1 is a large change whatever the units.

    It is exponential with one bound, logistic with two, and a sinh with none. A network's weights are their own
    coordinates, since their starting values say nothing about their sizes.
    """

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    scale: Float[Array, " n"]
    origin: Float[Array, " n"]
    box: tuple[Float[Array, " n"], Float[Array, " n"]]  # how far a search may go
    linear: Bool[Array, " n"]

    @classmethod
    def around(cls, start: Float[Array, " n"], lower: Float[Array, " n"], upper: Float[Array, " n"]) -> "Coordinates":
        """A `lower` of NaN means 0 for a positive start, and no bound for any other.

        An `upper` of NaN marks a network's weight, which has no bounds.
        """
        start, linear = jax.lax.stop_gradient(start), jnp.isnan(upper)
        lower, upper = jnp.where(linear, -jnp.inf, lower), jnp.where(linear, jnp.inf, upper)
        lower = jnp.where(jnp.isnan(lower), jnp.where((start > 0) & (upper > 0), 0.0, -jnp.inf), lower)
        bare = cls(lower, upper, jnp.where(linear | (start == 0), 1.0, jnp.abs(start)), start, (lower, upper), linear)
        origin, (below, above, low, high) = bare.locate(start), bare._parts()
        # The box reaches 40 e-foldings, but not so far that rounding puts an unknown on its bound.
        gap = 1e3 * jnp.finfo(low.dtype).eps / jnp.where(below & above, high - low, 1.0)
        reach = jnp.where(linear, np.exp(40), 40)
        least = jnp.maximum(origin - reach, jnp.log(gap * jnp.abs(low)))
        most = jnp.minimum(origin + reach, -jnp.log(gap * jnp.abs(high)))
        return cls(lower, upper, bare.scale, origin, (least, most), linear)

    def _parts(self) -> tuple[Array, Array, Array, Array]:
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        return below, above, jnp.where(below, self.lower, 0.0), jnp.where(above, self.upper, 0.0)

    def values(self, z: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """The unknowns at a point."""
        below, above, low, high = self._parts()
        weights, z = z, jnp.where(self.linear, 0.0, z)
        one_sided = jnp.where(below, low + jnp.exp(z), jnp.where(above, high - jnp.exp(-z), self.scale * jnp.sinh(z)))
        two_sided = low + (high - low) * jax.nn.sigmoid(z)
        return jnp.where(self.linear, weights, jnp.where(below & above, two_sided, one_sided))

    def slopes(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The derivative of each unknown in its own coordinate."""
        return jax.jvp(self.values, (z,), (jnp.ones_like(z),))[1]

    def shifted(self, z: Float[Array, "*batch n"], change: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """The point that an error of `change` in the coordinates stands for.

        An unknown with no bounds errs evenly in its own units: its sinh is only for the search, and follows the guess.
        """
        below, above, _, _ = self._parts()
        by_sinh = ~(below | above | self.linear)
        inner = jnp.where(by_sinh, z, 0.0)
        return jnp.where(by_sinh, jnp.arcsinh(jnp.sinh(inner) + jnp.cosh(inner) * change), z + change)

    def locate(self, x: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
        """The inverse of `values`. A value on or beyond a bound is moved just inside."""
        below, above, low, high = self._parts()
        margin = 0.02 * jnp.where(below & above, high - low, jnp.where(low + high == 0, 1.0, jnp.abs(low + high)))
        x = jnp.where(x <= self.lower, low + margin, jnp.where(x >= self.upper, high - margin, x))
        bounded = jnp.log(jnp.where(below, x - low, 1.0)) - jnp.log(jnp.where(above, high - x, 1.0))
        return jnp.where(below | above, bounded, jnp.where(self.linear, x, jnp.arcsinh(x / self.scale)))

    def scatter(self, key: PRNGKeyArray, count: int, spread: Float[ArrayLike, "..."]) -> Float[Array, "count n"]:
        """The origin, and points around it at which a positive unknown is up to `spread` times larger or smaller."""
        below, above, _, _ = self._parts()
        shifts = jax.random.uniform(key, (count, len(self.origin)), minval=-1.0).at[0].set(0.0)
        widths = jnp.where(self.linear, 0.25, jnp.where(below == above, 2.0, 1.0))
        return self.origin + shifts * jnp.log(spread) * widths


class Free(eqx.Module):
    """The parameters of a model that are searched, and their places in a flat vector.

    Each name is the path of one array, such as "r" or "net.layers[0].weight".
    """

    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    weight_names: tuple[str, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(cls, model: Any, free: str | Iterable[str] | None, *, nested: bool = True) -> "Free":
        """Check `free` as a user gave it. None means every parameter and network, but no table of data.

        Unless `nested`, None means only the model's own parameters, if it has any.
        """
        if not isinstance(model, Parametrised):
            given = f"the class {model.__name__}; call it" if isinstance(model, type) else f"a {type(model).__name__}"
            raise ValueError(f"Expected a model, not {given}.")
        found = {part.path: part for part in parts(model)}
        arrays = [path for path, part in found.items() if _is_parameter(part)]
        names = [path for path in arrays if _is_free_by_default(found[path])] if free is None else []
        names = names if nested else [name for name in names if found[name].owner is model] or names
        for name in () if free is None else split_names(free):
            plain_number = name in found and isinstance(found[name].value, float)
            inside = [name] if plain_number else [path for path in arrays if is_within(path, name)]
            if not inside and (name in found or name in type(model).__dataclass_fields__):
                raise ValueError(f"{name} is not a real-valued parameter of {type(model).__name__}, so cannot be free.")
            if not inside:
                check_names(type(model), [name], dict.fromkeys([*map(_field_of, arrays), *arrays]))
            if twice := [path for path in inside if path in names]:
                raise ValueError(f"free names {twice[0]} twice.")
            names += inside
        shapes = tuple(np.shape(found[name].value) for name in names)
        return cls(tuple(names), shapes, tuple(name for name in names if _is_weight(found[name])))

    @property
    def weights(self) -> Bool[np.ndarray, " n"]:
        """Which entries of the flat vector belong to a plain module, such as a network."""
        sizes = np.array([np.prod(shape) for shape in self.shapes], int)
        return np.repeat(np.array([name in self.weight_names for name in self.names], bool), sizes)

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the flat vector, such as "m" or "K[1]"."""
        pairs = zip(self.names, self.shapes, strict=True)
        return tuple(name + (str(list(at)) if at else "") for name, shape in pairs for at in np.ndindex(shape))

    def described(self, which: Bool[np.ndarray, " n"]) -> str:
        """Some entries in words, with weights counted by field, as in "r, 97 weights of net"."""
        labels, weights = np.array(self.labels), self.weights
        counts = collections.Counter(_field_of(label) for label in labels[which & weights])
        counted = (f"{count} weight{'s' * (count > 1)} of {field}" for field, count in counts.items())
        return ", ".join([*labels[which & ~weights], *counted])

    def take(self, model: Parametrised) -> Float[Array, " n"]:
        """The free parameters, flat."""
        values = {part.path: part.value for part in parts(model)}
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(values[name]) for name in self.names)])

    def split(self, x: Float[Array, "*batch n"]) -> dict[str, Array]:
        """The leading entries of a flat vector, by name and in the parameters' shapes."""
        pieces, at = {}, 0
        for name, shape in zip(self.names, self.shapes, strict=True):
            size = int(np.prod(shape))
            pieces[name], at = x[..., at : at + size].reshape(x.shape[:-1] + shape), at + size
        return pieces

    def put(self, model: M, x: Float[Array, " n"]) -> M:
        """`model` with the leading entries of `x` as its free parameters."""
        return model.replace(**self.split(x))

    def limits(self, model: Parametrised, bounds: Bounds) -> Float[np.ndarray, "2 n"]:
        """Lower and upper bounds: the declared ranges, narrowed by `bounds`. NaN is as in `Coordinates.around`."""
        columns, found = [np.zeros((2, 0))], {part.path: part for part in parts(model)}
        for name, shape in zip(self.names, self.shapes, strict=True):
            declared, value = found[name].limits or {}, found[name].value
            low, high = (-np.inf, np.nan) if name in self.weight_names else (np.nan, np.inf)
            if stated := [outer for outer in bounds if is_within(name, outer)]:
                low, high = stated_range(name, bounds[max(stated, key=len)], shape)
            low = np.fmax(low, np.fmax(declared.get("above", np.nan), declared.get("at_least", np.nan)))
            high = np.minimum(high, min(declared.get("below", np.inf), declared.get("at_most", np.inf)))
            if np.any(low >= high):
                raise ValueError(f"The bounds of {name} lie outside the range that {type(model).__name__} declares.")
            if is_concrete(value) and not np.all(np.isfinite(value)):
                raise ValueError(f"{name} is free, so it needs a finite starting value.")
            if name in self.weight_names:
                high = np.where(np.isinf(low) & np.isinf(high), np.nan, high)
            columns.append(np.stack([np.broadcast_to(end, shape).ravel() for end in (low, high)]))
        return np.concatenate(columns, axis=1)


def _field_of(path: str) -> str:
    return re.split(r"[.\[]", path)[0]


def _is_parameter(part: Part) -> bool:
    if isinstance(part.owner, Forcing):
        return part.path.endswith(".values")
    return eqx.is_inexact_array(part.value) or (part.limits is not None and isinstance(part.value, int | float))


def _is_weight(part: Part) -> bool:
    plain = not isinstance(part.owner, Parametrised | Forcing)
    return plain and part.limits is None and eqx.is_array(part.value)


def _is_free_by_default(part: Part) -> bool:
    """Any other array may well be data, as those of a `Forcing` or an interpolation are."""
    if isinstance(part.owner, Parametrised):
        return not part.path.endswith("]")
    return part.limits is not None or is_network(part.owner)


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
        if not any(is_within(path, name) for path in known):
            raise ValueError(f"bounds names {name!r}, which is not free. {suggest(name, known)}")
    return bounds or {}


def check_few_unknowns(size: int) -> None:
    """Refuse more unknowns than a search that forms their Hessian can take."""
    if size > MOST_UNKNOWNS:
        raise ValueError(
            f"There are {size} unknowns; there must be from 1 to {MOST_UNKNOWNS}. Change free=, or give an optimiser, "
            "as in optimiser=optax.adam(1e-2)."
        )


def listed_starts(starts: Starts, spread: float, free: Free, size: int) -> tuple[int, np.ndarray | None]:
    """The number of starts and, if the user listed them, their values, with NaN for the unknowns not listed."""
    if size == 0:
        raise ValueError("There are 0 unknowns; there must be at least 1. Change free=.")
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
