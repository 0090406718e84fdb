"""All the singular points of a model: by a scan of a scalar trait, or else by a search from many starts."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.codes import OK, TOO_MANY_POINTS
from ..._core.options import whole_number
from ..._core.status import Status, first_failure, mask, report
from ..._core.text import number
from ..._jax.compiling import compiled
from ..._jax.selective import smoothly_where_needed, where_needed
from ..._jax.tracing import frozen, is_concrete, tolerance
from ..._solve.implicit import FEW_INPUTS, with_jacobian_of
from .._calling import (
    Cycles,
    ecology_of,
    input_failure,
    over_a_run,
    scalar_range,
    tier_of,
    traits_of,
    with_cycles_if_needed,
)
from .._community import gathered
from .._ecology import Ecology
from .._fitness.growth_rate import gradient
from .._guild import Guild, as_bounds, by_guild, guilds_of, trait_range
from .._model import CoevolutionModel, Evolving
from .._resident.attractors import Attractor
from .._scale import Box, fineness
from . import scan as _scan
from .description import Measures, Verdict, describe, measure
from .errors import Errors, errors_of
from .invader import best_invaders, spread_points
from .morphs import as_covariance
from .results import SingularPoint, SingularPoints, Thoroughness
from .selection import Evaluation, Evidence
from .singular_point import certified_search, point_at
from .verdict import NONE, Stability, certify, classify, vanishes

_BESIDE = 1e-8  # how far to either side of a point a kink is looked for, as a fraction of the range
_FINEST_FEATURE = 0.025  # the fraction of the range over which an error in fitness is taken to vary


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
    cycles: Cycles = True,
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
        covariance: That of mutations, for convergence stability and the `eigenvalues`, as in `jd.singular_point`.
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
        result = _from_many_starts(model, bounds, covariance, starts, max_points, key, duration, cycles)
        report(result.status, throw, "At every start")
        return result
    ecology = over_a_run(ecology, key, duration, smooth=True)
    ends = scalar_range(ecology.guild, bounds, "singular_points")
    varying = ecology, None if bounds is None else ends, as_covariance(ecology, covariance)
    unforced = ecology.has_densities and ecology.period is None and ecology.run is None
    options = n + n % 2, max_points, bool(neutral_edges), bool(alternatives) and unforced
    result, sites = with_cycles_if_needed(_scan_and_describe, *frozen(varying), *options, cycles=cycles)
    report(result.status, throw, _where(result))
    measures = with_jacobian_of(_measure_site, varying, sites, _smooth_fields(result._points), over=_by_site)
    return result if is_concrete(varying) else eqx.tree_at(lambda each: _smooth_fields(each._points), result, measures)


def _smooth_fields(point: SingularPoint) -> tuple[Any, ...]:
    """The parts of a point that have derivatives."""
    fitness = point.gradient, point.curvature, point.slope, point.invader_fitness
    return point.trait, *fitness, point._community, point._jacobian, point._attractor.y, point._attractor.period


def _where(result: SingularPoints) -> str:
    """The start of an error message: the traits at which the scan failed."""
    if not is_concrete(result) or int(result.status.code) == OK:
        return ""
    tried = np.asarray(result._nodes)[np.asarray(result._codes) == int(result.status.code)]
    if not len(tried):
        return ""
    return f"At each trait tried from {number(tried[0], 4)} to {number(tried[-1], 4)} (see the options n and bounds)"


class _Node(NamedTuple):
    """A node of the scan that found a point, or if it is not `real` the padding of a slot."""

    real: Bool[Array, ""]
    trait: Float[Array, ""]
    inside: Float[Array, ""]  # where the point is evaluated: `trait`, or just inside the bound that it is on
    on_bound: Bool[Array, ""]
    held: Bool[Array, ""]  # whether selection presses it against that bound
    turn: Float[Array, ""]  # this and the rest are as in `Scan`
    typical: Float[Array, ""]
    unit: Float[Array, ""]
    found: Attractor


class _Site(NamedTuple):
    """What the derivatives of a point need. They are NaN unless it is `smooth`."""

    node: _Node
    verdict: Verdict
    smooth: Bool[Array, ""]


@compiled(lambda ecology, *args: tier_of(ecology, args[-1]))
def _scan_and_describe(
    ecology: Ecology,
    bounds: Any,
    covariance: Array,
    n: int,
    slots: int,
    edges: bool,
    alternatives: bool,
    cycles: Cycles,
) -> tuple[tuple[SingularPoints, _Site], Bool[Array, ""]]:
    """Scan a scalar trait, and describe each point in one of the `slots`."""
    guild = ecology.guild
    least, most = trait_range(guild)
    lower, upper = bounds or (least, most)
    bad, box, n = input_failure(ecology, lower, upper), Box.spanning(guild, lower, upper), n * fineness(guild)
    scan = _scan.scan(ecology, box, n, cycles=cycles, edges=edges, alternatives=alternatives, valid=bad == OK)
    grid = _scan.nodes(n)
    on_bound = (scan.job == _scan.AT_BOUND) | ((scan.job >= _scan.TOUCHING) & (jnp.abs(scan.position) >= grid[-1]))
    traits = jnp.where(on_bound, jnp.where(grid < 0, lower, upper), scan.trait)

    # An end of `bounds` that is not a bound of the trait holds nothing.
    held = (scan.job == _scan.AT_BOUND) & jnp.where(grid < 0, lower == least, upper == most)
    is_point = (scan.job == _scan.CROSSING) | (scan.job == _scan.TOUCHING) | held
    marks = jnp.stack([is_point, scan.job == _scan.NEUTRAL_FROM, scan.job == _scan.NEUTRAL_TO])
    index, filled, counts = jax.vmap(lambda marked: _packed(marked, slots))(marks)
    neutral, real = jnp.where(filled[1:], traits[index[1:]], jnp.nan).T, filled[0]
    fields = traits, scan.trait, on_bound, held, scan.turn, scan.typical, scan.unit, scan.attractor
    nodes = _Node(real, *jax.tree.map(lambda leaf: leaf[index[0]], fields))

    # Invaders are looked for over the trait's whole range, even if only part of it was scanned.
    whole = _whole_range(guild, lower, upper) if bounds else box
    measures, errors, codes, sites = jax.vmap(lambda node: _judge_node(ecology, box, whole, node))(nodes)
    code = first_failure(
        (bad != OK, bad),
        (scan.failure != OK, scan.failure),
        (jnp.max(counts) > slots, TOO_MANY_POINTS),
        (True, jnp.max(codes)),
    )
    ok = code == OK

    def described(site: _Site, measures: Measures, errors: Errors | None) -> SingularPoint:
        found, shown = site.node.found, site.node.real & ok
        return describe(ecology, found, measures, site.verdict, errors, box, covariance, code, shown)

    points = jax.vmap(described)(sites, measures, errors)
    fractions = np.concatenate([[0.0], 1 / (1 + np.exp(-grid[1:-1])), [1.0]])
    survey = box.grid(fractions), scan.gap, scan.several
    result = SingularPoints(counts[0] * ok, Status(code), points, mask(neutral, ok), counts[1] * ok, *survey)
    return (result, sites._replace(smooth=ok & (sites.smooth | ~real))), scan.needs_retry


def _whole_range(guild: Guild, lower: Array, upper: Array) -> Box:
    """The trait's own range, with the end of the scan in the place of a bound that is infinite."""
    ends = zip(trait_range(guild), (lower, upper), strict=True)
    return Box.spanning(guild, *(jnp.where(jnp.isfinite(bound), bound, end) for bound, end in ends))


