"""One singular point, of a scalar or vector trait, for one morph or a coalition."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._core.codes import OK
from ..._core.status import first_failure, mask, report
from ..._jax.compiling import compiled
from ..._jax.tracing import frozen
from .._calling import Cycles, ecology_of, naming, over_a_run, tier_of, with_cycles_if_needed
from .._ecology import Ecology
from .._model import CoevolutionModel, Evolving
from .._resident.attractors import Guess, cold_seed
from .._scale import Box
from .description import Measures, Verdict, describe, measure
from .errors import errors_of
from .invader import best_invaders
from .morphs import as_covariance, refusal, starting_morphs
from .point_search import search
from .results import SingularPoint
from .selection import Evaluation, thinnest_layer
from .verdict import certify, judge


def singular_point(
    model: Evolving | CoevolutionModel,
    guess: Any,
    *,
    start: Any = None,
    covariance: Any = 1.0,
    key: Any = None,
    duration: Any = None,
    cycles: Cycles = True,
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
    ecology: Ecology, guess: Array, chosen: Guess | None, covariance: Array, cycles: Cycles
) -> tuple[SingularPoint, Bool[Array, ""]]:
    """The point near the guess, and whether a slower search for the residents could change it."""
    box = Box.of(ecology, guess, covariance)
    point, code, incomplete = certified_search(ecology, guess, chosen, box, covariance, cycles)
    return point_at(ecology, point, box, covariance, code), incomplete


def certified_search(
    ecology: Ecology,
    guess: Array,
    chosen: Guess | None,
    box: Box,
    covariance: Array,
    cycles: Cycles,
    follow: ArrayLike = False,
) -> tuple[Evaluation, Int[Array, ""], Bool[Array, ""]]:
    """Where the search from a guess ends, its status, and whether allowing cycles could change it."""
    bad = refusal(ecology, guess, covariance, jnp.ones(len(guess), bool), chosen)
    point, code, incomplete = search(
        ecology,
        guess,
        cold_seed(ecology, ecology.as_traits(guess), cycles=cycles).starting_from(chosen),
        box,
        bad,
        follow,
    )
    return point, first_failure((code != OK, code), (True, certify(frozen(ecology), point, frozen(box)))), incomplete


def point_at(ecology: Ecology, point: Evaluation, box: Box, covariance: Array, code: Int[Array, ""]) -> SingularPoint:
    """Judge and describe the place at which a search ended."""
    x, found, evidence = point
    ok, held, kink = code == OK, point.held(frozen(box)), jnp.any(evidence.jump > 0)
    abundance = found.abundance(frozen(ecology), ecology.as_traits(x))
    kind, tests, isolated = judge(point, box, held, abundance, covariance)
    invader, height, invaded = best_invaders(ecology, x, found, box, evidence.unit, kink * thinnest_layer(x))
    known = Measures(frozen(box).reported(x), found.y, found.period, evidence, abundance, height)
    measures = _with_derivatives((ecology, box), (point, held, invader, isolated & ok & ~kink), known)
    errors = None if ecology.run is None else errors_of(ecology, point, box, held, covariance, invader)
    return describe(
        ecology, found, measures, Verdict(kind, tests, kink, invader, invaded), errors, box, covariance, code, ok
    )


@eqx.filter_custom_jvp
def _with_derivatives(varying: tuple[Ecology, Box], fixed: Any, known: Measures) -> Measures:
    """The `known` measures with their derivatives in `varying`, so that only a derivative compiles them again."""
    return known


@_with_derivatives.def_jvp
def _measures_jvp(primals: Any, tangents: Any) -> tuple[Measures, Measures]:
    varying, fixed, known = primals
    # Reverse mode then keeps only the inputs, and computes only what the outputs in use need.
    measured = eqx.filter_checkpoint(_measure_if_smooth, prevent_cse=False)
    _, change = eqx.filter_jvp(lambda given: measured(*given, *fixed), (varying,), (tangents[0],))
    change = jax.tree.map(lambda value, tangent: jnp.zeros_like(value) if tangent is None else tangent, known, change)
    return _with_derivatives(varying, fixed, known), change


def _measure_if_smooth(
    ecology: Ecology, box: Box, point: Evaluation, held: Array, invader: Array, smooth: Array
) -> Measures:
    """The measures of a point, whose derivatives are NaN unless it is `smooth`. Held traits move with their bounds."""
    x = jnp.where(held, box.inside(point.x), point.x)
    return mask(measure(ecology, box, x, point.found, held, invader), smooth)
