"""The resident community."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.codes import INVALID_INPUT, OK, STALE_RESIDENT
from ..._core.labels import label
from ..._core.status import Status, first_failure, mask, report
from ..._core.text import number, table
from ..._jax.compiling import compiled
from ..._jax.tracing import is_concrete, tolerance
from .._calling import (
    Cycles,
    ecology_of,
    input_failure,
    is_state,
    naming,
    tier_of,
    traits_of,
    with_cycles_if_needed,
    with_stiffness_if_needed,
)
from .._community import Community, as_community, described
from .._ecology import Ecology
from .._model import CoevolutionModel, EvolutionaryModel
from .attractors import KINDS, Attractor, cold_seed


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
    cycles: Cycles = True,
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
            always so, unless the model is forced. Stiff dynamics are noticed and integrated implicitly; under `jit`
            and in a sweep, ask for that with "stiff".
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
    ecology = ecology_of(model, traits)
    if not ecology.has_densities:
        raise ValueError(f"{type(model).__name__} is a FitnessModel, which has no ecological dynamics.")
    result = solve_resident(ecology, traits, start, cycles=cycles)
    report(result.status, throw, naming(ecology, ecology.joined(result.community.traits)))
    return result


def solve_resident(ecology: Ecology, given: Any, start: Any = None, *, cycles: Cycles) -> Resident:
    """`resident` for any evolving model, with no report. A `Community` given as the traits is also the start."""
    traits = traits_of(ecology, given)
    start = given if start is None and is_state(given) else start
    if start is None or not ecology.has_densities:
        return with_cycles_if_needed(_solve, ecology, traits, None, cycles=cycles)
    run = ecology.run
    cycles = (cycles or ecology.period is not None) if run is None else run.smooth
    return with_stiffness_if_needed(_solve, ecology, traits, _start_vector(ecology, traits, start), cycles=cycles)


def _start_vector(ecology: Ecology, traits: Float[Array, "morph *trait"], start: Any) -> Float[Array, " n"]:
    """The densities of a user's `start`, checked and flat."""
    if (given := as_community(start)) is None:
        raise ValueError(f"start must be a jd.Community or a result of jd.resident, not a {type(start).__name__}.")
    community = Community(ecology.layout.split(traits), given.densities, given.others)
    return ecology.flat_state(ecology.model._as_state(community))


@compiled(lambda ecology, *args: tier_of(ecology, args[-1], one_cycle=True))
def _solve(ecology: Ecology, traits: Array, y0: Array | None, cycles: Cycles) -> tuple[Resident, Bool[Array, ""]]:
    """The residents reached from `y0`, or by default if that is None; and whether a slower search could change them."""
    seed = cold_seed(ecology, traits, cycles=cycles)
    seed = seed if y0 is None else seed.replace(y=y0, anchor=y0)
    found = seed.find(ecology, traits, follow=y0 is not None).differentiable(ecology, traits, y0)
    bad = input_failure(ecology, traits)
    code = first_failure((bad != OK, bad), (~jnp.all(seed.y >= 0), INVALID_INPUT), (True, found.code))
    incomplete = found.needs_retry & (bad == OK)
    found = found.replace(y=mask(found.y, code == OK)).with_status(code)
    found = found if y0 is None else found.replace(anchor=y0)  # with its derivatives, for `reused`
    community = ecology.to_model(ecology.community(traits, found.y))
    signature = found.signature(ecology, traits)
    return Resident(community, Status(code), found, signature, ecology.state_names(traits)), incomplete


@compiled("none")
def reused(ecology: Ecology, given: Resident, traced: bool) -> Resident:
    """An earlier result as the residents of `model`. It fails if it was found under other equations or parameters.

    If anything is `traced`, its densities get their derivatives anew, so that they respond to this model's parameters.
    """
    traits, on = ecology.joined(given.community.traits), given._attractor
    then, now = given._signature, on.signature(ecology, traits)
    assert then is not None and now is not None
    scale = jnp.max(jnp.abs(then), axis=1, keepdims=True, initial=0.0)
    stale = jnp.any(jnp.abs(now - then) > tolerance(1e-11) * scale)
    on = on.replace(code=first_failure((on.code != OK, on.code), (stale, STALE_RESIDENT)))
    on = on.differentiable(ecology, traits, on.anchor) if traced else on
    return Resident(given.community, Status(on.code), on, then, given._names)
