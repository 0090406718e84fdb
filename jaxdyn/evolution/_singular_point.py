"""One singular point, of a scalar or vector trait, for one morph or a coalition."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..numerics._implicit import implicit_root
from ..numerics._quick_jit import quick_jit
from ..numerics._status import OK, Status, mask, report
from ..numerics._tracing import frozen
from ._attractor import Attractor, differentiable
from ._calling import check_model, naming, with_cycles_if_needed
from ._growth_rate import abundance, fitness, gradient
from ._invader import best_invader
from ._model import Evolving, trait_range
from ._morphs import (
    Box,
    Evidence,
    as_covariance,
    as_traits,
    community_on,
    evidence,
    first_seed,
    refusal,
    starting_morphs,
)
from ._point import NONE, SingularPoint
from ._point_search import Place, held_at, search
from ._verdict import canonical_jacobian, judge


def singular_point(
    model: Evolving, guess: Any, *, start: Any = None, covariance: Any = 1.0, cycles: bool = True, throw: bool = True
) -> SingularPoint:
    """The singular point near `guess`: one trait value, or a row per morph for a coalition (200 numbers at most).

    Points that repel are found too, and so are traits that selection holds at a bound. The mutational `covariance`
    (a number, a variance per axis, or a matrix) decides convergence stability and the direction of branching. Where
    the residents have several attractors, `start` picks one, as in `jd.resident`, and the search stays on it.

    Derivatives in the parameters are implicit, in both modes. They are NaN where the point is not isolated.
    """
    check_model(model)
    x, chosen, single = starting_morphs(model, guess, start, cycles)
    result = with_cycles_if_needed(_solve, model, x, chosen, as_covariance(model, covariance), single, cycles=cycles)
    report(result.status, throw, naming(as_traits(model, x)).replace("At", "From", 1))
    return result


@partial(quick_jit, optimise=True)
def _solve(
    model: Evolving, guess: Array, chosen: Attractor | None, covariance: Array, single: bool, cycles: bool
) -> tuple[SingularPoint, Bool[Array, ""]]:
    box, seed = Box.of(model, guess), first_seed(model, guess, chosen, cycles)
    bad = refusal(model, guess, covariance, jnp.ones(len(guess), bool), chosen)
    place, code, incomplete = search(model, guess, seed, box, bad)
    return describe(model, place, box, covariance, code, single), incomplete


class _Measures(NamedTuple):
    """What varies smoothly with the parameters."""

    x: Float[Array, "morph axis"]
    y: Float[Array, " n"]
    period: Float[Array, ""]
    seen: Evidence
    abundance: Float[Array, " morph"]
    invader_fitness: Float[Array, ""]


def describe(
    model: Evolving, place: Place, box: Box, covariance: Array, code: Int[Array, ""], single: bool
) -> SingularPoint:
    """The result for a place where selection vanishes or holds the traits."""
    x, found, seen = place
    ok, held = code == OK, held_at(place, frozen(box))
    numbers = abundance(frozen(model), as_traits(model, x), found)
    kind, tests, isolated = judge(seen, box, held, numbers, covariance, found.cycling)
    invader, height, invaded = best_invader(model, x, found, box)
    known = _Measures(frozen(box).reported(x), found.y, found.period, seen, numbers, height)
    now = mask(_with_derivatives((model, box), (place, held, invader, isolated & ok), known), ok)

    axis = trait_range(model)[0].shape
    shape = axis if single else (len(x), *axis)
    found = dataclasses.replace(found, y=now.y, period=now.period, cycling=found.cycling & ok, code=code)
    tests = tests._replace(
        held=held.reshape(shape),
        direction=tests.direction.reshape(shape),
        jacobian=canonical_jacobian(now.seen.slope, now.abundance, covariance, held),
    )
    return SingularPoint(
        trait=now.x.reshape(shape),
        gradient=now.seen.gradient.reshape(shape),
        curvature=now.seen.curvature.reshape(shape + axis),
        slope=now.seen.slope.reshape(shape + shape),
        invadable=(invaded | jnp.any(tests.direction != 0)) & ok,
        invader=mask(invader.reshape(axis), ok),
        invader_fitness=now.invader_fitness,
        status=Status(code),
        _kind=jnp.where(ok, kind, NONE),
        _attractor=found,
        _community=community_on(model, as_traits(model, now.x), found),
        _tests=jax.tree.map(lambda leaf: leaf & ok if leaf.dtype == bool else mask(leaf, ok), tests),
    )


@eqx.filter_custom_jvp
def _with_derivatives(varying: tuple[Evolving, Box], fixed: Any, known: _Measures) -> _Measures:
    """The search has already measured all this, so only a derivative compiles it again."""
    return known


@_with_derivatives.def_jvp
def _measures_jvp(primals: Any, tangents: Any) -> tuple[_Measures, _Measures]:
    varying, fixed, known = primals
    _, change = eqx.filter_jvp(lambda given: _measure(*given, *fixed), (varying,), (tangents[0],))
    change = jax.tree.map(lambda value, its: jnp.zeros_like(value) if its is None else its, known, change)
    return _with_derivatives(varying, fixed, known), change


def _measure(model: Evolving, box: Box, place: Place, held: Array, invader: Array, smooth: Array) -> _Measures:
    bound = jnp.where(held, box.inside(place.x), place.x)
    x = implicit_root(_selection, place.x.ravel(), (model, place.found, held, bound)).reshape(held.shape)
    traits = as_traits(model, x)
    on = differentiable(model, traits, place.found)
    # At a peak the invader's own movement does not change its fitness, and a resident's fitness is always 0.
    height = fitness(model, as_traits(model, box.inside(invader)[None]), traits, on)[0]
    height = jnp.where(jnp.all(invader == place.x[0]), 0.0, height)
    measures = _Measures(x, on.y, on.period, evidence(model, x, place.found), abundance(model, traits, on), height)
    return mask(measures, smooth)


def _selection(flat: Float[Array, " n"], args: tuple[Evolving, Attractor, Array, Array]) -> Float[Array, " n"]:
    model, found, held, bound = args
    x = flat.reshape(held.shape)
    traits = as_traits(model, x)
    g = gradient(model, traits, traits, differentiable(model, traits, found)).reshape(held.shape)
    return jnp.where(held, x - bound, g).ravel()
