"""Parameters: how they are declared, converted, checked and replaced."""

import contextlib
import dataclasses
import inspect
import numbers
import operator
import re
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._core.pickling import HoldsFunctions
from .._core.text import number, suggest
from .._jax.compiling.recording import UsersModule
from .._jax.tracing import as_floats, is_concrete
from ._forcing import Forcing
from ._nested import children, is_network, is_within, parts

_LIMITS = {"above": operator.gt, "at_least": operator.ge, "below": operator.lt, "at_most": operator.le}


def parameter(
    default: Any = dataclasses.MISSING,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    length: int | None = None,
) -> Any:
    """Declare a parameter with its range, as in `m: float = jd.parameter(0.1, above=0)`.

    A value outside the range raises `ValueError`, or gives NaN with the status "invalid_parameters" if it is traced.
    The value must be finite.

    Args:
        default: The value unless another is given. If it is a single number, every value must be.
        above: A bound that the value must exceed.
        at_least: A lower bound that it may equal.
        below: A bound that it must stay under.
        at_most: An upper bound that it may equal.
        length: Allows that many numbers as well as a single one.

    Returns:
        The field.
    """
    limits = {"above": above, "at_least": at_least, "below": below, "at_most": at_most}
    metadata: dict[str, Any] = {"limits": {word: limit for word, limit in limits.items() if limit is not None}}
    if length is not None:
        metadata["shapes"] = ((), (length,))
    elif isinstance(default, numbers.Real):
        metadata["shapes"] = ((),)
    if isinstance(default, list | np.ndarray | jax.Array):
        return eqx.field(default_factory=lambda: default, metadata=metadata)
    return eqx.field(default=default, metadata=metadata)


class Parametrised(HoldsFunctions, UsersModule):
    """The base of every model. Numbers become float arrays, so that a new value never recompiles.

    Left as they are: static fields, a Python int in a field annotated `int` (a count, which may set a shape),
    bools, strings, None, functions and other modules.
    """

    if not TYPE_CHECKING:

        def __init_subclass__(cls, **kwargs: Any) -> None:
            super().__init_subclass__(**kwargs)
            for name, annotation in inspect.get_annotations(cls).items():
                default = cls.__dict__.get(name)
                if isinstance(default, list | np.ndarray | jax.Array):  # dataclasses refuse these as defaults
                    setattr(cls, name, eqx.field(default_factory=lambda default=default: default))
                elif isinstance(default, str | bool) and annotation in (str, bool, "str", "bool"):
                    setattr(cls, name, eqx.field(default=default, static=True))
            if "__check_init__" in vars(cls):
                cls.__check_init__ = _on_plain_values(cls.__check_init__)

        def __new__(cls, *args: Any, **kwargs: Any) -> Self:
            accepted = inspect.signature(cls).parameters
            if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
                check_names(cls, kwargs, accepted)
            return super().__new__(cls, *args, **kwargs)

        def __setattr__(self, name: str, value: Any) -> None:
            field = type(self).__dataclass_fields__.get(name)
            super().__setattr__(name, value if field is None else _convert(field, value))

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value, shapes = getattr(self, field.name), field.metadata.get("shapes")
            if shapes and eqx.is_array(value) and value.shape not in shapes:
                allowed = "a single number" + "".join(f" or {shape[0]} numbers" for shape in shapes if shape)
                raise ValueError(f"{type(self).__name__}: {field.name} must be {allowed}, not of shape {value.shape}.")
        with jax.ensure_compile_time_eval():
            for rule, value, holds in _rules(self):
                if is_concrete(holds) and not np.all(holds):
                    given = f", not {number(value)}" if value is not None and is_concrete(value) else ""
                    raise ValueError(f"{type(self).__name__}: {rule}{given}.")

    def requirements(self) -> dict[str, Bool[ArrayLike, "..."]]:
        """Conditions that tie parameters together, as in `{"U1 must be below U2": self.U1 < self.U2}`."""
        return {}

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed.

        Args:
            **changes: New values by name. They may be traced. A path reaches into a nested module, as in
                `replace(**{"prey.r": 2.0})` or `replace(**{"net.layers[0].bias": bias})`.

        Returns:
            The new model.

        Raises:
            ValueError: If there is no such parameter, or a known value is outside its range.
        """
        cls, fields = type(self), {field.name: field for field in dataclasses.fields(self)}
        changes = by_field(self, changes)
        accepted = inspect.signature(cls).parameters.keys()
        may_derive = hasattr(cls, "__post_init__") or accepted != fields.keys()
        if may_derive and changes.keys() <= accepted <= fields.keys():
            copy = cls(**{name: getattr(self, name) for name in accepted} | changes)
            # A network that the constructor makes may have been trained since. Only a new size or seed makes it anew.
            if all(eqx.is_inexact_array(getattr(self, name)) or is_network(getattr(self, name)) for name in changes):
                for name in fields.keys() - accepted:
                    if is_network(getattr(self, name)):
                        object.__setattr__(copy, name, getattr(self, name))
            return copy
        copy = jax.tree.map(lambda leaf: leaf, self)
        for name, value in changes.items():
            converter = fields[name].metadata.get("converter") or (lambda same: same)
            object.__setattr__(copy, name, converter(_convert(fields[name], value)))
        for base in cls.__mro__:
            if "__check_init__" in vars(base):
                vars(base)["__check_init__"](copy)
        return copy

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            return number(value) if eqx.is_array(value) and is_concrete(value) and value.size <= 8 else repr(value)

        values = (f"{field.name}={show(getattr(self, field.name))}" for field in dataclasses.fields(self))
        return f"{type(self).__name__}({', '.join(values)})"


def check_names(cls: type, given: Any, known: Any) -> None:
    """Refuse a parameter name that `cls` does not have."""
    for name in given:
        if name not in known:
            if _is_number(getattr(cls, name, None)) and name not in cls.__dataclass_fields__:
                raise ValueError(f"{cls.__name__}.{name} is no parameter; to make it one, write `{name}: float = ...`.")
            raise ValueError(f"{cls.__name__} has no parameter {name!r}. {suggest(name, known)}")


def by_field(model: Parametrised, changes: dict[str, Any]) -> dict[str, Any]:
    """`changes`, with the paths into each field gathered into one new value of that field."""
    fields = [field.name for field in dataclasses.fields(model)]
    paths = {name: value for name, value in changes.items() if re.search(r"[.\[]", name)}
    direct = {name: value for name, value in changes.items() if name not in paths}
    check_names(type(model), direct, fields)
    if paths:
        known = {part.path: part.value for part in parts(model)}
        check_names(type(model), paths, known)
        for path, value in paths.items():
            if outer := [name for name in changes if name != path and is_within(path, name)]:
                raise ValueError(f"{path} is part of {outer[0]}, so only one of them can be replaced at a time.")
            if _is_number(known[path]) and jnp.issubdtype(jnp.result_type(known[path]), jnp.floating):
                paths[path] = as_floats(value, path)
    holders = [name for name in fields if any(is_within(path, name) for path in paths)]
    return direct | {name: _changed(getattr(model, name), name, paths) for name in holders}


def _changed(node: Any, at: str, paths: dict[str, Any]) -> Any:
    """`node`, which lies `at` a path, with the new values of those `paths` that lead into it."""
    if at in paths:
        if eqx.is_array(node) and np.shape(paths[at]) != node.shape:
            raise ValueError(f"{at} must have shape {node.shape}, not {np.shape(paths[at])}.")
        return paths[at]
    inner = {path: value for path, value in paths.items() if is_within(path, at)}
    if not inner:
        return node
    if isinstance(node, Parametrised):
        return node.replace(**{path[len(at) + 1 :]: value for path, value in inner.items()})
    held, structure = children(node)
    copy = structure.unflatten([_changed(child, at + step, inner) for step, child in held.items()])
    return Forcing(copy.times, copy.values, copy.kind) if isinstance(copy, Forcing) else copy


def parameter_values(model: Parametrised) -> dict[str, Array]:
    """The parameters that can be traced, swept and fitted, by name."""
    values = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    return {name: value for name, value in values.items() if eqx.is_inexact_array(value)}


def admissible(model: Parametrised) -> Bool[Array, ""]:
    """Whether the parameters pass the checks that plain values meet at construction."""
    return jnp.all(jnp.array([jnp.all(holds) for _, _, holds in _rules(model)], dtype=bool))


def _on_plain_values(check: Callable[[Any], None]) -> Callable[[Any], None]:
    """Let a user's `if self.a < 0: raise ...` work on known values under `jit`, and pass over traced ones."""

    def __check_init__(self: Any) -> None:
        with jax.ensure_compile_time_eval(), contextlib.suppress(jax.errors.ConcretizationTypeError):
            check(self)

    return __check_init__


