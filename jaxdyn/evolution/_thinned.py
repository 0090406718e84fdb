"""A model with some of its morphs taken out, in arrays whose shapes do not change."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._attractor import system_of
from ._model import Community, EvolutionaryModel, Evolving


class _Thinned(EvolutionaryModel):
    """Morphs that are not `present` affect nothing and decay, so the search for the resident never lets them in."""

    model: EvolutionaryModel
    present: Bool[Array, " morph"]

    trait_bounds = property(lambda self: self.model.trait_bounds)
    discrete = property(lambda self: self.model.discrete)  # pyright: ignore[reportAssignmentType]
    period = property(lambda self: self.model.period)  # pyright: ignore[reportAssignmentType]
    jumps = property(lambda self: self.model.jumps)

    def growth(self, trait: Float[Array, "*trait"], env: Any) -> Float[Array, "..."]:
        return self.model.growth(trait, env)

    def environment(self, t: Float[Array, ""], community: Community) -> Any:
        return self.model.environment(t, self._with_absent(community, 0.0))

    def initial(self, traits: Float[Array, "morph *trait"]) -> Community:
        return self.model.initial(traits)

    def vector_field(self, t: Float[Array, ""], y: Community) -> Community:
        decay = 0.5 if self.model.discrete else -1.0 / (1.0 if self.model.period is None else self.model.period)
        return self._with_absent(self.model.vector_field(t, self._with_absent(y, 0.0)), decay * y.densities)

    def _with_absent(self, community: Community, values: Any) -> Community:
        present = self.present.reshape(-1, *[1] * (community.densities.ndim - 1))
        return Community(community.traits, jnp.where(present, community.densities, values), community.others)


def can_thin(model: Evolving, morphs: int) -> bool:
    """Whether a morph can be lost while others go on. A `FitnessModel` has no densities to tell."""
    return morphs > 1 and isinstance(model, EvolutionaryModel)


def thinned(model: Evolving, present: Bool[Array, " morph"]) -> Evolving:
    """`model` with only the morphs that are `present`."""
    return _Thinned(model, present) if isinstance(model, EvolutionaryModel) and len(present) > 1 else model


def check_shapes(model: Evolving, traits: Float[Array, "morph *trait"]) -> None:
    """Trace the user's own model, so that an error in it is reported under its name."""
    if isinstance(model, EvolutionaryModel):
        system = system_of(model, traits)
        jax.eval_shape(lambda y: system(0.0, y), system.start)
