"""The outcomes of Holmér's Fig. 3, read off the singular points."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core.compiling import compiled
from .._core.labels import Label
from .._core.tracing import is_plain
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
    "unresolved" stand for NaN: some residents cycle and were not followed, or the solve failed otherwise.

    Args:
        model: One of the three crypsis models.
        n: How many traits the search for singular points scans.
        cycles: Whether to follow residents that cycle. By default only a call outside `jit`, `vmap` and sweeps does, as
            that is slow to compile and no resident cycles in the paper's ranges.
        throw: Whether a failure outside `jit` and `vmap` raises.

    Returns:
        An index into `OUTCOMES`.

    Raises:
        SolverError: If the search for singular points fails.
    """
    cycles = is_plain(model) if cycles is None else cycles
    options = {"neutral_edges": False, "alternatives": False, "cycles": cycles, "throw": throw}
    return _classify(singular_points(model, n=n, max_points=6, **options))


@compiled("none")
def _classify(points: SingularPoints) -> Int[Array, ""]:
    kind: Label = points.kind
    ess, branching = jnp.sum((kind == "css") | (kind == "boundary")), jnp.sum(kind == "branching")
    attractors, neutral = ess + branching, jnp.isfinite(points.neutral[0, 0])
    cases = {
        "cycles": points.status == "unstable_resident",
        "unresolved": ~points.status.ok,
        "neutral": neutral & (attractors == 0),
        "other": neutral | jnp.any(kind == "degenerate") | (attractors == 0) | (attractors > 2),
        "intermediate_ess": (attractors == 1) & (ess == 1),
        "intermediate_branching": attractors == 1,
        "specialist_ess": ess == 2,
        "specialist_branching": branching == 2,
    }
    indices = [OUTCOMES.index(name) for name in cases]
    return jnp.select(list(cases.values()), indices, OUTCOMES.index("specialist_mixed")).astype(jnp.int32)
