"""One singular point, of a scalar or vector trait, for one morph or a coalition."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.compiling import compiled
from ..._core.status import OK, Status, first_failure, mask, report
from ..._core.tracing import frozen
from ..._solve.implicit import implicit_root
from .._calling import laid_out, naming, over_a_run, tier_of, with_cycles_if_needed
from .._fitness.growth_rate import abundance, gradient
from .._model import CoevolutionModel, Evolving
from .._resident.attractor import Attractor, differentiable, with_mean_state
from .._scale import Box
from .._view import as_shown, layout_of
from .judging.certificate import certify
from .judging.errors import SIGNIFICANT, errors_of
from .judging.invader import best_invaders, invader_fitness
from .judging.verdict import DEGENERATE, NONE, canonical_jacobian, judge
from .morphs import as_covariance, as_traits, community_on, first_seed, refusal, shown, shown_slope, starting_morphs
from .point import SingularPoint
from .point_search import search, thinnest_layer
from .selection import Evidence, Place, evidence


def singular_point(
    model: Evolving | CoevolutionModel,
    guess: Any,
    *,
    start: Any = None,
    covariance: Any = 1.0,
    key: Any = None,
    duration: Any = None,
    cycles: bool = True,
    throw: bool = True,
) -> SingularPoint:
    """The singular point near a guess, for one morph or a coalition, with a scalar or a vector trait.

    Points that repel are found too, and so are traits that selection holds at a bound or in a kink of fitness.
    Derivatives in the parameters are implicit, in both modes. They are NaN at a kink, or if the point is not isolated.

    Args:
        model: An `EvolutionaryModel`, a `CoevolutionModel` or a `FitnessModel`.
        guess: One trait value, a row per morph (200 numbers at most), or a result that holds traits.
        start: Picks one of several attractors of the residents, as in `jd.resident`. The search stays on it.
        covariance: That of mutations: a number, a variance per axis, or a matrix. It decides convergence stability
            and the direction of branching. A guild's trait that has no variance stays at the guess.
        key: That of the draws, in a random environment.
        duration: The length of each run, for random or chaotic residents. With a `key`, 10,000 draws by default.
        cycles: Whether to follow residents that cycle. False compiles faster under `jit`.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the result is NaN with a status.

    Returns:
        A `SingularPoint`, with its `kind` and the evidence for it.

    Raises:
        ValueError: If the guess is outside the bounds, or an argument has the wrong shape.
        SolverError: If no point is found, or the morphs do not coexist.

    Example:
        >>> class Peak(jd.FitnessModel):
        ...     trait_bounds = (0.0, 1.0)
        ...     def fitness(self, mutant, resident):
        ...         return (resident - 0.25) ** 2 - (mutant - 0.25) ** 2
        >>> point = jd.singular_point(Peak(), 0.6)
        >>> print(point.kind, round(float(point.trait), 6))
        css 0.25
    """
    seen = over_a_run(laid_out(model, guess), key, duration, smooth=True)
    x, chosen, single = starting_morphs(seen, guess, start, cycles)
    result = with_cycles_if_needed(_solve, seen, x, chosen, as_covariance(seen, covariance), single, cycles=cycles)
    report(result.status, throw, naming(seen, as_traits(seen, x)).replace("At", "From", 1))
    return result


@compiled(
    lambda model, guess, *args: "scalars" if guess.size > len(guess) and not args[-1] else tier_of(model, args[-1])
)
def _solve(
    model: Evolving, guess: Array, chosen: Attractor | None, covariance: Array, single: bool, cycles: bool
) -> tuple[SingularPoint, Bool[Array, ""]]:
    box = Box.of(model, guess, covariance)
    place, code, incomplete = certified_search(model, guess, chosen, box, covariance, cycles)
    return describe(model, place, box, covariance, code, single), incomplete


def certified_search(
    model: Evolving,
    guess: Array,
    chosen: Attractor | None,
    box: Box,
    covariance: Array,
    cycles: bool,
    follow: ArrayLike = False,
) -> tuple[Place, Int[Array, ""], Bool[Array, ""]]:
    """Where the search from a guess ends, its status, and whether allowing cycles could change it."""
    bad = refusal(model, guess, covariance, jnp.ones(len(guess), bool), chosen)
    place, code, incomplete = search(model, guess, first_seed(model, guess, chosen, cycles), box, bad, follow)
    return place, first_failure((code != OK, code), (True, certify(frozen(model), place, frozen(box)))), incomplete


class _Measures(NamedTuple):
    """What varies smoothly with the parameters."""

    x: Float[Array, "morph axis"]
    y: Float[Array, " n"]
    period: Float[Array, ""]
    seen: Evidence
    abundance: Float[Array, " morph"]
    invader_fitness: Float[Array, " guild"]


def describe(
    model: Evolving, place: Place, box: Box, covariance: Array, code: Int[Array, ""], single: bool
) -> SingularPoint:
    """The result for a place where selection vanishes or holds the traits."""
    x, found, seen = place
    ok, held, kink = code == OK, place.held(frozen(box)), jnp.any(seen.jump > 0)
    numbers = abundance(frozen(model), as_traits(model, x), found)
    kind, tests, isolated = judge(place, box, held, numbers, covariance)
    invader, height, invaded = best_invaders(model, x, found, box, seen.unit, kink * thinnest_layer(x))
    known = _Measures(frozen(box).reported(x), found.y, found.period, seen, numbers, height)
    now = mask(_with_derivatives((model, box), (place, held, invader, isolated & ok & ~kink), known), ok)

    layout, errors, trait = layout_of(model), {}, now.x

    def by_guild(values: Array, order: int) -> Any:
        if layout is None:
            return shown(model, values, True, order)
        return layout.one_each().shown(values, order)

    if found.fluctuating:
        noise = errors_of(model, place, box, held, covariance, invader)
        trait, kind = trait + noise.shift * ~held, jnp.where(jnp.all(noise.decided), kind, DEGENERATE)
        invaded &= height > SIGNIFICANT * noise.invader_fitness
        tests = tests._replace(
            evolutionary=tests.evolutionary & noise.decided[0],
            direction=tests.direction * noise.decided[0],
            convergence=tests.convergence & noise.decided[1],
            strong=tests.strong & noise.decided[1],
        )
        errors = {
            "stderr": shown(model, noise.trait, single),
            "curvature_stderr": shown(model, noise.curvature, single, 2),
            "slope_stderr": shown_slope(model, noise.slope, single),
            "duration_needed": noise.duration,
        }
    found = dataclasses.replace(found, y=now.y, period=now.period, cycling=found.cycling & ok, code=code)
    jacobian = canonical_jacobian(now.seen.slope, now.abundance, covariance, held)
    splits = jnp.any(tests.direction != 0)
    tests = tests._replace(
        held=shown(model, held, single),
        direction=shown(model, tests.direction, single),
        jacobian=jacobian if layout is None else shown_slope(model, jacobian.reshape(x.shape * 2), single),
    )
    sharp = _without_layer(now.seen, box.width(x), held)
    return SingularPoint(
        trait=shown(model, trait, single),
        gradient=shown(model, sharp.gradient, single),
        curvature=shown(model, sharp.curvature, single, 2),
        slope=shown_slope(model, sharp.slope, single),
        invadable=(jnp.any(invaded) | splits) & ok,
        invader=by_guild(mask(invader, ok), 1),
        invader_fitness=by_guild(now.invader_fitness, 0),
        _kink=kink & ok,
        status=Status(code),
        _kind=jnp.where(ok, kind, NONE),
        _attractor=found,
        _community=as_shown(model, community_on(model, as_traits(model, trait), found)),
        _tests=jax.tree.map(lambda leaf: leaf & ok if leaf.dtype == bool else mask(leaf, ok), tests),
        _layout=layout,
        **mask(errors, ok),
    )


def _without_layer(seen: Evidence, width: Array, held: Array) -> Evidence:
    """The evidence in the limit of a sharp kink."""
    jump = frozen(seen.jump)[:, None]

    def infinite(values: Array, widths: Array, jump: Array) -> Array:
        across = (jump > 0) & (jnp.abs(values) * widths > 1e-4 * jump / thinnest_layer(width))
        return values * jnp.where(across, jnp.inf, 1.0)

    return seen._replace(
        gradient=seen.gradient * ~((jump > 0) & ~held),
        curvature=infinite(seen.curvature, width[:, None] * width[..., None], jump[..., None]),
        slope=infinite(seen.slope, width * width[..., None, None], jump[..., None, None]),
    )


@eqx.filter_custom_jvp
def _with_derivatives(varying: tuple[Evolving, Box], fixed: Any, known: _Measures) -> _Measures:
    """The search has already measured all this, so only a derivative compiles it again."""
    return known


@_with_derivatives.def_jvp
def _measures_jvp(primals: Any, tangents: Any) -> tuple[_Measures, _Measures]:
    varying, fixed, known = primals
    # Reverse mode then keeps only the inputs, and computes only what the outputs in use need.
    measure = eqx.filter_checkpoint(_measure, prevent_cse=False)
    _, change = eqx.filter_jvp(lambda given: measure(*given, *fixed), (varying,), (tangents[0],))
    change = jax.tree.map(lambda value, its: jnp.zeros_like(value) if its is None else its, known, change)
    return _with_derivatives(varying, fixed, known), change


def _measure(model: Evolving, box: Box, place: Place, held: Array, invader: Array, smooth: Array) -> _Measures:
    bound = jnp.where(held, box.inside(place.x), place.x)
    x = implicit_root(_selection, place.x.ravel(), (model, place.found, held, bound)).reshape(held.shape)
    traits = as_traits(model, x)
    on = with_mean_state(model, traits, differentiable(model, traits, place.found))
    height = invader_fitness(model, x, on, box, invader)
    height = jnp.where(jnp.any(jnp.all(invader[:, None] == place.x, axis=2), axis=1), 0.0, height)  # a resident's is 0
    seen = evidence(model, x, place.found, box)
    measures = _Measures(x, on.y, on.period, seen, abundance(model, traits, on), height)
    return mask(measures, smooth)


def _selection(flat: Float[Array, " n"], args: tuple[Evolving, Attractor, Array, Array]) -> Float[Array, " n"]:
    model, found, held, bound = args
    x = flat.reshape(held.shape)
    traits = as_traits(model, x)
    g = gradient(model, traits, traits, differentiable(model, traits, found)).reshape(held.shape)
    return jnp.where(held, x - bound, g).ravel()
