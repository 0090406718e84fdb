"""The resident community."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..._core.compiling import compiled
from ..._core.labels import label
from ..._core.status import INVALID_INPUT, OK, Status, define, first_failure, mask, report
from ..._core.text import number, table
from ..._core.tracing import as_floats, frozen, is_concrete, tolerance
from ..._solve.linear import generic_direction
from ...dynamics._periodic import generic_state
from .._calling import given_traits, input_failure, laid_out, naming, tier_of, with_cycles_if_needed
from .._community import Community, as_community, described
from .._model import CoevolutionModel, EvolutionaryModel, Evolving, rows_by_guild
from .._view import as_shown, layout_of, own, run_of
from .attractor import KINDS, Attractor, cold_seed, differentiable, find, system_of

STALE_RESIDENT = define(
    59,
    "stale_resident",
    "The resident was found with other parameters or equations; pass its traits, or its .community to start from.",
)


class Resident(eqx.Module):
    """The attractor of a resident community. On a cycle, `community` is the state at time 0 and `period` is not 0."""

    community: Community
    status: Status
    _attractor: Attractor
    _signature: Float[Array, "3 n"] | None
    _names: tuple[str, ...] = eqx.field(static=True)

    @property
    def kind(self) -> Any:
        """One of "equilibrium", "cycle" and "extinct"; "unknown" if the solve failed."""
        return label(self._attractor.kind, KINDS)

    @property
    def period(self) -> Float[Array, ""]:
        """The period of the cycle, or 0 at an equilibrium."""
        return mask(self._attractor.period, self.status.ok)

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether no perturbation grows. It holds whenever the solve succeeded: an unstable state is never returned."""
        return self.status.ok

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.stable):
            return eqx.tree_pformat(self)
        if not self.status.ok:
            return f"No resident. {self.status}"
        period = f" of period {number(self.period)}, at its start" if self.kind == "cycle" else ""
        rows = zip(self._names, np.asarray(self._attractor.y), strict=True)
        return f"Resident {described(self.community.traits)}: {self.kind}{period}\n{table(('state', 'value'), rows)}"


def resident(
    model: EvolutionaryModel | CoevolutionModel,
    traits: Any,
    start: Any = None,
    *,
    cycles: bool = True,
    throw: bool = True,
) -> Resident:
    """The attractor of the morphs with these traits: the one that no absent species can invade.

    Weighted sums that the equations conserve keep the values that they have in `start`, or else in `model.initial`.
    Derivatives are implicit, in both modes and to any order.

    Args:
        model: A `jd.EvolutionaryModel` or a `jd.CoevolutionModel`.
        traits: One trait value, or a row per morph. A `jd.Community` is also the `start`.
        start: A `jd.Community`, or an earlier result. Of several attractors, it picks the one that the dynamics reach.
        cycles: If false, only equilibria are looked for, which compiles faster under `jit`. Beyond 300 classes that is
            always so, unless the model is forced.
        throw: Whether a failure outside `jit` and `vmap` raises. If not, the densities are NaN.

    Returns:
        The `Resident`. Morphs that die out are no failure: their densities are 0.

    Raises:
        ValueError: If a trait is out of bounds, or the model or `start` has the wrong shapes.
        SolverError: If the dynamics settle on neither an equilibrium nor a cycle.

    Example:
        >>> class Logistic(jd.EvolutionaryModel):
        ...     trait_bounds = (-1.0, 1.0)
        ...     def growth(self, x, env): return 1 - x**2 - env.densities.sum()
        >>> found = jd.resident(Logistic(), 0.5)
        >>> found.kind, round(float(found.community.densities[0]), 6)
        ('equilibrium', 0.75)
    """
    seen = laid_out(model, traits)
    if not isinstance(seen, EvolutionaryModel):
        raise ValueError(f"{type(model).__name__} is a FitnessModel, which has no ecological dynamics.")
    result = solve_resident(seen, traits, start, cycles=cycles)
    report(result.status, throw, naming(seen, joint(seen, result.community.traits)))
    return result


def joint(model: Evolving, traits: Any) -> Float[Array, "morph *trait"]:
    """The rows of all the guilds, as one array."""
    return traits if (layout := layout_of(model)) is None else as_floats(layout.joined(traits), "traits")


def traits_of(model: Evolving, given: Any) -> Float[Array, "morph *trait"]:
    """A row per morph, from traits or from a result that holds them."""
    return joint(model, rows_by_guild(own(model), given_traits(given), "The resident trait"))


