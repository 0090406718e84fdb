"""Trait trajectories under the canonical equation of adaptive dynamics."""

import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..dynamics._simulate import _checked_times
from ..numerics._options import whole_number
from ..numerics._status import report
from ..numerics._tracing import as_floats, tolerance
from ._branching import grow_tree
from ._calling import check_model, naming, with_cycles_if_needed
from ._canonical import Policy, Start
from ._history import Evolution
from ._model import Evolving
from ._morphs import as_covariance, as_traits, starting_morphs
from ._segment import segment


def evolve(
    model: Evolving,
    traits: Any,
    ts: Float[ArrayLike, " time"],
    covariance: Any = 1.0,
    branching: bool = False,
    *,
    start: Any = None,
    until: Callable[[Array], Any] | None = None,
    max_morphs: int = 8,
    split: float = 0.005,
    invasions: bool = False,
    tol: float | None = None,
    max_steps: int = 10_000,
    cycles: bool = True,
    throw: bool = True,
) -> Evolution:
    """Follow dx/dt = ½ n C ∇s from `traits` at `ts[0]`: one trait value, or a row per morph (200 numbers at most).

    n is a morph's total density, or its mean over a cycle, and 1 for a `FitnessModel`. C is the `covariance`: a
    number, a variance per axis, or a matrix. Traits stay within their bounds, and a morph that dwindles is removed.
    The residents stay on the attractor that they begin on, which `start` picks as in `jd.resident`. If it ends, the
    run stops with the event "resident_lost". It also stops where `until(traits)` first turns positive.

    With `branching=True`, a morph that comes to rest under disruptive selection is replaced by two, `split` of the
    range to either side, while fewer than `max_morphs` live. Where nothing branches, a distant mutant that could
    invade is reported, and with `invasions=True` it joins. Such a run cannot be traced. Any other works under `jit`
    and `vmap`, and has derivatives in the parameters, `traits`, `ts` and `covariance`.

    `tol` (1e-8) is the error allowed per step, as a share of the range. The method is implicit, so stiffness is safe.
    """
    check_model(model)
    tol = tolerance(1e-8) if tol is None else tol
    for name, value, least, most in (("tol", tol, tolerance(1e-13), 1e-2), ("split", split, 1e-3, 0.1)):
        if not (isinstance(value, numbers.Real) and least <= float(value) <= most):
            raise ValueError(f"{name} must be a plain number from {least:.1g} to {most:g}, not {value!r}.")
    max_morphs, max_steps = (
        whole_number(max_morphs, "max_morphs", 1, 64),
        whole_number(max_steps, "max_steps", 1, 2**30),
    )
    if not (until is None or callable(until)):
        raise ValueError(f"until must be a function of the traits, not {until!r}; the run ends at the last of ts.")
    if invasions and not branching:
        raise ValueError("invasions=True adds morphs, so it needs branching=True.")
    times, covariance = _checked_times(ts, discrete=False), as_covariance(model, covariance)
    x, chosen, single = starting_morphs(model, traits, start, cycles)

    first = Start(x, jnp.ones(len(x), bool), chosen, jnp.zeros(()), jnp.array(True))
    policy = Policy(as_floats(tol, "tol"), None, until, max_steps, single and not branching)
    if branching:
        options = max_morphs, float(split), bool(invasions), bool(cycles)
        result = grow_tree(model, first, times, covariance, policy, *options)
    else:
        result, _ = with_cycles_if_needed(segment, model, first, times, covariance, policy, cycles=cycles)
    report(result.status, throw, naming(as_traits(model, x)).replace("At", "From", 1))
    return result
