"""Telling whether two traced programs, or two static values, are the same."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import itertools
import os
import sys
import types
import uuid
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import AbstractValue, Tracer
from jax.extend import core
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, Sharding

from ..tracing import bind_equation
from .libraries import is_library, is_users_class, is_users_function, public_name
from .objects import Objects
from .trees import Static

_ATOMS = frozenset({type(None), type(...), bool, int, float, complex, str, bytes, range, slice})
_KNOWN_BY_TEXT = (np.dtype, AbstractValue, AbstractMesh, Mesh, PartitionSpec, Sharding, jax.Device, core.Primitive)
_COSMETIC = frozenset({"name", "inline", "keep_unused", "donated_invars"})
_CALLS = frozenset({"jit", "pjit", "closed_call"})  # in any other primitive, a name may matter
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})  # their settings that are Python
_SPECIAL_METHODS = frozenset({"__call__", "__check_init__", "__getattr__", "__post_init__"})
_CALLED_BY_NAME = ("__call__", "update")  # of a function, and of an optimiser
_DEEPEST_RULE = 3  # the solvers take derivatives up to the third
_MOST_OBJECTS = 100_000
_PROCESS = uuid.uuid4().hex


class Fingerprint(NamedTuple):
    """Programs with different digests differ. Those with the same digest are equal, if it is `complete`."""

    digest: str
    complete: bool


def fingerprint(program: core.ClosedJaxpr) -> Fingerprint:
    """A digest of the operations and constants that lead to a program's outputs, which is the same on any machine.

    Names, comments, the order of statements, printing, unused values and the last bits of constants do not enter.
    """
    description = Description(exact=False)
    return Fingerprint(description.digest(program), description.complete)


class Description:
    """Describes values by their contents, and a user's classes, functions and instances by their place in `objects`.

    What a user's object does is not looked into: only tracing can tell that.

    Attributes:
        complete: Whether everything was understood. If not, the value must count as changed.
        users: The user's objects that were met, and `strangers` those of them that `objects` did not hold before.
        unwatched: Whether any that jaxdyn could call lies outside the `watched` classes, whose calls are recorded.
        overridden: Whether a user's class stands where jaxdyn calls its own or diffrax's, with no record of the calls.
        tracers: The traced values that were met. They are described by their types alone.
        arrays: The arrays that a program holds as constants, each with its digest.
    """

    def __init__(
        self, objects: Objects | None = None, name: Hashable = None, *, exact: bool = True, watched: Any = ()
    ) -> None:
        self.objects, self._name = objects or Objects(), name
        self._exact, self._watched = exact, watched
        self.complete, self.unwatched, self.overridden = True, False, False
        self.users: list[Any] = []
        self.strangers: list[Any] = []
        self.tracers: list[Any] = []
        self.arrays: list[tuple[Any, str]] = []
        self._counts, self._steps = {True: 0, False: 0}, 0
        self._open: list[int] = []  # the objects whose descriptions have begun, to end circles
        self._rules: list[Any] = []  # likewise, the derivative rules
        self._jaxprs: dict[int, tuple[Any, str]] = {}
        self._classes: set[type] = set()
        self._within: set[str] = set()

    def digest(self, value: Any) -> str:
        """A digest of the description of `value`."""
        return digest_of(self._of(value))

    def _of(self, value: Any) -> Any:
        kind = type(value)
        if kind in _ATOMS:
            return value
        if kind is tuple or kind is list:
            return kind(map(self._of, value))
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return self._of_program(value)
        if isinstance(value, Tracer):
            self.tracers.append(value)
            self.complete &= "setting" not in self._within  # nothing says which value of the program it is
            return "traced", str(jax.typeof(value))
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._of_array(value)
        if isinstance(value, _KNOWN_BY_TEXT):
            return str(value)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return self._of_tree(value, itertools.repeat(None))
        if kind is Static:
            return self._of_tree(value.structure, iter(value.leaves))
        if isinstance(value, type):
            return self._of_class(value)
        if id(value) in self._open:
            return "circle", self._open.index(id(value))
        self._steps += 1
        if self._steps > _MOST_OBJECTS or len(self._open) > 50:
            return self._unknown(value)
        self._open.append(id(value))
        try:
            return self._of_object(value)
        finally:
            self._open.pop()

    # Values

    def _of_array(self, array: Any) -> Any:
        if array.dtype == object:
            return self._of(array.tolist())
        digest = array_digest(array, exact=self._exact)
        if "program" in self._within and isinstance(array, np.ndarray | jax.Array):
            self.arrays.append((array, digest))
        return digest, getattr(array, "weak_type", False)

    def _of_tree(self, structure: Any, leaves: Iterator[Any]) -> Any:
        if (node := structure.node_data()) is None:
            return "leaf", self._of(next(leaves))
        cls, static = node
        with self._inside("watched", issubclass(cls, self._watched)):
            described = self._of_class(cls), self._of(static)
            return described, [self._of_tree(child, leaves) for child in structure.children()]

    def _of_class(self, cls: type) -> Any:
        """What jaxdyn reads from a class without calling it. The defaults of fields are values, and not code."""
        if not is_users_class(cls):
            return cls.__module__, cls.__qualname__
        if "setting" in self._within:
            return self._by_identity(cls) if self._exact else cls.__name__
        place = self._note(cls, is_users=True)
        if cls in self._classes:
            return place
        self._classes.add(cls)
        if not issubclass(cls, self._watched):
            self.overridden |= any(_is_interface(base) for base in cls.__mro__)
            self.unwatched |= "watched" not in self._within and any(name in dir(cls) for name in _CALLED_BY_NAME)
        self.overridden |= "__getattr__" in vars(cls) and issubclass(cls, self._watched)
        fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        skipped = {"_abc_impl", *(field.name for field in fields)}
        with self._inside("watched"):
            members = [
                (name, self._of_member(member))
                for name, member in vars(cls).items()
                if name not in skipped and not (name.startswith("__") and name not in _SPECIAL_METHODS)
            ]
            declared = [(field.name, str(field.type), self._of(dict(field.metadata))) for field in fields]
            return place, cls.__name__, self._of(cls.__bases__), declared, members

    def _of_member(self, member: Any) -> Any:
        """Of a method, the arguments that it takes and the marks of jaxdyn's decorators; of data, the value."""
        function = getattr(member, "method", member)  # an older Equinox wraps methods
        if not callable(function) or isinstance(function, type):
            return type(member).__name__ if hasattr(type(member), "__get__") else self._of(member)
        marks = {name: mark for name, mark in getattr(function, "__dict__", {}).items() if name.startswith("_jaxdyn")}
        if not isinstance(function := inspect.unwrap(function), types.FunctionType):
            return self._of(marks)
        code = function.__code__
        arguments = code.co_varnames[: code.co_argcount]
        return self._of((marks, arguments, function.__defaults__))

    def _of_object(self, obj: Any) -> Any:
        kind = type(obj)
        if kind is dict or kind is types.MappingProxyType:
            return "dict", self._of(list(obj.items()))
        if kind is set or kind is frozenset:
            return "set", sorted(repr(self._of(item)) for item in obj)
        if callable(obj) and not isinstance(obj, eqx.Module) and (name := public_name(obj)) is not None:
            self._note(obj)  # a jitted one, such as `jnp.tanh`, cannot be pickled
            return name
        if isinstance(obj, types.ModuleType):
            return obj.__name__ if is_library(obj.__name__) else self._of_users(obj)
        if isinstance(obj, types.FunctionType):
            return self._of_users(obj) if is_users_function(obj) else self._of_closure(obj)
        if not jax.tree_util.all_leaves([obj]):
            self._note(obj)
            leaves, structure = jax.tree.flatten(obj)
            return self._of_tree(structure, iter(leaves))
        if isinstance(obj, functools.partial):
            self._note(obj)
            return "partial", self._of((obj.func, obj.args, obj.keywords))
        if isinstance(obj, types.MethodType):
            self._note(obj)
            return "method", self._of((obj.__func__, obj.__self__))
        if is_users_class(kind) or hasattr(obj, "__wrapped__"):  # the latter is a jitted function, or the like
            return self._of_users(obj)
        if hasattr(kind, "__array__"):  # an older JAX wraps constants
            return self._of_array(np.asarray(obj))
        self._note(obj)
        if isinstance(obj, enum.Enum):
            return self._of_class(kind), obj.name
        try:
            state = obj.__reduce_ex__(4)
        except Exception:  # pickling may raise anything
            return self._unknown(obj)
        if isinstance(state, str):
            return state
        return self._of_class(kind), self._of([list(x) if isinstance(x, Iterator) else x for x in state[1:]])

    def _of_closure(self, function: types.FunctionType) -> Any:
        """A function that a library made, with the values that it holds."""
        if function.__module__ == "equinox._errors" and "setting" in self._within:
            # The callback of `error_if` only raises. Beside its messages it holds a random id, and the stack.
            return self._of(inspect.getclosurevars(function).nonlocals.get("msgs"))
        if "setting" in self._within and not self._exact:
            return self._unknown(function)
        self._note(function)
        code = function.__code__
        where = function.__globals__["__name__"], code.co_qualname, code.co_firstlineno
        return where, self._of(_held_by(function))

    def _of_users(self, obj: Any) -> Any:
        if "callback" in self._within:
            return self._of_callback(obj)
        if "setting" in self._within:
            return self._unknown(obj)
        place = self._note(obj, is_users=True)
        if hasattr(type(obj), "__array__"):  # a table or the like, which jaxdyn may read as an array
            return place, self._of(np.asarray(obj))
        return place, type(obj).__name__

    def _note(self, obj: Any, *, is_users: bool = False) -> Hashable:
        if "program" in self._within:
            return None
        if is_users:
            self.users.append(obj)
            self.unwatched |= "watched" not in self._within and not isinstance(obj, type)
            if self.objects.place_of(obj) is None:
                self.strangers.append(obj)
        self._counts[is_users] += 1  # apart, so that a model has the same place whichever function it is given to
        if self._name is not None:
            self.objects.add(obj, (self._name, is_users, self._counts[is_users]))
        return self.objects.place_of(obj)

    def _unknown(self, obj: Any) -> str:
        self.complete = False
        return type(obj).__name__

    @contextlib.contextmanager
    def _inside(self, what: str, when: bool = True) -> Iterator[None]:
        before = self._within
        self._within = before | {what} if when else before
        try:
            yield
        finally:
            self._within = before

    # Host callbacks, which read their globals when they run. So only another function is a change.

    def _of_callback(self, obj: Any) -> Any:
        if isinstance(obj, types.FunctionType):
            return self._by_identity(obj.__code__), self._by_identity(obj.__globals__), self._of(_held_by(obj))
        return self._by_identity(obj)

    def _by_identity(self, obj: Any) -> Any:
        """Whoever keeps the digest must keep `users` alive, or another object could get the same id."""
        self.users.append(obj)
        return _PROCESS, os.getpid(), id(obj)

    # Programs

    def _of_program(self, program: Any) -> str:
        if id(program) not in self._jaxprs:
            closed = isinstance(program, core.ClosedJaxpr)
            jaxpr, before = program.jaxpr if closed else program, self._within
            self._within = {"program"}
            try:
                constants = program.consts if closed else range(len(jaxpr.constvars))
                self._jaxprs[id(program)] = program, self._of_jaxpr(jaxpr, constants)
            finally:
                self._within = before
        return self._jaxprs[id(program)][1]

    def _of_jaxpr(self, jaxpr: core.Jaxpr, constants: Any) -> str:
        made = {var: ("input", i, _type_of(var)) for i, var in enumerate(jaxpr.invars)}
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            made[var] = "constant", self._of(value), len(self.tracers) if isinstance(value, Tracer) else _type_of(var)
        effects = []

        def read(var: Any) -> Any:
            if not isinstance(var, core.Literal):
                return made[var]
            return self._of(var.val if isinstance(var.val, np.ndarray) else np.asarray(var.val)[()]), _type_of(var)

        for eqn in jaxpr.eqns:
            if not self._exact and eqn.primitive.name in ("debug_callback", "debug_print"):
                continue
            step = digest_of(eqn.primitive.name, self._of_settings(eqn), [read(var) for var in eqn.invars])
            made |= {var: (step, i) for i, var in enumerate(eqn.outvars)}
            if eqn.effects and self._exact:
                effects.append(step)
        return digest_of([read(var) for var in jaxpr.outvars], effects)

    def _of_settings(self, eqn: core.JaxprEqn) -> Any:
        if not eqn.params:
            return None
        name, settings = eqn.primitive.name, dict(eqn.params)
        has_rules = name.startswith(_WITH_RULES)
        ignored = _RULES if has_rules else _COSMETIC if name in _CALLS else ()
        if name == "call_hi_primitive":  # from JAX 0.11 on, `custom_root` is one
            has_rules, settings = True, self._expanded(settings["_prim"])
        with self._inside("setting"), self._inside("callback", self._exact and name.endswith("callback")):
            described = [(key, self._of(value)) for key, value in sorted(settings.items()) if key not in ignored]
        return described, self._of_rule(eqn) if has_rules and self._exact else None

    def _expanded(self, primitive: Any) -> dict[str, Any]:
        try:
            return {"expanded": jax.make_jaxpr(lambda *xs: primitive.expand(*xs))(*primitive.in_avals)}
        except Exception:
            return {"unknown": self._unknown(primitive)}

    def _of_rule(self, eqn: core.JaxprEqn) -> Any:
        """What an operation's own rule for derivatives or batches does. JAX traces that only when it is needed."""
        site = _users_call_site(eqn)
        if site is None or site in self._rules or len(self._rules) == _DEEPEST_RULE:
            return None
        self._rules.append(site)
        try:
            return self._of_program(_rule_of(eqn))
        except Exception:  # the solver may never need the rule, so it is no error here
            return self._unknown(eqn)
        finally:
            self._rules.pop()


