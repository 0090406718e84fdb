"""Telling whether two sweeps compute the same thing."""

import enum
import functools
import hashlib
import math
import types
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_COSMETIC = frozenset({"name", "inline", "keep_unused", "donated_invars"})


def fingerprint(program: core.ClosedJaxpr) -> str:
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
            return array_digest(value)
        return type(value).__name__

    return of(program)


def array_digest(value: Any) -> str:
    """A digest of an array. The last few bits of floats, in which processors differ, are rounded away."""
    array = plain_array(value)
    if array.dtype == np.float64:
        mantissa, exponent = np.frexp(array)
        with np.errstate(over="ignore"):
            array = np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)
    return _digest(array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).hexdigest())


def plain_array(value: Any) -> np.ndarray:
    """An array, or the bits of a random key, in NumPy."""
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def largest_array(program: core.ClosedJaxpr) -> int:
    """The number of entries in the largest array that a program makes.

    Arrays within `where_needed` count for a sixteenth: it takes only some lanes, in chunks that many lanes must fill.
    """
    largest, seen, waiting = 1, set(), [(program.jaxpr, 1)]
    while waiting:
        jaxpr, divisor = waiting.pop()
        for eqn in jaxpr.eqns:
            largest = max([largest, *(math.prod(getattr(var.aval, "shape", ())) // divisor for var in eqn.outvars)])
            within = 16 if eqn.primitive.name == "where_needed" else divisor
            for inner in core.jaxprs_in_params(eqn.params):
                if (id(inner), within) not in seen:
                    seen.add((id(inner), within))
                    waiting.append((inner, within))
    return largest


def surroundings(value: Any, depth: int = 6) -> Any:
    """The present values of the globals and closed-over variables that a function reads.

    Compiled code has them built in, so it may be used again only while they stay the same.
    """
    if value is None or isinstance(value, int | float | complex | str | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, hashlib.sha256(plain_array(value).tobytes()).digest()
    return id(value), [surroundings(part, depth - 1) for part in (_read_by(value) if depth else ())]


def _read_by(value: Any) -> Iterator[Any]:
    if isinstance(value, types.FunctionType):
        if not (value.__module__ or "").startswith(("jax.", "jaxdyn.", "equinox.", "numpy")):
            yield from (value.__globals__.get(name) for name in _names(value.__code__))
        yield from (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        for cell in value.__closure__ or ():
            try:
                yield cell.cell_contents
            except ValueError:  # not assigned yet
                continue
    elif isinstance(value, functools.partial):
        yield from (value.func, *value.args, *value.keywords.values())
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, list | tuple | dict):
        yield from list(value.values() if isinstance(value, dict) else value)
    elif not isinstance(value, types.ModuleType | type):
        yield from list(getattr(value, "__dict__", {}).values())


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
