"""All the singular points of a model."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._batching.selective import smoothly_where_needed, where_needed
from ..._core.compiling import compiled
from ..._core.options import whole_number
from ..._core.status import OK, Status, first_failure, mask, report
from ..._core.text import number
from ..._core.tracing import frozen, is_concrete, tolerance
from ..._solve.implicit import FEW_INPUTS, implicit_root, with_jacobian_of
from .._calling import ecology_of, input_failure, over_a_run, scalar_range, tier_of, with_cycles_if_needed
from .._ecology import Ecology
from .._fitness.growth_rate import gradient
from .._guild import trait_range
from .._model import CoevolutionModel, Evolving
from .._resident.attractors import Attractor
from .._scale import Box, fineness
from . import scan as _scan
from .judging.certificate import certify, vanishes
from .judging.errors import SIGNIFICANT, errors_of
from .judging.invader import best_invaders
from .judging.verdict import DEGENERATE, NONE, classify
from .many_starts import from_many_starts
from .point import ERRORS, SingularPoint
from .points import TOO_MANY_POINTS, SingularPoints
from .selection import Evidence, Place

_SMOOTH = ("trait", "gradient", "curvature", "slope")
_FINEST_FEATURE = 0.025  # the share of the range over which an error in fitness is taken to vary


def singular_points(
    model: Evolving | CoevolutionModel,
    *,
    n: int = 200,
    bounds: Any = None,
    max_points: int = 12,
    neutral_edges: bool = True,
    alternatives: bool = True,
    starts: int = 64,
    covariance: Any = 1.0,
    key: Any = None,
    duration: Any = None,
    cycles: bool = True,
    throw: bool = True,
) -> SingularPoints:
    """The singular points of one morph, or of one in each guild, classified, with implicit derivatives.

    The selection gradient of a scalar trait is scanned at even steps on its scale, and geometrically down to 1e-12 of
    the range from each bound. A point within one step of another, or of residents that die out, can be missed. A vector
    trait, or guilds, are searched from many starts, and the result's `search` says how thorough that was.

    Args:
        model: An `EvolutionaryModel`, a `CoevolutionModel` or a `FitnessModel`.
        n: The number of even steps, from 4 to 100,000.
        bounds: `(lower, upper)`, to search only part of the trait's range; with guilds, a dict of them.
        max_points: The most points, at most 1000. Under `jit` and `vmap` each field has this length.
        neutral_edges: Whether to refine the ends of neutral stretches, or leave them on the grid.
        alternatives: Whether to look for other stable equilibria of the resident. False is faster in a sweep.
        starts: The number of starts for a vector trait or guilds, at most 10,000.
        covariance: That of mutations, for which their convergence stability is judged, as in `jd.singular_point`.
        key: That of the draws, in a random environment.
        duration: The length of each run, for random or chaotic residents. With a `key`, 10,000 draws by default.
        cycles: Whether to follow residents that cycle. False makes them a failure, and compiles faster under `jit`.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the result is empty and has a status.

    Returns:
        `SingularPoints`, in order of trait, with the stretches that are `neutral`, `gaps` or have `alternatives`.

    Raises:
        ValueError: If the range is infinite, or an option is out of range.
        SolverError: If a stretch of residents cannot be solved, or all of them die out.

    Example:
        >>> class Competition(jd.EvolutionaryModel):
        ...     trait_bounds = (-1.0, 1.0)
        ...     def growth(self, trait, env):
        ...         return 1 - trait**2 - jnp.exp(-2 * (trait - env.traits) ** 2) @ env.densities
        >>> (point,) = jd.singular_points(Competition())
        >>> print(point.kind, round(float(point.curvature), 6))
        branching 2.0
    """
    ecology = ecology_of(model)
    n, max_points = whole_number(n, "n", 4, 100_000), whole_number(max_points, "max_points", 1, 1000)
    if ecology.has_guilds or ecology.layout.shape:
        starts = whole_number(starts, "starts", 1, 10_000)
        result = from_many_starts(model, bounds, covariance, starts, max_points, key, duration, cycles)
        report(result.status, throw, "At every start")
        return result
    ecology = over_a_run(ecology, key, duration, smooth=True)
    ends = scalar_range(ecology.guild, bounds, "singular_points")
    varying = ecology, None if bounds is None else ends
    unforced = ecology.has_densities and ecology.period is None and ecology.run is None
    options = n + n % 2, max_points, bool(neutral_edges), bool(alternatives) and unforced
    result, sites = with_cycles_if_needed(_solve, *frozen(varying), *options, cycles=cycles)
    report(result.status, throw, _where(result))

    def smooth(result: SingularPoints) -> tuple[Array, ...]:
        return tuple(getattr(result._points, name) for name in _SMOOTH)

    return eqx.tree_at(smooth, result, with_jacobian_of(_measure, varying, sites, smooth(result), over=_by_site))


def _where(result: SingularPoints) -> str:
    if not is_concrete(result) or int(result.status.code) == OK:
        return ""
    tried = np.asarray(result._nodes)[np.asarray(result._codes) == int(result.status.code)]
    if not len(tried):
        return ""
    return f"At each trait tried from {number(tried[0], 4)} to {number(tried[-1], 4)} (see the options n and bounds)"


class _Site(NamedTuple):
    """What the derivatives of a point need. One that is `on_bound` is evaluated just inside, at `trait`."""

    real: Bool[Array, ""]
    trait: Float[Array, ""]
    on_bound: Bool[Array, ""]
    found: Attractor
    smooth: Bool[Array, ""]


@compiled(lambda ecology, *args: tier_of(ecology, args[-1]))
def _solve(
    ecology: Ecology, bounds: Any, n: int, slots: int, edges: bool, alternatives: bool, cycles: bool
) -> tuple[tuple[SingularPoints, _Site], Bool[Array, ""]]:
    (least, most), (lower, upper) = trait_range(ecology.guild), bounds or trait_range(ecology.guild)
    bad, box, n = (
        input_failure(ecology, lower, upper),
        Box.spanning(ecology.guild, lower, upper),
        n * fineness(ecology.guild),
    )
    scan = _scan.scan(ecology, box, n, cycles=cycles, edges=edges, alternatives=alternatives, valid=bad == OK)
    grid = _scan.nodes(n)
    on_bound = (scan.job == _scan.AT_BOUND) | ((scan.job >= _scan.TOUCHING) & (jnp.abs(scan.position) >= grid[-1]))
    traits = jnp.where(on_bound, jnp.where(grid < 0, lower, upper), scan.trait)

    # An end of `bounds` that is not a bound of the trait holds nothing.
    held = (scan.job == _scan.AT_BOUND) & jnp.where(grid < 0, lower == least, upper == most)
    marks = (scan.job == _scan.CROSSING) | (scan.job == _scan.TOUCHING) | held
    marks = jnp.stack([marks, scan.job == _scan.NEUTRAL_FROM, scan.job == _scan.NEUTRAL_TO])
    node, filled, counts = jax.vmap(lambda marked: _packed(marked, slots))(marks)
    neutral, real = jnp.where(filled[1:], traits[node[1:]], jnp.nan).T, filled[0]

    each = scan.typical, scan.unit, traits, scan.trait, on_bound, held, scan.turn, scan.attractor
    each = jax.tree.map(lambda leaf: leaf[node[0]], each)
    reach = Box.spanning(ecology.guild, *_finite_or((least, most), (lower, upper))) if bounds else box
    points, codes, sites = jax.vmap(lambda *own: _describe(ecology, box, reach, *own))(real, *each)
    code = first_failure(
        (bad != OK, bad),
        (scan.failure != OK, scan.failure),
        (jnp.max(counts) > slots, TOO_MANY_POINTS),
        (True, jnp.max(codes)),
    )
    ok, shown = code == OK, real & (code == OK)
    points = dataclasses.replace(
        points,
        **{
            name: mask(getattr(points, name), shown)
            for name in (*_SMOOTH, "invader", "invader_fitness", *ERRORS, "duration_needed")
        },
        invadable=points.invadable & shown,
        _kink=points.kink & shown,
        status=Status(jnp.full(slots, code)),
        _kind=jnp.where(shown, points._kind, NONE),
    )
    shares = np.concatenate([[0.0], 1 / (1 + np.exp(-grid[1:-1])), [1.0]])
    survey = box.grid(shares), scan.gap, scan.several
    result = SingularPoints(counts[0] * ok, Status(code), points, mask(neutral, ok), counts[1] * ok, *survey)
    return (result, sites._replace(smooth=ok & (sites.smooth | ~real))), scan.needs_dynamics


def _finite_or(bounds: tuple[Array, Array], others: tuple[Array, Array]) -> list[Array]:
    return [jnp.where(jnp.isfinite(bound), bound, other) for bound, other in zip(bounds, others, strict=True)]


def _packed(marked: Bool[Array, " node"], slots: int) -> tuple[Int[Array, " slot"], Bool[Array, " slot"], Array]:
    """The first marked nodes, padded with the last of them; which slots are real; and how many nodes are marked."""
    rank = jnp.cumsum(marked, dtype=jnp.int32)
    slot, count = jnp.arange(slots), rank[-1]
    return jnp.sum(rank <= jnp.minimum(slot, count - 1)[:, None], axis=1), slot < count, count


def _describe(
    ecology: Ecology,
    box: Box,
    reach: Box,
    real: Array,
    typical: Array,
    unit: Array,
    trait: Array,
    inside: Array,
    on_bound: Array,
    held: Array,
    turn: Array,
    found: Attractor,
) -> tuple[SingularPoint, Int[Array, ""], _Site]:
    """The point at one node, and its certificate. On a bound the evidence is taken just inside, where it exists."""
    x, width = inside.reshape(1, 1), box.width(inside)
    offset = jnp.minimum(tolerance(1e-8), box.room(inside) / 2)
    (left, value, right), curvature, slope = where_needed(
        real, _evidence, ecology, inside, found, offset * width * np.array([-1, 0, 1], x.dtype), chunk=64
    )
    noise = found.accuracy.curvature * typical / width**2
    kink = ~on_bound & (turn != 0) & (jnp.sign(left) * jnp.sign(right) < 0)
    kink &= jnp.abs(right - left) > (1e3 * offset * jnp.abs(curvature) + noise) * width
    seen = Evidence(
        value[None, None], curvature[None, None, None], slope[None, None, None, None], jnp.zeros(1), typical
    )
    place = Place(x, found, seen)
    # Selection that reverses with no zero and no kink does so because the resident jumps to another attractor.
    jumps = ~kink & ~vanishes(place, box)
    code = jnp.where(real & ~held, certify(ecology, place, box, reverses=turn != 0), OK)

    value = jnp.where(kink, 0.0, value)
    curvature, slope = jnp.where(kink, right * jnp.inf, curvature), jnp.where(kink, turn * jnp.inf, slope)
    # What is left of the gradient shows the error in the residents, which reaches the curvature too.
    no_curvature = jnp.abs(curvature) <= noise + jnp.where(on_bound, 0.0, jnp.abs(value)) / (_FINEST_FEATURE * width)
    # The sign of a slope is not in doubt if the scan saw the gradient pass through zero that way.
    no_slope = jnp.abs(slope) <= noise + jnp.where(slope * turn > 0, 0.0, found.accuracy.cancellation) * jnp.abs(
        curvature
    )
    flat = no_curvature | no_slope
    kind = classify(slope < 0, curvature < 0, degenerate=~kink & (flat | jumps), held=held)
    invader, (height,), (invaded,) = where_needed(real, best_invaders, ecology, x, found, reach, unit, chunk=16)
    disruptive, errors = ~held & (curvature > 0) & ~no_curvature, []
    if ecology.run is not None:
        off = where_needed(real, errors_of, ecology, place, box, held.reshape(1, 1), jnp.ones(1), invader, chunk=16)
        trait, kind = (
            trait + jnp.where(on_bound, 0.0, off.shift[0, 0]),
            jnp.where(jnp.all(off.decided), kind, DEGENERATE),
        )
        invaded, disruptive = invaded & (height > SIGNIFICANT * off.invader_fitness[0]), disruptive & off.decided[0]
        errors = [None, None, *(each.reshape(()) for each in (off.trait, off.curvature, off.slope, off.duration))]
    point = SingularPoint(
        trait,
        value,
        curvature,
        slope,
        invaded | disruptive,
        invader[0, 0],
        height,
        kink,
        Status(code),
        kind,
        found,
        *errors,
    )
    return point, code, _Site(real, inside, on_bound, found, on_bound | ~(kink | jumps | (jnp.abs(slope) <= noise)))


def _evidence(ecology: Ecology, trait: Array, found: Attractor, offsets: Array) -> tuple[Array, Array, Array]:
    """The gradients of mutants at these offsets from the resident; the curvature and slope for the middle one."""

    def selection(pair: Float[Array, "2"]) -> tuple[Array, Array]:
        shift, resident = pair[0], pair[1:]
        values = gradient(ecology, resident + shift + offsets, resident, found.differentiable(ecology, resident))
        return values[len(values) // 2], values

    # Mutant and resident move together for the slope, so that a kernel of their difference drops out exactly.
    (curvature, slope), values = jax.jacfwd(selection, has_aux=True)(jnp.stack([jnp.zeros_like(trait), trait]))
    return values, curvature, slope


def _by_site(function: Callable[..., Any], point: Float[Array, " n"], rest: Any, sites: _Site) -> Any:
    """`function` at each real point, with NaN where a point has no derivative."""
    chunk = 64 if len(point) <= FEW_INPUTS else 1

    def at(site: _Site) -> Any:
        return mask(smoothly_where_needed(site.real, function, point, rest, site, chunk=chunk), site.smooth)

    return jax.vmap(at)(sites)


def _measure(varying: tuple[Ecology, Any], site: _Site) -> tuple[Array, ...]:
    """The fields `_SMOOTH` of one point, as functions of the parameters and the bounds."""
    ecology, (lower, upper) = varying[0], varying[1] or trait_range(varying[0].guild)
    bound = jnp.where(site.trait - lower < upper - site.trait, lower, upper)
    anchor = site.trait + (bound - frozen(bound))
    trait = implicit_root(_selection, site.trait[None], (ecology, site, anchor))[0]
    values, curvature, slope = _evidence(ecology, trait, site.found, jnp.zeros(1))
    return trait, values[0], curvature, slope


def _selection(trait: Float[Array, "1"], args: tuple[Ecology, _Site, Array]) -> Float[Array, "1"]:
    ecology, site, anchor = args
    value = gradient(ecology, trait, trait, site.found.differentiable(ecology, trait))
    return jnp.where(site.on_bound, trait - anchor, value)