def _is_interface(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in ("diffrax", "jaxdyn") and not is_users_class(cls)


def _held_by(function: types.FunctionType) -> list[Any]:
    held: list[Any] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # the variable may not be assigned yet
            held.append(cell.cell_contents)
    return held


def _type_of(var: Any) -> Any:
    aval = var.aval
    return (aval.shape, aval.dtype.name, aval.weak_type) if hasattr(aval, "weak_type") else str(aval)


def _users_call_site(eqn: core.JaxprEqn) -> Any:
    """The line that made an operation through JAX or Equinox; None if another library did, whose rules are fixed."""
    frames = eqn.source_info.traceback.frames if eqn.source_info.traceback else ()
    for frame in frames:
        if not frame.file_name.startswith(_folders("jax", "equinox")):
            is_fixed = frame.file_name.startswith(_folders("diffrax", "jaxdyn", "lineax", "optimistix"))
            return None if is_fixed else (frame.file_name, frame.line_num)
    return "unknown"


def _folders(*packages: str) -> tuple[str, ...]:
    modules = (sys.modules.get(package) for package in packages)
    return tuple(module.__path__[0] + os.sep for module in modules if module is not None)


def _rule_of(eqn: core.JaxprEqn) -> core.ClosedJaxpr:
    """The JVP of one operation; or its VJP, or a batch of it, if its rule is for that."""
    if eqn.primitive.name == "custom_vmap_call":
        constants = eqn.params["in_tree"].children()[0].num_leaves

        def batch(*xs: Any) -> Any:
            pairs = [jnp.stack([x, x]) for x in xs[constants:]]
            return jax.vmap(lambda rest: bind_equation(eqn, [*xs[:constants], *rest]))(pairs)

        return jax.make_jaxpr(batch)(*(var.aval for var in eqn.invars))
    fixed = eqn.params.get("num_consts", 0)
    avals: list[Any] = [var.aval for var in eqn.invars]
    floats = [i for i, aval in enumerate(avals) if i >= fixed and jnp.issubdtype(aval.dtype, jnp.inexact)]

    def derivative(*xs: Any) -> Any:
        def operation(some: list[Any]) -> list[Any]:
            inputs = (some[floats.index(i)] if i in floats else x for i, x in enumerate(xs))
            return [x for x in bind_equation(eqn, list(inputs)) if eqx.is_inexact_array(x)]

        point = [xs[i] for i in floats]
        if eqn.primitive.name.startswith("custom_vjp_call"):
            outputs, backward = jax.vjp(operation, point)
            return outputs, backward(outputs)
        return jax.jvp(operation, (point,), ([x + 1 for x in point],))

    return jax.make_jaxpr(derivative)(*avals)


def array_digest(value: Any, *, exact: bool = False) -> str:
    """A digest of an array. Unless `exact`, the last bits of floats, in which processors differ, are rounded away."""
    array = plain_array(value)
    if array.dtype == np.float64 and not exact:
        mantissa, exponent = np.frexp(array)
        with np.errstate(over="ignore"):
            array = np.ldexp(np.round(mantissa * 2.0**40), exponent - 40)
    return digest_of(array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).hexdigest())


def plain_array(value: Any) -> np.ndarray:
    """An array, or the bits of a random key, in NumPy."""
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval() if is_key else contextlib.nullcontext():
        return np.asarray(jax.random.key_data(value) if is_key else value)


def digest_of(*parts: Any) -> str:
    """A digest of values whose `repr` says everything about them."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
