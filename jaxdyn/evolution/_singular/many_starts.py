"""The singular points of a vector trait or of several guilds, by a search from many starts."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.compiling import compiled
from ..._core.status import OK, Status, first_failure
from ..._core.tracing import frozen, is_concrete, tolerance
from .._calling import Cycles, ecology_of, input_failure, over_a_run, traits_of, with_cycles_if_needed
from .._community import gathered
from .._ecology import Ecology
from .._guild import as_bounds, by_guild, guilds_of, trait_range
from .._scale import Box
from .judging.invader import spread_points
from .judging.verdict import NONE
from .morphs import as_covariance
from .points import TOO_MANY_POINTS, SingularPoints, Thoroughness
from .singular_point import certified_search, point_at


def from_many_starts(
    model: Any, bounds: Any, covariance: Any, starts: int, slots: int, key: Any, duration: Any, cycles: Cycles
) -> SingularPoints:
    """`singular_points` for one morph of each guild."""
    given = {} if bounds is None else by_guild(model, bounds, "bounds", every=False)
    ends = {name: trait_range(guild) for name, guild in guilds_of(model).items()}
    ends |= {name: as_bounds(pair, "bounds") for name, pair in given.items()}
    if is_concrete(list(ends.values())) and not all(np.all(np.isfinite(pair)) for pair in ends.values()):
        raise ValueError("jd.singular_points needs a finite range for every trait; give bounds.")
    lower, upper = (gathered({name: pair[side] for name, pair in ends.items()}) for side in (0, 1))
    ecology = over_a_run(ecology_of(model, lower), key, duration, smooth=True)
    corners = traits_of(ecology, lower), traits_of(ecology, upper)
    return with_cycles_if_needed(
        _solve, ecology, corners, as_covariance(ecology, covariance), starts, slots, cycles=cycles
    )


@compiled(lambda *args: "loops" if args[-1] else "scalars")
def _solve(
    ecology: Ecology, corners: tuple[Array, Array], covariance: Array, starts: int, slots: int, cycles: Cycles
) -> tuple[SingularPoints, Bool[Array, ""]]:
    lower, upper = (frozen(each).reshape(len(each), -1) for each in corners)
    box = Box.of(ecology, upper)
    still, real = frozen(box), ecology.layout.unpadded_entries(len(lower))
    shares = np.zeros((starts, lower.size))
    shares[:, real] = spread_points(starts, len(real))
    guesses = still.inside(still.moved(lower, shares.reshape(-1, *lower.shape) * still.shares(lower, upper)))
    # Newton's method is drawn to points that repel, past which selection leads to a bound. So some starts follow that.
    places, codes, incomplete = jax.vmap(
        lambda x, follow: certified_search(ecology, x, None, box, covariance, cycles, follow)
    )(guesses, np.arange(starts) % 3 == 2)

    found = (codes == OK) & jnp.all((places.x >= lower) & (places.x <= upper), axis=(1, 2))
    first, hits = _distinct(places.x, found, still)
    count, order = jnp.sum(first), jnp.argsort(jnp.where(first, places.x[:, 0, 0], jnp.inf))
    chosen, filled = order[jnp.clip(jnp.arange(slots), 0, jnp.maximum(count - 1, 0))], jnp.arange(slots) < count
    lost = jax.vmap(lambda place: place.found.guild_failure(ecology, ecology.as_traits(place.x)))(places)
    bad = input_failure(ecology)
    code = first_failure((bad != OK, bad), (jnp.all(lost != OK), lost[0]), (count > slots, TOO_MANY_POINTS))
    places, filled = jax.tree.map(lambda leaf: leaf[chosen], places), filled & (code == OK)
    points = jax.vmap(lambda place: point_at(ecology, place, box, covariance, code))(places)

    def blanked(leaf: Array) -> Array:  # by `where`, as a NaN derivative of the padding would spoil that of a sum
        blank = jnp.nan if eqx.is_inexact_array(leaf) else False if leaf.dtype == bool else leaf
        return jnp.where((filled | (code != OK)).reshape(-1, *[1] * (leaf.ndim - 1)), leaf, blank)

    points = dataclasses.replace(jax.tree.map(blanked, points), _kind=jnp.where(filled, points._kind, NONE))
    unseen = jnp.sum(first & (hits == 1)) / starts
    search = Thoroughness(
        jnp.asarray(starts), jnp.sum(lost == OK), jnp.sum(found), hits[chosen] * filled, unseen, Status(codes)
    )
    none = jnp.zeros((0, 2)), jnp.int32(0), jnp.zeros(0), jnp.zeros(0, jnp.int32), jnp.zeros(0, bool)
    return SingularPoints(count * (code == OK), Status(code), points, *none, search), jnp.any(incomplete)


def _distinct(x: Float[Array, "start morph axis"], found: Bool[Array, " start"], box: Box) -> tuple[Array, Array]:
    """Which starts were the first to find their point, and how many found it."""

    def compare(index: Array) -> tuple[Array, Array]:
        same = found & (jnp.max(jnp.abs(box.shares(x[index], x)), axis=(1, 2)) < tolerance(1e-5))
        return found[index] & (jnp.argmax(same) == index), jnp.sum(same)

    return jax.lax.map(compare, jnp.arange(len(x)))