def _packed(marked: Bool[Array, " node"], slots: int) -> tuple[Int[Array, " slot"], Bool[Array, " slot"], Array]:
    """The first marked nodes, padded with the last of them; which slots are real; and how many nodes are marked."""
    rank = jnp.cumsum(marked, dtype=jnp.int32)
    slot, count = jnp.arange(slots), rank[-1]
    return jnp.sum(rank <= jnp.minimum(slot, count - 1)[:, None], axis=1), slot < count, count


def _judge_node(
    ecology: Ecology, box: Box, whole: Box, node: _Node
) -> tuple[Measures, Errors | None, Int[Array, ""], _Site]:
    """Measure, certify and classify the point at a node, with what the scan saw of the gradient on either side."""
    real, found, held, on_bound, turn = node.real, node.found, node.held, node.on_bound, node.turn
    x, width = node.inside.reshape(1, 1), box.width(node.inside)
    offset = jnp.minimum(tolerance(_BESIDE), box.room(node.inside) / 2)
    offsets = offset * width * np.array([-1, 0, 1], x.dtype)
    (left, value, right), curvature, slope, abundance = where_needed(
        real, _selection_around, ecology, node.inside, found, offsets, chunk=64
    )
    noise = found.accuracy.curvature * node.typical / width**2
    kink = ~on_bound & (turn != 0) & (jnp.sign(left) * jnp.sign(right) < 0)
    kink &= jnp.abs(right - left) > (1e3 * offset * jnp.abs(curvature) + noise) * width
    evaluation = Evaluation(x, found, _scalar_evidence(value, curvature, slope, node.typical))
    # Selection that reverses with no zero and no kink does so because the resident jumps to another attractor.
    jumps = ~kink & ~vanishes(evaluation, box)
    code = jnp.where(real & ~held, certify(ecology, evaluation, box, reverses=turn != 0), OK)

    value = jnp.where(kink, 0.0, value)
    curvature, slope = jnp.where(kink, right * jnp.inf, curvature), jnp.where(kink, turn * jnp.inf, slope)
    # What is left of the gradient shows the error in the residents, which reaches the curvature too.
    no_curvature = jnp.abs(curvature) <= noise + jnp.where(on_bound, 0.0, jnp.abs(value)) / (_FINEST_FEATURE * width)
    # The sign of a slope is not in doubt if the scan saw the gradient pass through zero that way.
    cancellation = jnp.where(slope * turn > 0, 0.0, found.accuracy.cancellation)
    no_slope = jnp.abs(slope) <= noise + cancellation * jnp.abs(curvature)
    kind = classify(slope < 0, curvature < 0, degenerate=~kink & (no_curvature | no_slope | jumps), held=held)
    attracts = held | ((slope < 0) & (kink | ~(no_slope | jumps)))
    tests = Stability(
        held=held.reshape(1, 1),
        evolutionary=held | ((curvature < 0) & ~no_curvature),
        convergence=attracts,
        strong=attracts,
        direction=jnp.where(~held & (curvature > 0) & ~no_curvature, 1.0, 0.0).reshape(1, 1),
        margins=jnp.stack([curvature, slope]),
    )
    invader, height, invaded = where_needed(real, best_invaders, ecology, x, found, whole, node.unit, chunk=16)
    errors = None
    if ecology.run is not None:
        errors = where_needed(real, errors_of, ecology, evaluation, box, tests.held, jnp.ones(1), invader, chunk=16)
        errors = errors._replace(shift=jnp.where(on_bound, 0.0, errors.shift))
    evidence = _scalar_evidence(value, curvature, slope, node.typical)
    measures = Measures(node.trait.reshape(1, 1), found.y, found.period, evidence, abundance, height)
    smooth = on_bound | ~(kink | jumps | (jnp.abs(slope) <= noise))
    return measures, errors, code, _Site(node, Verdict(kind, tests, kink, invader, invaded), smooth)