def is_state(given: Any) -> bool:
    """Whether what was given as the traits holds densities to start from."""
    return as_community(given) is not None and not hasattr(given, "trait")


def solve_resident(model: Evolving, given: Any, start: Any = None, *, cycles: bool) -> Resident:
    """`resident` for any evolving model, with no report. A `Community` given as the traits is also the start."""
    traits = traits_of(model, given)
    start = given if start is None and is_state(given) else start
    if start is None or not isinstance(model, EvolutionaryModel):
        return with_cycles_if_needed(_solve, model, traits, None, cycles=cycles)
    run = run_of(model)
    cycles = (cycles or model.period is not None) if run is None else run.smooth
    return _solve(model, traits, _start_vector(model, traits, start), cycles)[0]


def _start_vector(model: EvolutionaryModel, traits: Float[Array, "morph *trait"], start: Any) -> Float[Array, " n"]:
    """The densities of a user's `start`, checked and flat."""
    if (given := as_community(start)) is None:
        raise ValueError(f"start must be a jd.Community or a result of jd.resident, not a {type(start).__name__}.")
    rows = traits if (layout := layout_of(model)) is None else layout.split(traits)
    return own(model)._pack(own(model)._as_state(Community(rows, given.densities, given.others)))


@compiled(lambda model, *args: tier_of(model, args[-1], one_cycle=True))
def _solve(model: Evolving, traits: Array, y0: Array | None, cycles: bool) -> tuple[Resident, Bool[Array, ""]]:
    seed = cold_seed(model, traits, cycles=cycles)
    seed = seed if y0 is None else dataclasses.replace(seed, y=y0, anchor=y0)
    found = differentiable(model, traits, find(model, traits, seed, follow=y0 is not None), y0)
    bad = input_failure(model, traits)
    code = first_failure((bad != OK, bad), (~jnp.all(seed.y >= 0), INVALID_INPUT), (True, found.code))
    incomplete = found.needs_dynamics & (bad == OK)
    found = dataclasses.replace(found, y=mask(found.y, code == OK), cycling=found.cycling & (code == OK), code=code)
    found = found if y0 is None else dataclasses.replace(found, anchor=y0)  # with its derivatives, for `reused`
    if not isinstance(model, EvolutionaryModel):
        return Resident(Community(traits, jnp.ones(len(traits))), Status(code), found, None, ()), incomplete
    system = system_of(model, traits)
    community, signed = as_shown(model, system.state(found.y)), signature(model, traits, found)
    return Resident(community, Status(code), found, signed, model._names(system.like)), incomplete


def signature(
    model: EvolutionaryModel, traits: Float[Array, "morph *trait"], on: Attractor
) -> Float[Array, "3 n"] | None:
    """Numbers that change if the attractor may: relative rates near it, the totals' source, and a checksum.

    Rates at one state say too little about a whole cycle, so for a cycle the checksum is of all the parameters.
    """
    if on.fluctuating:  # such residents are never given to the user
        return None
    model, traits, on = frozen((model, traits, on))
    system, y = system_of(model, traits), generic_state(on.y)
    parameters = ravel_pytree(eqx.filter(own(model), eqx.is_inexact_array))[0].astype(float)
    checksum = jnp.sum(jnp.cbrt(parameters) * (2 + generic_direction(len(parameters))), where=jnp.isfinite(parameters))
    anchor = jnp.where(jnp.any(on.anchor != 0), on.anchor, system.start) * on.holds_totals
    numbers = jnp.stack([system(0.0, y) / y, anchor, jnp.full(y.shape, on.cycling * checksum)])
    return jnp.where(jnp.isfinite(numbers), numbers, 0.0)


@compiled("none")
def reused(model: Evolving, given: Resident, traced: bool) -> Resident:
    """An earlier result as the residents of `model`. It fails if it was found under other equations or parameters.

    If anything is `traced`, its densities get their derivatives anew, so that they respond to this model's parameters.
    """
    if not isinstance(model, EvolutionaryModel):
        return given
    traits, on = joint(model, given.community.traits), given._attractor
    then, now = given._signature, signature(model, traits, on)
    assert then is not None and now is not None
    scale = jnp.max(jnp.abs(then), axis=1, keepdims=True, initial=0.0)
    stale = jnp.any(jnp.abs(now - then) > tolerance(1e-11) * scale)
    on = dataclasses.replace(on, code=first_failure((on.code != OK, on.code), (stale, STALE_RESIDENT)))
    on = differentiable(model, traits, on, on.anchor) if traced else on
    return Resident(given.community, Status(on.code), on, then, given._names)
