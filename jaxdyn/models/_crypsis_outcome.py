"""The outcomes of Holmér's Fig. 3, read off the singular points."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core.codes import KIND_UNDECIDED
from .._core.labels import Label
from .._core.status import Status, first_failure, report
from .._jax.compiling import compiled
from .._jax.tracing import is_plain
from ..evolution import EvolutionaryModel, SingularPoints, singular_points

OUTCOMES = (
    "neutral",
    "intermediate_ess",
    "intermediate_branching",
    "specialist_branching",
    "specialist_ess",
    "specialist_mixed",
    "other",
    "cycles",
    "unresolved",
)


def outcome(model: EvolutionaryModel, *, n: int = 24, cycles: bool | None = None, throw: bool = True) -> Int[Array, ""]:
    """The evolutionary outcome of a crypsis model.

    "neutral": selection leads to traits at which no predator lives. "intermediate": one point attracts. "specialist":
    two do; with unequal habitats one may branch and the other not, which is "specialist_mixed". "cycles" and
    "unresolved" stand for NaN: some residents cycle and were not followed; or the solve failed otherwise, or
    left the kind of a point undecided.

    Args:
        model: One of the three crypsis models.
        n: How many traits the search for singular points scans.
        cycles: Whether to follow residents that cycle. By default only a call outside `jit`, `vmap` and sweeps does, as
            that is slow to compile and no resident cycles in the paper's ranges.
        throw: Whether a failure outside `jit` and `vmap` raises.

    Returns:
        An index into `OUTCOMES`.

    Raises:
        SolverError: If the search for singular points fails, or one of them is degenerate.
    """
    cycles = is_plain(model) if cycles is None else cycles
    options = {"neutral_edges": False, "alternatives": False, "cycles": cycles, "throw": throw}
    index, status = _classify(singular_points(model, n=n, max_points=6, **options))
    report(status, throw)
    return index


@compiled("none")
def _classify(points: SingularPoints) -> tuple[Int[Array, ""], Status]:
    """The outcome, and whether the kinds of the points decide it."""
    kind: Label = points.kind
    # A neutral stretch that is narrower than a step of the scan shows as one point, with no selection of any order.
    flat = (kind == "degenerate") & (points.slope == 0) & (points.curvature == 0)
    undecided = jnp.any((kind == "degenerate") & ~flat)
    ess, branching = jnp.sum((kind == "css") | (kind == "boundary")), jnp.sum(kind == "branching")
    attractors, neutral = ess + branching, jnp.isfinite(points.neutral[0, 0]) | jnp.any(flat)
    cases = {
        "cycles": points.status == "unstable_resident",
        "unresolved": ~points.status.ok | undecided,
        "neutral": neutral & (attractors == 0),
        "other": neutral | (attractors == 0) | (attractors > 2),
        "intermediate_ess": (attractors == 1) & (ess == 1),
        "intermediate_branching": attractors == 1,
        "specialist_ess": ess == 2,
        "specialist_branching": branching == 2,
    }
    indices = [OUTCOMES.index(name) for name in cases]
    index = jnp.select(list(cases.values()), indices, OUTCOMES.index("specialist_mixed")).astype(jnp.int32)
    return index, Status(first_failure((undecided, KIND_UNDECIDED)))
