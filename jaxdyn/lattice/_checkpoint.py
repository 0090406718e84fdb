"""A run's state between generations: how it begins, advances by one generation and fails."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int32, PRNGKeyArray, PyTree

from .._core.codes import INVALID_INPUT, INVALID_PARAMETERS, INVALID_STATE, NON_FINITE, OK, TOO_LONG
from .._core.options import single_key
from .._core.status import Status, first_failure, mask, report
from .._jax.compiling import compiled
from .._jax.failures import with_first_failure
from .._jax.tracing import is_concrete
from .._jax.users_code import users_code
from ..dynamics._parameters import admissible
from ._model import Model

_LAST_GENERATION = 2**31 - 1


class Checkpoint(eqx.Module):
    """The `state` at the end of `generation`. Pass it as `start` to go on. The state's fields are its own too."""

    state: PyTree
    generation: Int32[Array, ""]
    status: Status
    _failed_at: Int32[Array, ""]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "state":
            raise AttributeError(name)
        if isinstance(self.state, dict) and name in self.state:
            return self.state[name]
        return getattr(self.state, name)

    def __getitem__(self, index: Any) -> Any:
        return self.state[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.state, dtype=dtype, copy=copy)


def checked(model: Model, start: Any, key: Any) -> tuple[PyTree, PRNGKeyArray]:
    """`start` as arrays and `key` as a typed key, once the three arguments look right."""
    if not isinstance(model, Model):
        given = f"the class {model.__name__}; call it" if isinstance(model, type) else f"a {type(model).__name__}"
        raise ValueError(f"Expected an instance of jd.lattice.Model, not {given}.")
    key = single_key(key)
    start = getattr(start, "final", start)
    if isinstance(start, Checkpoint):
        if np.ndim(start.status.code):
            raise ValueError("start holds a batch of runs; use jax.vmap to go on with them.")
        return start, key
    try:
        start = jax.tree.map(_as_array, start, is_leaf=lambda node: type(node) is list)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("start must be a regular array of numbers, a pytree of them, or a run's .final.") from None
    if eqx.is_array(start) and (start.ndim < 2 or start.size == 0):
        raise ValueError(f"start must have rows and columns, not shape {start.shape}; one habitat is [[count]].")
    return start, key


def begin(model: Model, start: PyTree, generations: int, key: PRNGKeyArray) -> Checkpoint:
    """The checkpoint that a run sets out from, once `widened`. A start that is known to be bad raises `ValueError`."""
    checkpoint, rules = _begin(model, start, jnp.int32(generations), key)
    going_on_from_failure = isinstance(start, Checkpoint) and is_concrete(start.status) and not start.status.ok
    for rule, holds in rules.items():
        if is_concrete(holds) and not holds and not going_on_from_failure:
            raise ValueError(f"{type(model).__name__}: in start, {rule}.")
    return checkpoint


@compiled("none")
def _begin(model: Model, start: PyTree, generations: Array, key: PRNGKeyArray) -> tuple[Checkpoint, dict[str, Array]]:
    inner = None
    if not isinstance(start, Checkpoint):
        state, inner = with_first_failure(lambda: model.initial(start, jax.random.fold_in(key, 0)))
        start = Checkpoint(jax.tree.map(jnp.asarray, state), jnp.int32(0), Status(jnp.int32(0)), jnp.int32(0))
    # A weak type would differ from that of the state after a step, and so cost a second program.
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), start.state)
    rules = {rule: jnp.all(holds) for rule, holds in model.state_requirements(state).items()}
    rules["every number must be finite"] = _is_finite(state)
    code = first_failure(
        (~start.status.ok, start.status.code),
        (~admissible(model), INVALID_PARAMETERS),
        *((~holds, INVALID_INPUT) for holds in rules.values()),
        *_failure_of(inner),
        (start.generation > _LAST_GENERATION - generations, TOO_LONG),
    )
    failed_at = jnp.where(start.status.ok, start.generation, start._failed_at)
    return Checkpoint(state, start.generation, Status(code), failed_at), rules


