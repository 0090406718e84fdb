"""The range of a trait, and the scale on which it is searched, split and drawn.

Distances between traits are fractions of the range on that scale. One formula, log(exp(kx) - 1), gives the logarithmic
scale as k tends to 0 and, with a larger k, a scale that is logarithmic for small traits and linear for large ones.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.text import number
from .._jax.tracing import frozen, is_concrete, tolerance
from ._ecology import Ecology
from ._guild import Guild, title, trait_range
from ._layout import SeveralGuilds, Stretch

Values = Float[Array, "..."]

_WIDE = 100.0  # the ratio of positive bounds from which an undeclared scale is both logarithmic and linear


def declared_scale(guild: Guild) -> np.ndarray:
    """For each axis "log", "linear", or "" if the model does not say.

    A `trait_scale` that is a number or a method has some other meaning, and so has a field that does not fit.
    """
    given, (lower, _) = guild.trait_scale, trait_range(guild)
    words = [given] * lower.size if isinstance(given, str) else given
    if isinstance(words, list | tuple) and words and all(isinstance(word, str) for word in words):
        if len(words) != lower.size or not set(words) <= {"log", "linear"}:
            fault = f"must be 'log' or 'linear', or one of those for each of the {lower.size} axes, not {given!r}."
        elif is_concrete(lower) and np.any((np.array(words) == "log") & (np.asarray(lower) <= 0)):
            fault = f"is 'log', so the lower bound must be positive, not {number(lower)}."
        else:
            return np.reshape(words, lower.shape)
        if guild.name or all(field.name != "trait_scale" for field in dataclasses.fields(guild.model)):
            raise ValueError(f"{title(guild, 'trait_scale')} {fault}")
    return np.full(lower.shape, "")


def is_logarithmic(guild: Guild) -> bool:
    """Whether every axis is declared to be."""
    return bool(np.all(declared_scale(guild) == "log"))


def fineness(guild: Guild) -> int:
    """2 if constant bounds put a scalar trait on both scales, which then take as many steps each; else 1."""
    lower, upper = trait_range(guild)
    wide = is_concrete((lower, upper)) and 0 < _WIDE * float(lower) <= float(upper)
    return 2 if wide and declared_scale(guild) == "" else 1


class Box(NamedTuple):
    """The bounds, axis by axis. `extent` is the range on the scale; where that is infinite, the size of the traits.

    A model need not be smooth on its bounds, so it is evaluated between `low` and `high`, 1e-12 of the range inside.
    `k` is 0 for a linear axis, and None if all are known to be linear.

    With guilds, each field has a row per morph, and `rivals` says which morphs are of one guild.
    """

    lower: Values
    upper: Values
    low: Values
    high: Values
    extent: Values
    k: Values | None
    rivals: Bool[Array, "morph morph"] | None = None

    @classmethod
    def of(cls, ecology: Ecology, x: Float[Array, "morph axis"], covariance: Array | None = None) -> "Box":
        """The bounds of the morphs, for work near the traits `x`. A guild's trait with no variance is `fixed` there."""
        layout, guilds = ecology.layout, ecology.guilds
        if not isinstance(layout, SeveralGuilds):
            return cls.of_guild(ecology.guild, x)
        rows = {stretch.name: stretch.of(x, shape=stretch.shape or (1,)) for stretch in layout.stretches}
        boxes = {name: cls.of_guild(guilds[name], rows[name]) for name in rows}

        def joined(field: str, padding: float = 0.0) -> Array:
            values = {name: getattr(box, field) for name, box in boxes.items()}
            values = {name: jnp.broadcast_to(0.0 if v is None else v, rows[name].shape) for name, v in values.items()}
            return jnp.asarray(layout.joined(values, padding))

        k = None if all(box.k is None for box in boxes.values()) else joined("k")
        guild = layout.guild_of_rows(len(x))
        rivals = jnp.asarray(guild[:, None] == guild)
        box = cls(joined("lower"), joined("upper"), joined("low"), joined("high"), joined("extent", 1.0), k, rivals)
        return box if covariance is None else box._fixing(jnp.diagonal(covariance, 0, 1, 2) == 0, x)

    @classmethod
    def of_guild(cls, guild: Guild, x: Float[Array, "morph axis"]) -> "Box":
        """The bounds of one guild, for work near the traits `x`."""
        lower, upper = (_known(bound).reshape(-1) for bound in trait_range(guild))
        size = frozen(jnp.maximum(jnp.max(jnp.abs(x), axis=0), 1.0))
        if guild.name is None:
            return cls.spanning(guild, lower, upper, size=size)
        # The bounds of a named guild may meet, but its trait still needs a scale.
        box = cls.spanning(guild, lower, upper + (lower == upper) * (1 + abs(lower)), size=size)
        return box._fixing(lower == upper, lower)

    def of_stretch(self, stretch: Stretch) -> "Box":
        """The bounds of one of the guilds."""
        if self.rivals is None:
            return self
        axes = math.prod(stretch.shape)
        return jax.tree.map(lambda field: field[stretch.start, :axes], self._replace(rivals=None))

    def _fixing(self, where: Any, at: Any) -> "Box":
        return self._make([*(jnp.where(where, at, bound) for bound in self[:4]), *self[4:]])

    @property
    def fixed(self) -> Any:
        """Which traits of a guild cannot move, padding among them."""
        return np.False_ if self.rivals is None else self.lower == self.upper

    @classmethod
    def spanning(cls, guild: Guild, lower: Any, upper: Any, *, size: ArrayLike = 1.0, steps: int = 0) -> "Box":
        """Any bounds. A grid of `steps` for the user stays even, unless its first step would pass over a decade."""
        scale, (lower, upper) = declared_scale(guild), jax.tree.map(_known, (lower, upper))
        xp: Any = np if is_concrete((lower, upper)) else jnp
        finite = xp.isfinite(upper - lower)
        bent = (lower > 0) & ((scale == "log") | ((scale == "") & (upper >= max(_WIDE, 10 * steps) * lower)))
        extent, k = jnp.where(finite, upper - lower, size), None
        if xp is jnp or np.any(bent):
            least, most = xp.where(bent, lower, 1.0), xp.where(bent & finite, upper, np.e * xp.where(bent, lower, 1.0))
            # With this k, about half of the scale is logarithmic.
            k = xp.where((scale == "") & finite, xp.minimum(xp.log(most / least), 40.0), tolerance(1e-60)) / most
            extent = jnp.where(bent, xp.log(xp.expm1(k * most) / xp.expm1(k * least)), extent)
            k = xp.where(bent, k, 0.0)
        box = cls(lower, upper, lower, upper, extent, k)
        low, high = (tolerance(1e-12) * box.width(xp.where(finite, bound, lower)) for bound in (lower, upper))
        return jax.tree.map(jnp.asarray, box._replace(low=lower + low, high=upper - high))

    def _bent(self, if_bent: Any, if_linear: Any, *traits: Any) -> Any:
        """`if_bent(k, k * trait, ...)` on the axes that are not linear."""
        if self.k is None:
            return if_linear
        bent = self.k > 0
        k, scaled = jnp.where(bent, self.k, 1.0), (jnp.where(bent, self.k * x, 1.0) for x in traits)
        return jnp.where(bent, if_bent(k, *scaled), if_linear)

    def width(self, x: Values) -> Values:
        """The change of each trait per fraction of the range. It carries no derivative."""
        linear = jnp.broadcast_to(self.extent, jnp.shape(x))
        return frozen(self._bent(lambda k, kx: -self.extent * jnp.expm1(-kx) / k, linear, x))

    def widening(self, x: Values) -> Values | float:
        """The derivative of `width` in the trait."""
        return self._bent(lambda _, kx: self.extent * jnp.exp(-kx), 0.0, x)

    def moved(self, x: Values, fractions: Any) -> Values:
        """The traits that lie these fractions of the range from `x`."""
        step = self.extent * fractions
        bent_step = step if self.k is None else jnp.where(self.k > 0, step, 0.0)
        return self._bent(lambda k, kx: jnp.log1p(jnp.expm1(kx) * jnp.exp(bent_step)) / k, x + step, x)

    def fractions(self, start: Values, end: Values) -> Values:
        """How far it is from `start` to `end`: the inverse of `moved`."""
        return self._bent(lambda _, a, b: jnp.log(jnp.expm1(b) / jnp.expm1(a)), end - start, start, end) / self.extent

    def grid(self, fractions: Float[np.ndarray, "n *one"]) -> Values:
        """The traits at known fractions of a finite range. At 0 and 1 they are exactly the bounds."""
        bound, inset = (
            jnp.where(fractions < 0.5, self.lower, self.upper),
            np.where(fractions < 0.5, fractions, fractions - 1),
        )
        return jnp.where(inset == 0, bound, self.moved(bound, inset))

    def inside(self, x: Values) -> Values:
        """The nearest traits at which the model is evaluated."""
        return jnp.where(x <= self.low, self.low, jnp.where(x >= self.high, self.high, x))

    def reported(self, x: Values) -> Values:
        """Traits as the user sees them: exactly on a bound, if they are at it."""
        return jnp.where(x <= self.low, self.lower, jnp.where(x >= self.high, self.upper, x))

    def side(self, x: Values) -> Values:
        """-1 at a lower bound, 1 at an upper one, else 0."""
        return jnp.where(x >= self.high, 1.0, jnp.where(x <= self.low, -1.0, 0.0))

    def room(self, x: Values) -> Values:
        """How far the nearer bound is, in units of the local width."""
        return jnp.minimum(x - self.lower, self.upper - x) / self.width(x)

    def separations(self, x: Float[Array, "morph axis"]) -> Float[Array, "morph morph"]:
        """How far apart the morphs are, as fractions of the range. Infinite unless they are rivals, later first."""
        if len(x) == 1:
            return jnp.full((1, 1), jnp.inf)
        distance = jnp.max(jnp.abs(self.fractions(x[:, None], x)), axis=-1)
        pairs = np.tri(len(x), k=-1, dtype=bool)
        return jnp.where(pairs if self.rivals is None else pairs & self.rivals, distance, jnp.inf)


def _known(value: Any) -> Any:
    """`value` as a NumPy array, unless it is traced."""
    return np.asarray(value) if is_concrete(value) else value