def _scalar_evidence(value: Array, curvature: Array, slope: Array, unit: Array) -> Evidence:
    """The selection gradient of one scalar trait and its derivatives, in the shapes of any number of traits."""
    return Evidence(value.reshape(1, 1), curvature.reshape(1, 1, 1), slope.reshape(1, 1, 1, 1), jnp.zeros(1), unit)


def _selection_around(ecology: Ecology, trait: Array, found: Attractor, offsets: Array) -> tuple[Array, ...]:
    """The gradients of three mutants at `offsets`; the middle one's curvature and slope; the resident's abundance."""

    def selection(pair: Float[Array, "2"]) -> tuple[Array, Array]:
        shift, resident = pair[0], pair[1:]
        values = gradient(ecology, resident + shift + offsets, resident, found.differentiable(ecology, resident))
        return values[1], values

    # Mutant and resident move together for the slope, so that a kernel of their difference drops out exactly.
    (curvature, slope), values = jax.jacfwd(selection, has_aux=True)(jnp.stack([jnp.zeros_like(trait), trait]))
    return values, curvature, slope, found.abundance(ecology, trait[None])


def _by_site(function: Callable[..., Any], point: Float[Array, " n"], rest: Any, sites: _Site) -> Any:
    """`function` at each real point, with NaN where a point has no derivative."""
    chunk = 64 if len(point) <= FEW_INPUTS else 1

    def at(site: _Site) -> Any:
        return mask(smoothly_where_needed(site.node.real, function, point, rest, site, chunk=chunk), site.smooth)

    return jax.vmap(at)(sites)


