"""What `jaxdyn sweep` computes in each cell."""

import functools
import inspect
import itertools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from ..._core.labels import Label
from ..._core.text import suggest
from ...dynamics import Model
from ...dynamics._equilibria.invaded import equilibrium_with_its_species
from ...evolution import CoevolutionModel, EvolutionaryModel, FitnessModel, singular_point, singular_points

_ATTRACTING = ("css", "branching", "boundary")
_COMBINATIONS = [kinds for n in (1, 2, 3) for kinds in itertools.combinations(_ATTRACTING, n)]
_OUTCOMES = (*map(" + ".join, _COMBINATIONS), "neutral", "no attractor")


def function_for(model: Any, name: str, function: str | None, start: Any) -> Callable[..., Any]:
    """The function that was named, or else the most informative one that the model allows."""
    modules = [sys.modules[cls.__module__] for cls in type(model).__mro__ if cls.__module__ in sys.modules]
    if (file := sys.modules.get(f"_jaxdyn_user_{Path(name.rsplit(':', 1)[0]).stem}")) is not None:
        modules.insert(0, file)
    if function is not None:
        if start is not None:
            raise ValueError("--start has no use with --function.")
        if not callable(found := getattr(modules[0], function, None)):
            known = [key for key, value in vars(modules[0]).items() if inspect.isfunction(value) and key[0] != "_"]
            raise ValueError(f"The file of {name} has no function {function!r}. {suggest(function, known)}")
        return found
    evolves = isinstance(model, EvolutionaryModel | CoevolutionModel | FitnessModel)
    if start is not None and (evolves or isinstance(model, Model)):
        return functools.partial(_one_point if evolves else _equilibrium, start)
    for module in modules:
        if callable(getattr(module, "outcome", None)) and hasattr(module, "OUTCOMES"):
            return functools.partial(_own_outcome, module.outcome, tuple(map(str, module.OUTCOMES)))
    if isinstance(model, EvolutionaryModel | FitnessModel) and (
        model.trait_bounds is None or jnp.ndim(jnp.asarray(model.trait_bounds[0])) == 0
    ):
        return _all_points
    guess = "a guess at the traits" if evolves else "a guess at the equilibrium" if isinstance(model, Model) else None
    cure = f"--start with {guess}, or " if guess else ""
    raise ValueError(f"Say what to compute for {type(model).__name__}: give {cure}--function.")


def _own_outcome(outcome: Callable[[Any], Any], names: tuple[str, ...], model: Any) -> dict[str, Any]:
    index = jnp.asarray(outcome(model))
    return {"outcome": Label(jnp.where((index >= 0) & (index < len(names)), index, len(names)).astype(int), names)}


def _all_points(model: Any) -> dict[str, Any]:
    points: Any = singular_points(model, neutral_edges=False)
    found = jnp.arange(len(points.trait)) < points.count
    present = {kind: jnp.any(found & (points.kind == kind)) for kind in _ATTRACTING}
    matches = [jnp.all(jnp.array([present[kind] == (kind in kinds) for kind in present])) for kinds in _COMBINATIONS]
    kind = Label(jnp.where(found, points.kind.index, len(points.kind.names)), points.kind.names)
    return {
        "outcome": Label(jnp.argmax(jnp.array([*matches, jnp.isfinite(points.neutral[0, 0]), True])), _OUTCOMES),
        "points": points.count,
        "trait": ("point", points.trait),
        "kind": ("point", kind),
    }


def _one_point(guess: Any, model: Any) -> dict[str, Any]:
    point = singular_point(model, guess)
    return {"kind": point.kind, "trait": point.trait}


def _equilibrium(guess: Any, model: Model) -> dict[str, Any]:
    found = equilibrium_with_its_species(model, guess)
    values, names = model._pack(found.state), model._names(found.state)
    states = dict(zip(names, values, strict=True)) if model.state_names else {"state": values}
    return {"stability": Label(jnp.where(found.stable, 0, 1), ("stable", "unstable"))} | states
