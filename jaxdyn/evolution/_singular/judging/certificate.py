"""The check through which a singular point gets the status "ok". It knows nothing of the search, and has no units."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from ...._core.status import OK, define, first_failure
from ...._core.tracing import tolerance
from ...._solve.spectra import svd
from ..._ecology import Ecology
from ..._fitness.growth_rate import NON_FINITE_GRADIENT
from ..._scale import Box
from ..morphs import NO_COEXISTENCE
from ..selection import Place

NON_FINITE_CURVATURE = define(
    35,
    "non_finite_curvature",
    "The curvature of fitness at a singular point is not finite; growth has no second derivative in the trait there.",
)
NON_FINITE_SLOPE = define(
    36,
    "non_finite_slope",
    "The slope of the selection gradient at a singular point is not finite; the resident does not vary smoothly there.",
)
NOT_SINGULAR = define(
    47,
    "not_singular",
    "The search ended where selection does not vanish; look at it with jd.plot.selection_gradient or jd.evolve.",
)


def defect(ecology: Ecology, place: Place, box: Box) -> Int[Array, ""]:
    """The status if a morph is not alive on a solved attractor, or the evidence on its free traits is not finite."""
    (x, found, seen), held = place, place.held(box)
    return first_failure(
        ((lost := found.guild_failure(ecology, ecology.as_traits(x))) != OK, lost),
        (~jnp.all(found.living(ecology, x)), NO_COEXISTENCE),
        (~jnp.all(jnp.isfinite(seen.gradient)), NON_FINITE_GRADIENT),
        (~jnp.all(jnp.isfinite(seen.curvature) | held[:, None] | held[..., None]), NON_FINITE_CURVATURE),
        (~jnp.all(jnp.isfinite(seen.slope) | held | held[..., None, None]), NON_FINITE_SLOPE),
    )


def certify(ecology: Ecology, place: Place, box: Box, reverses: ArrayLike = False) -> Int[Array, ""]:
    """OK if there is no defect, and selection on each trait presses it against a bound, vanishes, or `reverses`."""
    code = defect(ecology, place, box)
    return first_failure((code != OK, code), (~(vanishes(place, box) | reverses), NOT_SINGULAR))


def vanishes(place: Place, box: Box) -> Array:
    """Whether the gradient is lost in rounding, or its slope puts a zero within 1e-7 of the range, in each direction.

    A small gradient proves nothing, as it is also small in the tail of a Gaussian. In a kink, the gradients of the
    two sides must cancel.
    """
    (g, slope), seen = place.in_shares(box), place.seen
    directions, strengths, _ = svd(slope)
    rounding = place.found.accuracy.gradient * seen.unit + tolerance(1e-14) * strengths[0]
    cancel = (seen.jump[:, None] == 0) | (jnp.abs(g).reshape(place.x.shape) <= 0.01 * seen.jump[:, None])
    return jnp.all(jnp.abs(g @ directions) <= tolerance(1e-7) * strengths + rounding) & jnp.all(cancel)