def _rules(model: Parametrised) -> Iterator[tuple[str, Any, Any]]:
    for name, held, owner, limits in parts(model):
        if isinstance(held, Forcing) and not is_concrete(held.times):
            yield "the times of a Forcing must increase", None, jnp.diff(held.times, prepend=-jnp.inf) > 0
        if isinstance(held, Parametrised):
            yield from ((f"in {name}, {rule}", None, holds) for rule, holds in held.requirements().items())
        is_field = isinstance(owner, Parametrised) and not name.endswith("]")
        if (limits is not None and _is_number(held)) or (is_field and eqx.is_inexact_array(held)):
            value: Any = np.asarray(held) if is_concrete(held) else held
            if limits is None:
                yield f"{name} must be a number", value, value == value
            else:
                yield f"{name} must be finite", value, abs(value) < np.inf
            for word, limit in (limits or {}).items():
                yield f"{name} must be {word.replace('_', ' ')} {limit:g}", value, _LIMITS[word](value, limit)
    for rule, holds in model.requirements().items():
        yield rule, None, holds


def _convert(field: dataclasses.Field, value: Any) -> Any:
    if field.metadata.get("static") or field.metadata.get("converter"):
        return value
    if field.type in (int, "int") and isinstance(value, numbers.Integral) and "limits" not in field.metadata:
        return int(value)
    if value is None and field.type not in (float, "float"):
        return None
    if field.type in (float, "float") or "limits" in field.metadata:
        return as_floats(value, field.name)
    if isinstance(value, list | tuple):
        numeric = len(value) > 0 and all(_is_number(leaf) for leaf in jax.tree.leaves(value))
    else:
        numeric = _is_number(value)
    # An integer array given for a field with an integer annotation holds indices or counts.
    if numeric and not (eqx.is_array(value) and "Int" in str(field.type)):
        return as_floats(value, field.name)
    return value


def _is_number(value: Any) -> bool:
    if eqx.is_array(value):
        return jnp.issubdtype(value.dtype, jnp.integer) or jnp.issubdtype(value.dtype, jnp.floating)
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
