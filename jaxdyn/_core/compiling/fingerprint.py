"""Telling whether two traced programs compute the same thing."""

import contextlib
import enum
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_COSMETIC = frozenset({"name", "inline", "keep_unused", "donated_invars"})


def fingerprint(program: core.ClosedJaxpr, *, exact: bool = False) -> str:
    """A digest of the operations and constants that lead to a program's outputs.

    Names, comments, the order of statements, printing and unused values do not enter. Stores keep the digest, so
    the way it is made is part of their format.
    """
    known: dict[int, str] = {}

    def of_jaxpr(jaxpr: core.Jaxpr, constants: Any = None) -> str:
        constants = range(len(jaxpr.constvars)) if constants is None else constants
        made = {var: _digest("input", i, var.aval.str_short(True)) for i, var in enumerate(jaxpr.invars)}
        made |= {var: _digest("constant", of(value)) for var, value in zip(jaxpr.constvars, constants, strict=True)}

        def read(var: Any) -> str:
            return of(np.asarray(var.val)) if isinstance(var, core.Literal) else made[var]

        for eqn in jaxpr.eqns:
            settings = [(name, of(value)) for name, value in sorted(eqn.params.items()) if name not in _COSMETIC]
            step = _digest(eqn.primitive.name, settings, [read(var) for var in eqn.invars])
            made |= {var: f"{step}.{i}" for i, var in enumerate(eqn.outvars)}
        return _digest([read(var) for var in jaxpr.outvars])

    def of(value: Any) -> Any:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            if id(value) not in known:
                closed = isinstance(value, core.ClosedJaxpr)
                known[id(value)] = of_jaxpr(value.jaxpr, value.consts) if closed else of_jaxpr(value)
            return known[id(value)]
        if isinstance(value, tuple | list):
            return [of(item) for item in value]
        if value is None or isinstance(value, int | float | str | np.dtype | np.generic | enum.Enum):
            return str(value)
        if hasattr(value, "__array__") and not isinstance(value, type):
            return array_digest(value, exact=exact)
        return type(value).__name__

    return of(program)


def array_digest(value: Any, *, exact: bool = False) -> str:
    """A digest of an array. Unless `exact`, the last bits of floats, in which processors differ, are rounded away."""
    array = plain_array(value)
    if array.dtype == np.float64 and not exact:
        mantissa, exponent = np.frexp(array)
        with np.errstate(over="ignore"):
            array = np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)
    return _digest(array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).hexdigest())


def plain_array(value: Any) -> np.ndarray:
    """An array, or the bits of a random key, in NumPy."""
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval() if is_key else contextlib.nullcontext():
        return np.asarray(jax.random.key_data(value) if is_key else value)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
