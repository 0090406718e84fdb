"""The resident community."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics._labels import label
from ..numerics._status import INVALID_INPUT, OK, Status, first_failure, mask, report
from ..numerics._text import number, table
from ..numerics._tracing import is_concrete
from ._attractor import KINDS, Attractor, cold_seed, differentiable, find, starting_at, system_of
from ._calling import check_model, core_jit, input_failure, naming, with_cycles_if_needed
from ._model import Community, EvolutionaryModel, Evolving, trait_rows


class Resident(eqx.Module):
    """The attractor of a resident community. On a cycle, `community` is the state at time 0 and `period` is not 0."""

    community: Community
    status: Status
    _attractor: Attractor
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
        return f"Resident {number(self.community.traits)}: {self.kind}{period}\n{table(('state', 'value'), rows)}"


def resident(
    model: EvolutionaryModel, traits: Any, start: Any = None, *, cycles: bool = True, throw: bool = True
) -> Resident:
    """The attractor of the morphs with these traits: the one that no absent species can invade.

    Where there are several attractors, `start` (a `Community`, or an earlier result) picks the one that the dynamics
    reach from it. With `cycles=False` only equilibria are looked for, which compiles faster under `jit`.
    """
    check_model(model)
    if not isinstance(model, EvolutionaryModel):
        raise ValueError(f"{type(model).__name__} is a FitnessModel, which has no ecological dynamics.")
    result = solve_resident(model, traits, start, cycles=cycles)
    report(result.status, throw, naming(result.community.traits))
    return result


def traits_of(model: Evolving, given: Any) -> Float[Array, "morph *trait"]:
    """A row per morph, from traits or from a result that holds them."""
    given = getattr(given, "community", given)
    given = given.traits if isinstance(given, Community) else getattr(given, "trait", given)
    return trait_rows(model, given, "The resident trait")


def solve_resident(model: Evolving, given: Any, start: Any = None, *, cycles: bool) -> Resident:
    """`resident` for any evolving model, with no report. A `Community` given as the traits is also the start."""
    traits = traits_of(model, given)
    if start is None and isinstance(given, Community | Resident):
        start = given
    if start is None or not isinstance(model, EvolutionaryModel):
        return with_cycles_if_needed(_solve, model, traits, None, cycles=cycles)
    return _solve(model, traits, start_vector(model, traits, start), cycles or model.period is not None)[0]


def start_vector(model: EvolutionaryModel, traits: Float[Array, "morph *trait"], start: Any) -> Float[Array, " n"]:
    """The densities of a user's `start`, checked and flat."""
    start = getattr(start, "community", start)
    if not isinstance(start, Community):
        raise ValueError(f"start must be a jd.Community or a result of jd.resident, not a {type(start).__name__}.")
    return model._pack(model._as_state(Community(traits, start.densities, start.others)))


@core_jit
def _solve(model: Evolving, traits: Array, y0: Array | None, cycles: bool) -> tuple[Resident, Bool[Array, ""]]:
    seed = cold_seed(model, traits, cycles=cycles) if y0 is None else starting_at(y0, cycles=cycles)
    found = differentiable(model, traits, find(model, traits, seed, follow=y0 is not None), y0)
    bad = input_failure(model, traits)
    code = first_failure((bad != OK, bad), (~jnp.all(seed.y >= 0), INVALID_INPUT), (True, found.code))
    incomplete = found.needs_dynamics & (bad == OK)
    found = dataclasses.replace(found, y=mask(found.y, code == OK), cycling=found.cycling & (code == OK), code=code)
    if not isinstance(model, EvolutionaryModel):
        return Resident(Community(traits, jnp.ones(len(traits))), Status(code), found, ()), incomplete
    system = system_of(model, traits)
    return Resident(system.state(found.y), Status(code), found, model._names(system.like)), incomplete