def widened(model: Model, now: Checkpoint, key: PRNGKeyArray) -> Checkpoint:
    """`now` in types that also hold what `step` returns, so that 0/1 integers will do to start a model of floats."""
    state = now.state
    while True:  # types only widen, so this ends
        with users_code(type(model).__name__):
            after = jax.eval_shape(lambda state: model.step(jnp.int32(1), state, key), state)
        got, wanted = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (after, state))
        if jax.tree.structure(after) != jax.tree.structure(state) or got != wanted:
            raise ValueError(f"{type(model).__name__}.step returned shape {got} for a state of shape {wanted}.")
        types = types_in(state)
        state = jax.tree.map(lambda old, new: old.astype(jnp.promote_types(old.dtype, new.dtype)), state, after)
        if types == types_in(state):
            return dataclasses.replace(now, state=state)


def types_in(tree: PyTree) -> list[Any]:
    """The type of each array."""
    return [leaf.dtype for leaf in jax.tree.leaves(tree)]


def advance(model: Model, now: Checkpoint, key: PRNGKeyArray) -> Checkpoint:
    """One generation. Its key depends on its number alone, so a run that is continued equals one that never paused."""
    generation = now.generation + 1
    key = jax.random.fold_in(key, generation)
    with users_code(type(model).__name__):
        state, inner = with_first_failure(lambda: model.step(generation, now.state, key))
    state = jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), state, now.state)
    code = first_failure(
        (~now.status.ok, now.status.code),
        *_failure_of(inner),
        (~_is_finite(state), NON_FINITE),
        *((~jnp.all(holds), INVALID_STATE) for holds in model.state_requirements(state).values()),
    )
    return Checkpoint(state, generation, Status(code), jnp.where(now.status.ok, generation, now._failed_at))


def voided(tree: PyTree, ok: Bool[Array, ""]) -> PyTree:
    """Unless `ok`: NaN for floats, and -1 for signed integers, which have no NaN."""

    def void(leaf: Array) -> Array:
        return jnp.where(ok, leaf, -1) if jnp.issubdtype(leaf.dtype, jnp.signedinteger) else leaf

    return jax.tree.map(void, mask(tree, ok))


def finished(checkpoint: Checkpoint) -> Checkpoint:
    """The checkpoint to hand out: that of a failed run holds no plausible state."""
    state = voided(checkpoint.state, checkpoint.status.ok)
    return Checkpoint(state, checkpoint.generation, checkpoint.status, checkpoint._failed_at)


def report_failure(checkpoint: Checkpoint, throw: bool) -> None:
    """End a verb, naming the generation in which its run failed."""
    known = is_concrete(checkpoint._failed_at)
    report(checkpoint.status, throw, f"Generation {checkpoint._failed_at}" if known else "")


def habitats(state: PyTree) -> int:
    """The size of the state's largest array, as a measure of a generation's work."""
    return max(1, *(leaf.size for leaf in jax.tree.leaves(state)))


def _as_array(value: Any) -> Array:
    if not is_concrete(value) or isinstance(value, Array):
        return jnp.asarray(value)
    known = np.asarray(value)
    array = jnp.asarray(known)
    if known.dtype.kind in "iu" and np.any(known.astype(array.dtype) != known):
        raise OverflowError  # with 64-bit types off, JAX would wrap it
    return array


def _is_finite(state: PyTree) -> Bool[Array, ""]:
    floats = (leaf for leaf in jax.tree.leaves(state) if eqx.is_inexact_array(leaf))
    return jnp.all(jnp.array([jnp.all(jnp.isfinite(leaf)) for leaf in floats], dtype=bool))


def _failure_of(code: Array | None) -> list[tuple[Array, Array]]:
    """For `first_failure`: the code of the samplers and solves in a user's method, if it called any."""
    return [] if code is None else [(code != OK, code)]
