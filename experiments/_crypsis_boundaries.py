"""The exact boundaries between the outcomes of the crypsis model with no choice, in a plane of two parameters."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxdyn as jd
from jaxdyn.models.crypsis import NoChoice

_NAMES = ("a_max", "m", "x", "D")


class _InPlane(jd.EvolutionaryModel):
    """`which` says which parameters `first` and `second` are, so that all the planes compile once."""

    which: Float[Array, "2 4"]
    first: float
    second: float
    trait_bounds = (0.0, 1.0)

    @property
    def model(self) -> NoChoice:
        defaults = jnp.array([getattr(NoChoice(), name) for name in _NAMES]) * (1 - self.which.sum(axis=0))
        values = defaults + self.first * self.which[0] + self.second * self.which[1]
        return NoChoice().replace(**dict(zip(_NAMES, values, strict=True)))

    def environment(self, t: Array, community: jd.Community) -> Any:
        return self.model.environment(t, community)

    def growth(self, trait: Array, env: Any) -> Array:
        return self.model.growth(trait, env)

    def others_rate(self, community: jd.Community, env: Any) -> Array:
        return self.model.others_rate(community, env)

    def initial(self, traits: Array) -> jd.Community:
        return self.model.initial(traits)


def boundaries(plane: tuple[str, str], axes: Sequence[np.ndarray]) -> list[jd.BifurcationCurve]:
    """Where an attracting point turns between an ESS and a branching point, and where the middle one starts to repel.

    The attracting points at some values of the `axes` are followed along each, and what they meet is followed in both.
    """
    spans = {name: (axis[0], axis[-1]) for name, axis in zip(("first", "second"), axes, strict=True)}
    which, curves = jnp.asarray(np.equal.outer(plane, _NAMES), float), []
    for first, second in ((a, b) for a in axes[0][1::3] for b in axes[1][::2]):
        model = _InPlane(which, first, second)
        point = jd.singular_point(model, 0.3, cycles=False, throw=False)
        if point.kind not in ("css", "branching"):
            continue
        for change in jd.continuation(model, "first", spans["first"], point, throw=False).bifurcations:
            place = float(change.parameter), second
            if change.kind in ("evolutionary_stability", "branch") and not any(_on(each, place) for each in curves):
                curves.append(jd.bifurcation_curve(model, spans, change, throw=False))
    return [curve for curve in curves if curve.count]


def _on(curve: jd.BifurcationCurve, place: tuple[float, float]) -> bool:
    """Whether a place lies between two neighbouring points of a curve."""
    offsets = np.transpose([*curve.parameters.values()]) / place - 1
    return bool(np.any(np.all(offsets[1:] * offsets[:-1] <= 1e-10, axis=1)))
