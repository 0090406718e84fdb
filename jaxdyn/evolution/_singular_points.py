"""All the singular points of a scalar trait."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..dynamics._branch import is_countable, trimmed
from ..numerics._implicit import implicit_root, underivable
from ..numerics._options import whole_number
from ..numerics._selective import smoothly_where_needed, where_needed
from ..numerics._status import OK, Status, define, first_failure, mask, report
from ..numerics._text import number, table
from ..numerics._tracing import frozen, is_concrete, tolerance
from . import _scan
from ._attractor import Attractor, differentiable
from ._calling import check_model, core_jit, input_failure, scalar_range, with_cycles_if_needed
from ._growth_rate import gradient
from ._model import Evolving, trait_range
from ._point import (
    COLUMNS,
    NON_FINITE_CURVATURE,
    NON_FINITE_SLOPE,
    NONE,
    SingularPoint,
    best_scalar_invader,
    classify,
    scalar_evidence,
)

TOO_MANY_POINTS = define(
    37, "too_many_points", "There are more singular points or neutral stretches than max_points; raise it."
)


def _column(name: str) -> Any:
    def get(self: "SingularPoints") -> Any:
        return getattr(trimmed(self._points, self.count), name)

    return property(get, doc=f"The `{name}` of each point.")


class SingularPoints(eqx.Module):
    """Singular points in order of trait. Iterate over them, index them, or read a field for all at once.

    Under `jit` and `vmap` each field is padded to `max_points` with NaN, and `count` says how many are real.
    """

    count: Int[Array, ""]
    status: Status
    _points: SingularPoint
    _neutral: Float[Array, "stretch 2"]
    _neutral_count: Int[Array, ""]
    _gaps: Float[Array, "stretch 2"]
    _gap_codes: Int[Array, " stretch"]

    trait, kind, gradient = _column("trait"), _column("kind"), _column("gradient")
    curvature, slope, cycling = _column("curvature"), _column("slope"), _column("cycling")
    invadable, invader, invader_fitness = _column("invadable"), _column("invader"), _column("invader_fitness")

    @property
    def neutral(self) -> Float[Array, "stretch 2"]:
        """The stretches where selection vanishes, as rows (from, to)."""
        return trimmed(self._neutral, self._neutral_count)

    @property
    def gaps(self) -> list[tuple[float, float, Status]]:
        """The first stretches with no living, solved resident, as (from, to, why), on the grid. Outside `jit`."""
        rows = zip(np.asarray(self._gaps), self._gap_codes, strict=True)
        return [(float(low), float(high), Status(code)) for (low, high), code in rows if code != OK]

    def __len__(self) -> int:
        if not is_countable(self.count):
            raise TypeError("Under jit or vmap the points cannot be counted out; use .count, .trait or points[i].")
        return int(self.count)

    def __getitem__(self, index: Any) -> Any:
        if is_concrete((self.count, index)) and self.count.ndim == 0:
            index = range(len(self))[index]
            if isinstance(index, range):
                return [self[i] for i in index]
        elif self.count.ndim == 0:
            index = jnp.where(index < 0, index + self.count, index)
        return jax.tree.map(lambda leaf: leaf[(slice(None),) * self.count.ndim + (index,)], self._points)

    def __iter__(self) -> Iterator[SingularPoint]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        if not is_concrete(self) or self.count.ndim:
            return eqx.tree_pformat(self)
        points = jax.device_get(self)
        columns = COLUMNS + ("cycling",) * bool(np.any(points.cycling))
        rows = [[getattr(point, column) for column in columns] for point in points]
        lines = [table(columns, rows) if rows else "No singular points." if self.status.ok else str(self.status)]
        lines += [f"Selection vanishes from {number(low)} to {number(high)}." for low, high in points.neutral]
        for low, high, why in self.gaps:
            what = "dies out" if why == "extinct" else f"is not solved ({why.name})"
            lines.append(f"The resident {what} from about {number(low, 4)} to {number(high, 4)}.")
        return "\n".join(lines)


def singular_points(
    model: Evolving,
    *,
    n: int = 200,
    bounds: Any = None,
    max_points: int = 12,
    neutral_edges: bool = True,
    cycles: bool = True,
    throw: bool = True,
) -> SingularPoints:
    """Every singular point of a scalar trait, classified, with implicit derivatives in the parameters.

    The selection gradient is scanned at `n` even steps, and geometrically down to 1e-12 of the range from each bound.
    A point within one step of another, or of residents that die out, can be missed. Residents that die out are passed
    over; any other stretch that cannot be solved is an error, which `bounds` can keep clear of.

    For speed in a sweep: `neutral_edges=False` leaves the ends of neutral stretches on the grid, and `cycles=False`
    treats an unstable equilibrium as a failure, and compiles faster.
    """
    check_model(model)
    n, max_points = whole_number(n, "n", 4, 100_000), whole_number(max_points, "max_points", 1, 1000)
    lower, upper = scalar_range(model, bounds, "singular_points")
    options = n + n % 2, max_points, bool(neutral_edges)
    result = with_cycles_if_needed(_solve, model, lower, upper, *options, cycles=cycles)
    report(result.status, throw, _where(result))
    return result


def _where(result: SingularPoints) -> str:
    code, gaps, codes = frozen((result.status.code, result._gaps, result._gap_codes))
    if not is_concrete((code, gaps, codes)) or code == OK:
        return ""
    spans = np.asarray(gaps)[np.asarray(codes) == code]
    if not len(spans):
        return ""
    return (
        f"At each trait tried from {number(spans[0, 0], 4)} to {number(spans[-1, 1], 4)} (see the options n and bounds)"
    )


@core_jit
def _solve(
    model: Evolving, lower: Array, upper: Array, n: int, slots: int, edges: bool, cycles: bool
) -> tuple[SingularPoints, Bool[Array, ""]]:
    bad = input_failure(model, lower, upper)
    scan = _scan.scan(model, lower, upper, n, cycles=cycles, edges=edges, valid=bad == OK)
    grid, (least, most) = jnp.asarray(_scan.nodes(n)), trait_range(model)
    outermost = jnp.abs(scan.position) >= grid[-1]
    on_bound = (scan.job == _scan.AT_BOUND) | ((scan.job >= _scan.TOUCHING) & outermost)
    traits = jnp.where(on_bound, jnp.where(grid < 0, lower, upper), frozen(_scan.trait_at(scan.position, lower, upper)))

    # An end of `bounds` that is not a bound of the trait holds nothing.
    held = (scan.job == _scan.AT_BOUND) & jnp.where(grid < 0, lower == least, upper == most)
    node, real, count = _packed((scan.job == _scan.CROSSING) | (scan.job == _scan.TOUCHING) | held, slots)
    found = jax.tree.map(lambda leaf: leaf[node], scan.attractor)
    points = jax.vmap(lambda *each: _describe(model, lower, upper, scan.typical, *each))(
        real, scan.position[node], on_bound[node], held[node], found
    )

    opens, is_stretch, stretches = _packed(scan.job == _scan.NEUTRAL_FROM, slots)
    neutral = jnp.stack([traits[opens], traits[_packed(scan.job == _scan.NEUTRAL_TO, slots)[0]]], axis=1)
    neutral = jnp.where(is_stretch[:, None], neutral, jnp.nan)

    ordinary = real & ~held[node]
    code = first_failure(
        (bad != OK, bad),
        (scan.failure != OK, scan.failure),
        (jnp.maximum(count, stretches) > slots, TOO_MANY_POINTS),
        (jnp.any(ordinary & ~jnp.isfinite(points.curvature)), NON_FINITE_CURVATURE),
        (jnp.any(ordinary & ~jnp.isfinite(points.slope)), NON_FINITE_SLOPE),
    )
    ok = code == OK
    shown = {
        name: mask(jnp.where(real, getattr(points, name), jnp.nan), ok)
        for name in ("trait", "gradient", "curvature", "slope", "invader", "invader_fitness")
    }
    points = dataclasses.replace(
        points,
        **shown,
        invadable=points.invadable & real & ok,
        status=Status(jnp.full(slots, code)),
        _kind=jnp.where(real & ok, points._kind, NONE),
    )
    gaps = _gaps(
        scan.gap, frozen(_scan.trait_at(jnp.where(jnp.abs(grid) < grid[-1], grid, grid * jnp.inf), lower, upper))
    )
    result = SingularPoints(count * ok, Status(code), points, mask(neutral, ok), stretches * ok, *gaps)
    return result, scan.needs_dynamics


def _packed(marked: Bool[Array, " node"], slots: int) -> tuple[Int[Array, " slot"], Bool[Array, " slot"], Array]:
    """The first marked nodes, padded with the last of them; which slots are real; and how many nodes are marked."""
    rank = jnp.cumsum(marked, dtype=jnp.int32)
    slot, count = jnp.arange(slots), rank[-1]
    return jnp.sum(rank <= jnp.minimum(slot, count - 1)[:, None], axis=1), slot < count, count


def _gaps(codes: Int[Array, " node"], traits: Float[Array, " node"]) -> tuple[Array, Array]:
    slots = 14
    starts, real, _ = _packed((codes != OK) & (codes != jnp.append(OK, codes[:-1])), slots)
    stops, _, _ = _packed((codes != OK) & (codes != jnp.append(codes[1:], OK)), slots)
    return jnp.stack([traits[starts], traits[stops]], axis=1), jnp.where(real, codes[starts], OK)


def _describe(
    model: Evolving,
    lower: Array,
    upper: Array,
    typical: Array,
    real: Array,
    position: Array,
    on_bound: Array,
    held: Array,
    found: Attractor,
) -> SingularPoint:
    """The evidence at one node. For a point on a bound it is taken 1e-12 of the range inside, where it exists."""
    inside = _scan.trait_at(position, lower, upper)
    trait, value, curvature, slope = smoothly_where_needed(real, _evidence, model, found, on_bound, inside, chunk=64)

    unit = frozen(typical / (upper - lower))
    noise = jnp.where(found.cycling, tolerance(1e-7), tolerance(1e-9)) * unit
    flat = (jnp.abs(curvature) <= noise) | (jnp.abs(slope) <= noise + tolerance(1e-11) * jnp.abs(curvature))
    jumps = jnp.abs(value) > tolerance(1e-6) * (unit + jnp.abs(slope)) * (upper - lower)  # a sign change, but no zero
    kind = classify(slope < 0, curvature < 0, degenerate=flat | jumps, held=held)

    least, most = trait_range(model)
    reach = jnp.where(jnp.isfinite(least), least, lower), jnp.where(jnp.isfinite(most), most, upper)
    invader, height, seen = where_needed(real, best_scalar_invader, model, trait[None], found, *reach, chunk=16)
    invadable = seen | (~held & (curvature > noise))
    trait = underivable(trait, real & ~on_bound & (jumps | (jnp.abs(slope) <= noise)))
    trait = jnp.where(on_bound, jnp.where(position < 0, lower, upper), trait)
    return SingularPoint(trait, value, curvature, slope, invadable, invader, height, Status(jnp.int32(OK)), kind, found)


def _evidence(model: Evolving, found: Attractor, on_bound: Array, inside: Array) -> tuple[Array, ...]:
    trait = implicit_root(_selection, inside[None], (model, found, on_bound, inside))[0]
    return trait, *scalar_evidence(model, trait, found)


def _selection(trait: Float[Array, "1"], args: tuple[Evolving, Attractor, Array, Array]) -> Float[Array, "1"]:
    model, found, on_bound, inside = args
    return jnp.where(on_bound, trait - inside, gradient(model, trait, trait, differentiable(model, trait, found)))