def _measure_site(varying: tuple[Ecology, Any, Array], site: _Site) -> tuple[Any, ...]:
    """The `_smooth_fields` of one point, as functions of the parameters, the bounds and the covariance."""
    ecology, bounds, covariance = varying
    node, (lower, upper) = site.node, bounds or trait_range(ecology.guild)
    nearer = jnp.where(node.inside - lower < upper - node.inside, lower, upper)
    x = (node.inside + (nearer - frozen(nearer))).reshape(1, 1)  # a point on a bound moves with it
    box = _whole_range(ecology.guild, lower, upper)
    measures = measure(ecology, box, x, node.found, node.on_bound.reshape(1, 1), site.verdict.invader)
    return _smooth_fields(
        describe(ecology, node.found, measures, site.verdict, None, box, covariance, jnp.int32(OK), True)
    )


def _from_many_starts(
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
        _search_from_starts, ecology, corners, as_covariance(ecology, covariance), starts, slots, cycles=cycles
    )


@compiled(lambda *args: "loops" if args[-1] else "scalars")
def _search_from_starts(
    ecology: Ecology, corners: tuple[Array, Array], covariance: Array, starts: int, slots: int, cycles: Cycles
) -> tuple[SingularPoints, Bool[Array, ""]]:
    """Search from starts that are spread between the `corners`, and put each distinct point in one of the `slots`."""
    lower, upper = (frozen(each).reshape(len(each), -1) for each in corners)
    box = Box.of(ecology, upper)
    fixed_box, real = frozen(box), ecology.layout.unpadded_entries(len(lower))
    fractions = np.zeros((starts, lower.size))
    fractions[:, real] = spread_points(starts, len(real))
    guesses = fixed_box.inside(
        fixed_box.moved(lower, fractions.reshape(-1, *lower.shape) * fixed_box.fractions(lower, upper))
    )
    # Newton's method is drawn to points that repel, past which selection leads to a bound. So some starts follow that.
    evaluations, codes, incomplete = jax.vmap(
        lambda x, follow: certified_search(ecology, x, None, box, covariance, cycles, follow)
    )(guesses, np.arange(starts) % 3 == 2)

    found = (codes == OK) & jnp.all((evaluations.x >= lower) & (evaluations.x <= upper), axis=(1, 2))
    first, hits = _distinct(evaluations.x, found, fixed_box)
    count, order = jnp.sum(first), jnp.argsort(jnp.where(first, evaluations.x[:, 0, 0], jnp.inf))
    chosen, filled = order[jnp.clip(jnp.arange(slots), 0, jnp.maximum(count - 1, 0))], jnp.arange(slots) < count
    lost = jax.vmap(lambda evaluation: evaluation.found.guild_failure(ecology, ecology.as_traits(evaluation.x)))(
        evaluations
    )
    bad = input_failure(ecology)
    code = first_failure((bad != OK, bad), (jnp.all(lost != OK), lost[0]), (count > slots, TOO_MANY_POINTS))
    evaluations, filled = jax.tree.map(lambda leaf: leaf[chosen], evaluations), filled & (code == OK)
    points = jax.vmap(lambda evaluation: point_at(ecology, evaluation, box, covariance, code))(evaluations)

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
        same = found & (jnp.max(jnp.abs(box.fractions(x[index], x)), axis=(1, 2)) < tolerance(1e-5))
        return found[index] & (jnp.argmax(same) == index), jnp.sum(same)

    return jax.lax.map(compare, jnp.arange(len(x)))
