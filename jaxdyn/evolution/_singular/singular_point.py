"""One singular point, of a scalar or vector trait, for one morph or a coalition."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core.compiling import compiled
from ..._core.status import OK, Status, first_failure, mask, report
from ..._core.tracing import frozen
from ..._solve.implicit import implicit_root
from .._calling import ecology_of, naming, over_a_run, tier_of, with_cycles_if_needed
from .._ecology import Ecology
from .._fitness.growth_rate import gradient
from .._model import CoevolutionModel, Evolving
from .._resident.attractors import Attractor, Guess, cold_seed
from .._scale import Box
from .judging.certificate import certify
from .judging.errors import SIGNIFICANT, errors_of
from .judging.invader import best_invaders, invader_fitness
from .judging.verdict import DEGENERATE, NONE, canonical_jacobian, judge
from .morphs import as_covariance, refusal, starting_morphs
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
    ecology = over_a_run(ecology_of(model, guess), key, duration, smooth=True)
    x, chosen = starting_morphs(ecology, guess, start, cycles)
    result = with_cycles_if_needed(_solve, ecology, x, chosen, as_covariance(ecology, covariance), cycles=cycles)
    report(result.status, throw, naming(ecology, ecology.as_traits(x)).replace("At", "From", 1))
    return result


@compiled(
    lambda ecology, guess, *args: "scalars" if guess.size > len(guess) and not args[-1] else tier_of(ecology, args[-1])
)
def _solve(
    ecology: Ecology, guess: Array, chosen: Guess | None, covariance: Array, cycles: bool
) -> tuple[SingularPoint, Bool[Array, ""]]:
    box = Box.of(ecology, guess, covariance)
    place, code, incomplete = certified_search(ecology, guess, chosen, box, covariance, cycles)
    return describe(ecology, place, box, covariance, code), incomplete


def certified_search(
    ecology: Ecology,
    guess: Array,
    chosen: Guess | None,
    box: Box,
    covariance: Array,
    cycles: bool,
    follow: ArrayLike = False,
) -> tuple[Place, Int[Array, ""], Bool[Array, ""]]:
    """Where the search from a guess ends, its status, and whether allowing cycles could change it."""
    bad = refusal(ecology, guess, covariance, jnp.ones(len(guess), bool), chosen)
    place, code, incomplete = search(
        ecology,
        guess,
        cold_seed(ecology, ecology.as_traits(guess), cycles=cycles).starting_from(chosen),
        box,
        bad,
        follow,
    )
    return place, first_failure((code != OK, code), (True, certify(frozen(ecology), place, frozen(box)))), incomplete


class _Measures(NamedTuple):
    """What varies smoothly with the parameters."""

    x: Float[Array, "morph axis"]
    y: Float[Array, " n"]
    period: Float[Array, ""]
    seen: Evidence
    abundance: Float[Array, " morph"]
    invader_fitness: Float[Array, " guild"]


def describe(ecology: Ecology, place: Place, box: Box, covariance: Array, code: Int[Array, ""]) -> SingularPoint:
    """The result for a place where selection vanishes or holds the traits."""
    x, found, seen = place
    ok, held, kink = code == OK, place.held(frozen(box)), jnp.any(seen.jump > 0)
    numbers = found.abundance(frozen(ecology), ecology.as_traits(x))
    kind, tests, isolated = judge(place, box, held, numbers, covariance)
    invader, height, invaded = best_invaders(ecology, x, found, box, seen.unit, kink * thinnest_layer(x))
    known = _Measures(frozen(box).reported(x), found.y, found.period, seen, numbers, height)
    now = mask(_with_derivatives((ecology, box), (place, held, invader, isolated & ok & ~kink), known), ok)

    layout, errors, trait = ecology.layout, {}, now.x

    def by_guild(values: Array, order: int) -> Any:
        return layout.one_each().shown(values, order)

    if ecology.run is not None:
        noise = errors_of(ecology, place, box, held, covariance, invader)
        trait, kind = trait + noise.shift * ~held, jnp.where(jnp.all(noise.decided), kind, DEGENERATE)
        invaded &= height > SIGNIFICANT * noise.invader_fitness
        tests = tests._replace(
            evolutionary=tests.evolutionary & noise.decided[0],
            direction=tests.direction * noise.decided[0],
            convergence=tests.convergence & noise.decided[1],
            strong=tests.strong & noise.decided[1],
        )
        errors = {
            "stderr": ecology.layout.shown(noise.trait),
            "curvature_stderr": ecology.layout.shown(noise.curvature, 2),
            "slope_stderr": ecology.layout.shown_slope(noise.slope),
            "duration_needed": noise.duration,
        }
    found = found.replace(
        y=now.y,
        period=now.period,
    ).with_status(code)
    jacobian = canonical_jacobian(now.seen.slope, now.abundance, covariance, held)
    splits = jnp.any(tests.direction != 0)
    tests = tests._replace(
        held=ecology.layout.shown(held),
        direction=ecology.layout.shown(tests.direction),
        jacobian=layout.without_padding(jacobian),
    )
    sharp = _without_layer(now.seen, box.width(x), held)
    return SingularPoint(
        trait=ecology.layout.shown(trait),
        gradient=ecology.layout.shown(sharp.gradient),
        curvature=ecology.layout.shown(sharp.curvature, 2),
        slope=ecology.layout.shown_slope(sharp.slope),
        invadable=(jnp.any(invaded) | splits) & ok,
        invader=by_guild(mask(invader, ok), 1),
        invader_fitness=by_guild(now.invader_fitness, 0),
        _kink=kink & ok,
        status=Status(code),
        _kind=jnp.where(ok, kind, NONE),
        _attractor=found,
        _community=ecology.to_model(ecology.community(ecology.as_traits(trait), found.y)),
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
def _with_derivatives(varying: tuple[Ecology, Box], fixed: Any, known: _Measures) -> _Measures:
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


def _measure(ecology: Ecology, box: Box, place: Place, held: Array, invader: Array, smooth: Array) -> _Measures:
    bound = jnp.where(held, box.inside(place.x), place.x)
    x = implicit_root(_selection, place.x.ravel(), (ecology, place.found, held, bound)).reshape(held.shape)
    traits = ecology.as_traits(x)
    on = place.found.differentiable(ecology, traits).with_mean_state(ecology, traits)
    height = invader_fitness(ecology, x, on, box, invader)
    height = jnp.where(jnp.any(jnp.all(invader[:, None] == place.x, axis=2), axis=1), 0.0, height)  # a resident's is 0
    seen = evidence(ecology, x, place.found, box)
    measures = _Measures(x, on.y, on.period, seen, on.abundance(ecology, traits), height)
    return mask(measures, smooth)


def _selection(flat: Float[Array, " n"], args: tuple[Ecology, Attractor, Array, Array]) -> Float[Array, " n"]:
    ecology, found, held, bound = args
    x = flat.reshape(held.shape)
    traits = ecology.as_traits(x)
    g = gradient(ecology, traits, traits, found.differentiable(ecology, traits)).reshape(held.shape)
    return jnp.where(held, x - bound, g).ravel()
