"""The models that evolve, and the community that is their state."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..dynamics._model import Model
from ..dynamics._parameters import Parametrised
from ..numerics._text import number
from ..numerics._tracing import as_floats, is_concrete


class Community(eqx.Module):
    """The morphs present, and the species and resources that do not evolve.

    `traits` is [morph] or [morph, trait], `densities` is [morph] or [morph, class], and `others` is a vector.
    """

    traits: Float[Array, "morph *trait"]
    densities: Float[Array, "morph *classes"]
    others: Float[Array, " other"]

    def __init__(self, traits: Any, densities: Any, others: Any = None) -> None:
        self.traits = as_floats(traits, "traits")
        self.densities = as_floats(densities, "densities")
        self.others = None if others is None else as_floats(others, "others")  # pyright: ignore[reportAttributeAccessIssue]

    def __repr__(self) -> str:
        if not is_concrete(self) or self.densities.size > 60:
            return eqx.tree_pformat(self)
        others = "" if self.others is None else f", others={number(self.others)}"
        return f"Community(traits={number(self.traits)}, densities={number(self.densities)}{others})"


class FitnessModel(Parametrised):
    """A model whose invasion fitness is known. Set `trait_bounds` and define `fitness`."""

    trait_bounds: ClassVar[Any] = None

    def fitness(self, mutant: Float[Array, "*trait"], resident: Float[Array, "..."]) -> Float[Array, ""]:
        """The invasion fitness, 0 when neutral. `resident` is one trait value, or a row per morph for several."""
        raise ValueError(f"{type(self).__name__} must define fitness(mutant, resident).")


class EvolutionaryModel(Model):
    """An ecological model with an evolving trait. Set `trait_bounds` and define `growth`.

    Residents and mutants obey the same `growth`, so the dynamics and the invasion fitness cannot disagree. With
    `discrete = True`, `growth` is the multiplier per generation and `others_rate` the next value.
    """

    trait_bounds: ClassVar[Any] = None
    _densities_only: ClassVar[bool] = True

    def growth(self, trait: Float[Array, "*trait"], env: Any) -> Float[Array, "..."]:
        """The per-capita rate of one type: a scalar, or a matrix A over classes with dn/dt = A n."""
        raise ValueError(f"{type(self).__name__} must define growth(trait, env).")

    def environment(self, t: Float[Array, ""], community: Community) -> Any:
        """What an individual experiences: any pytree. By default, the community."""
        return community

    def others_rate(self, community: Community, env: Any) -> Float[Array, " other"]:
        """The rate of change of `community.others`, none of which may become negative."""
        raise ValueError(f"{type(self).__name__} has others in its community, so it must define others_rate.")

    def initial(self, traits: Float[Array, "morph *trait"]) -> Community:
        """A rough community to start from, which fixes the shapes. By default one class, and no others."""
        return Community(traits, jnp.full(len(traits), 0.5 / max(len(traits), 1)))

    def vector_field(self, t: Float[Array, ""], y: Community) -> Community:
        """The rates of change of a community. They follow from `growth`; do not override this."""
        name = type(self).__name__
        try:
            env = self.environment(t, y)
            matrices = growth_matrices(self, y.traits, env, y)
        except (IndexError, TypeError) as error:
            suspect = isinstance(error, IndexError) or "NoneType" in str(error)
            if not (suspect and type(self).initial is EvolutionaryModel.initial):
                raise
            hint = f"{name} defines no initial(), so its community has one class and no others: {error}"
            raise ValueError(hint).with_traceback(error.__traceback__) from None
        densities = jnp.sum(matrices * y.densities.reshape(len(matrices), 1, matrices.shape[1]), axis=2)
        others = None
        if y.others is not None:
            others = jnp.atleast_1d(as_floats(self.others_rate(y, env), f"What {name}.others_rate returns"))
            if others.shape != y.others.shape:
                raise ValueError(f"{name}.others_rate returned shape {others.shape} for {y.others.size} others.")
        return Community(y.traits if self.discrete else 0 * y.traits, densities.reshape(y.densities.shape), others)

    def step(self, t: Float[Array, ""], y: Community) -> Community:
        """The community one generation later. It follows from `growth`; do not override this."""
        return self.vector_field(t, y)

    def _as_state(self, value: Any) -> Community:
        value = getattr(value, "community", value)
        if not isinstance(value, Community):
            raise ValueError(f"The state of {type(self).__name__} is a jd.Community(traits, densities, others).")
        traits = trait_rows(self, value.traits, "The resident trait")
        like = initial_community(self, traits)
        if value.densities.size != like.densities.size or value.densities.shape not in (
            like.densities.shape,
            like.densities.shape[len(traits) == 1 :],
        ):
            raise ValueError(f"densities must have shape {like.densities.shape}, not {value.densities.shape}.")
        wanted, given = (0 if each.others is None else each.others.size for each in (like, value))
        if wanted != given:
            raise ValueError(f"The community of {type(self).__name__} has {wanted} others, not {given}.")
        for name, part in (("densities", value.densities), ("others", value.others)):
            if part is not None and is_concrete(part) and not np.all(np.isfinite(part) & (np.asarray(part) >= 0)):
                raise ValueError(f"{name} must be finite and not negative, not {number(part)}.")
        return Community(traits, value.densities.reshape(like.densities.shape), value.others.ravel() if given else None)

    def _accepts(self, state: Community) -> Bool[Array, ""]:
        y = self._pack(state)
        return jnp.all(jnp.isfinite(y) & (y >= 0)) & within_bounds(self, state.traits)

    def _pack(self, state: Community) -> Float[Array, " n"]:
        return jnp.concatenate([part.ravel() for part in (state.densities, state.others) if part is not None])

    def _unpack(self, y: Float[Array, " n"], like: Community) -> Community:
        size = like.densities.size
        return Community(like.traits, y[:size].reshape(like.densities.shape), None if like.others is None else y[size:])

    def _names(self, like: Community) -> tuple[str, ...]:
        names = ["densities" + str(list(index)) for index in np.ndindex(like.densities.shape)] + [
            f"others[{i}]" for i in range(0 if like.others is None else like.others.size)
        ]
        return tuple(self.state_names if self.state_names and len(self.state_names) == len(names) else names)


Evolving = EvolutionaryModel | FitnessModel


def growth_matrices(
    model: EvolutionaryModel, traits: Float[Array, "type *trait"], env: PyTree, like: Community
) -> Float[Array, "type k k"]:
    """`growth` for each row of `traits`, checked, with a scalar as a 1×1 matrix."""
    classes, name = int(np.prod(like.densities.shape[1:])), type(model).__name__

    def one(trait: Array) -> Array:
        rate = as_floats(model.growth(trait, env), f"What {name}.growth returns")
        if rate.shape not in ((classes, classes), () if classes == 1 else None):
            wanted = "a scalar" if classes == 1 else f"a {classes}×{classes} matrix"
            cure = (
                "sum over the morphs, or declare classes in initial()"
                if classes == 1
                else "initial() has that many classes"
            )
            raise ValueError(f"{name}.growth returned shape {rate.shape}, but must return {wanted}: {cure}.")
        return rate.reshape(classes, classes)

    return one(traits[0])[None] if len(traits) == 1 else jax.vmap(one)(traits)


def initial_community(model: EvolutionaryModel, traits: Float[Array, "morph *trait"]) -> Community:
    """`model.initial(traits)`, checked."""
    guess, name = model.initial(traits), type(model).__name__
    if not isinstance(guess, Community):
        raise ValueError(f"{name}.initial must return a jd.Community, not a {type(guess).__name__}.")
    if guess.densities.ndim not in (1, 2) or len(guess.densities) != len(traits):
        raise ValueError(
            f"{name}.initial returned densities of shape {guess.densities.shape} for {len(traits)} morph(s); "
            "they must be [morph] or [morph, class]."
        )
    return Community(traits, guess.densities, None if guess.others is None else guess.others.ravel())


def trait_range(model: Evolving) -> tuple[Float[Array, "*trait"], Float[Array, "*trait"]]:
    """`model.trait_bounds`, checked."""
    with jax.ensure_compile_time_eval():
        return as_bounds(model.trait_bounds, f"{type(model).__name__}.trait_bounds")


def as_bounds(bounds: Any, name: str) -> tuple[Float[Array, "*trait"], Float[Array, "*trait"]]:
    """A pair of numbers, or of vectors, in order."""
    if not (hasattr(bounds, "__len__") and len(bounds) == 2):
        raise ValueError(f"{name} must be (lower, upper), not {bounds!r}.")
    lower, upper = as_floats(bounds[0], name), as_floats(bounds[1], name)
    if lower.shape != upper.shape or lower.ndim > 1:
        raise ValueError(f"{name} must be two numbers or two vectors, not shapes {lower.shape} and {upper.shape}.")
    if is_concrete((lower, upper)) and not np.all(np.asarray(lower) < np.asarray(upper)):
        raise ValueError(f"{name} must have lower < upper, not ({number(lower)}, {number(upper)}).")
    return lower, upper


def trait_rows(model: Evolving, traits: Any, name: str) -> Float[Array, "morph *trait"]:
    """One trait value, or a row per morph, as rows. A known value outside the bounds is refused."""
    lower, upper = trait_range(model)
    given = as_floats(traits, name)
    if given.size and given.shape not in (lower.shape, given.shape[:1] + lower.shape):
        one = f"a vector of {lower.size}" if lower.ndim else "a number"
        raise ValueError(f"{name} must be {one}, or one per morph, not of shape {given.shape}.")
    if is_concrete((given, lower, upper)):
        known = np.asarray(given).reshape(-1, *lower.shape)
        for row in known:
            if not np.all((np.asarray(lower) <= row) & (row <= np.asarray(upper)) & np.isfinite(row)):
                raise ValueError(f"{name} {number(row)} is outside the bounds ({number(lower)}, {number(upper)}).")
        return as_floats(known, name)
    return given.reshape(-1, *lower.shape)


def within_bounds(model: Evolving, traits: Float[Array, "..."]) -> Bool[Array, ""]:
    """The traced form of the check in `trait_rows`."""
    lower, upper = trait_range(model)
    return jnp.all((lower <= traits) & (traits <= upper))
