"""A digest of all that tracing could read from some values: their code, and the globals and arrays that it names.

It takes a fraction of a millisecond, and is the same in every process. The pickler does the walk over containers.
"""

import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import io
import itertools
import pickle
import re
import sys
import types
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer

from .fingerprint import plain_array

# These libraries give the same result for the same arguments, apart from the names that `_IMPURE` matches.
_PURE_NAMES = """_abc _collections _functools _operator abc builtins cmath collections contextlib copyreg dataclasses
diffrax enum equinox functools itertools jax jaxdyn jaxlib jaxtyping lineax math ml_dtypes numpy operator optax
optimistix pandas scipy types typing"""
_PURE = frozenset(_PURE_NAMES.split())
_IMPURE = re.compile(r"\.(load|read|open|genfromtxt|fromfile|memmap)|^numpy\.random|^scipy\.io")
_UNSEEN = frozenset({"__import__", "eval", "exec", "globals", "input", "open"})
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD")
_MOST_OBJECTS = 5000
# The structure of any module holds a sentinel, which must keep its identity in a result even if no argument has one.
_ANY_MODULE = jax.tree.structure(eqx.Module())


class Surroundings(pickle.Pickler):
    """`digest` changes whenever tracing with `value` could give other equations, provided that it is `complete`.

    It is not complete if the code may read what cannot be seen from here, such as a file. `traced` says that a traced
    value was found. `objects` are the classes, functions and instances that were met, in a reproducible order.
    """

    def __init__(self, value: Any) -> None:
        sha = hashlib.sha256()
        sink: Any = types.SimpleNamespace(write=sha.update)
        super().__init__(sink, 4)
        self.fast = True  # no memo, with which the digest would depend on which equal strings are one object
        self.objects: list[Any] = []
        self.complete, self.traced, self._has_module = True, False, False
        self._names: set[str] = set()
        self._places: dict[int, int] = {}
        self.dump((value, _ANY_MODULE))
        for count, each in enumerate(self.objects):  # the list grows meanwhile
            try:
                self.dump(self._description(each) if count < _MOST_OBJECTS else self._unknown(each))
            except Exception:  # pickling may raise anything
                self.dump(self._unknown(each))
        self.complete &= not self._has_module or self._names.isdisjoint({"getattr", "vars", "__dict__"})
        if not self._names.isdisjoint({"type", "__class__"}):
            self.dump([_with_defaults(each) for each in self.objects if isinstance(each, type)])
        self.digest = sha.hexdigest()

    def reducer_override(self, obj: Any) -> Any:
        if obj is tuple:
            return NotImplemented
        return tuple, (self._stand_in(obj),)

    def _stand_in(self, obj: Any) -> tuple[Any, ...]:
        if isinstance(obj, Tracer):
            self.traced = True
            return ()
        if isinstance(obj, np.ndarray | np.generic | jax.Array) and obj.dtype != object:
            content = hashlib.sha256(np.ascontiguousarray(plain_array(obj)).view(np.uint8).data).digest()
            return type(obj).__name__, str(obj.dtype), obj.shape, getattr(obj, "weak_type", None), content
        if (name := _library_name(obj)) is not None:
            self.complete &= name.partition(".")[0] in _PURE and not _IMPURE.search(name)
            return (name,)
        if id(obj) not in self._places:
            self._places[id(obj)] = len(self.objects)
            self.objects.append(obj)
        return (self._places[id(obj)],)

    def _description(self, obj: Any) -> Any:
        if isinstance(obj, types.FunctionType):
            return self._of_function(obj)
        if isinstance(obj, type):
            return _of_class(obj)
        if isinstance(obj, types.ModuleType):  # one that no function names, so any of it may be read
            return self._unknown(obj)
        if isinstance(obj, property):
            return obj.fget
        if isinstance(obj, functools.cached_property):
            return obj.func
        if isinstance(obj, types.MethodType):
            return obj.__func__, obj.__self__
        if isinstance(obj, inspect.Signature):  # `jax.jit` keeps that of its function, which is described itself
            return None
        if isinstance(obj, types.MappingProxyType):
            return dict(obj)
        if (wrapped := getattr(obj, "__dict__", {}).get("__wrapped__")) is not None:
            return type(obj), vars(obj) if type(obj).__module__.startswith(("jax.", "equinox.")) else wrapped
        if isinstance(obj, classmethod | staticmethod):
            return type(obj), obj.__func__
        reduced = obj.__reduce_ex__(4)
        return reduced if isinstance(reduced, str) else [[*x] if isinstance(x, Iterator) else x for x in reduced]

    def _of_function(self, function: types.FunctionType) -> Any:
        code, read = function.__code__, [function.__defaults__, function.__kwdefaults__, vars(function)]
        digest, uses, imports = _of_code(code)
        names, global_names = tuple(name for name, _ in uses), [name for name, is_global in uses if is_global]
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the variable may not be assigned yet
                read += [cell.cell_contents] if name in names else []
        if _is_library(module := function.__globals__.get("__name__") or ""):
            self.complete &= module.partition(".")[0] in _PURE
            return module, code.co_qualname, code.co_firstlineno, read
        self.complete &= not imports and _UNSEEN.isdisjoint(global_names)
        self._names.update(names)
        read += [function.__globals__.get(name) for name in global_names]
        return digest, [self._named(value, names) for value in read]

    def _named(self, value: Any, names: tuple[str, ...], within: tuple[Any, ...] = ()) -> Any:
        """A module, as those of its attributes that some code names. A class that code names may give its defaults."""
        if not isinstance(value, types.ModuleType):
            return _with_defaults(value)
        held = [name for name in names if name in vars(value) and value not in within]
        if library := _is_library(value.__name__):  # its attributes may load on first use, and must not count
            risky = [name for name in names if _IMPURE.search(f"{value.__name__}.{name}")]
            self.complete &= not any(name in held or name == "random" for name in risky)
            held = [name for name in held if isinstance(vars(value)[name], types.ModuleType)]
        self._has_module |= not library
        parts = [self._named(vars(value)[name], names, (*within, value)) for name in held]
        return (None if within else value, [part for part in parts if part != (None, [])]) if library else [held, parts]

    def _unknown(self, obj: Any) -> int:
        self.complete = False
        return id(obj)

    def packed(self, value: Any) -> Any:
        """`value` as bytes that refer to the `objects` by position; or in a list, if it cannot be pickled."""
        places = self._places

        class Packer(pickle.Pickler):
            def persistent_id(self, obj: Any) -> int | None:
                return places.get(id(obj))

        try:
            Packer(file := io.BytesIO()).dump(value)
        except Exception:
            return [value]
        return file.getvalue()

    def unpacked(self, packed: Any) -> Any:
        """What surroundings with the same digest packed, with these `objects` in the place of theirs."""
        if isinstance(packed, list):
            return packed[0]
        unpickler = _Unpacker(io.BytesIO(packed))
        unpickler.objects = self.objects
        return unpickler.load()


class _Unpacker(pickle.Unpickler):
    objects: list[Any]

    def persistent_load(self, pid: int) -> Any:
        return self.objects[pid]


@functools.cache
def _is_library(module: str) -> bool:
    """Whether a module is installed, or is jaxdyn apart from its models. All else is a user's, and may be edited."""
    package = module.partition(".")[0]
    if package in _PURE or package in sys.stdlib_module_names:
        return not module.startswith("jaxdyn.models.")
    return "-packages" in (getattr(sys.modules.get(package), "__file__", None) or "") and package != "__main__"


def _library_name(obj: Any) -> str | None:
    """The name of a library's module, or of a class or a function that a library's module holds."""
    if isinstance(obj, types.ModuleType):
        return obj.__name__ if _is_library(obj.__name__) else None
    if not callable(obj):
        return None
    module, name = (inspect.getattr_static(obj, key, None) for key in ("__module__", "__qualname__"))
    if isinstance(obj, type | types.FunctionType | types.BuiltinFunctionType):
        module, name = obj.__module__, obj.__qualname__
    if not (isinstance(module, str) and isinstance(name, str) and _is_library(module)):
        return None
    held = isinstance(obj, type) or getattr(sys.modules.get(module), "__dict__", {}).get(name) is obj
    return f"{module}.{name}" if held else None


def _of_class(cls: type) -> Any:
    """Its members, without the defaults of its fields: a model's values are arguments, and not part of its code."""
    fields = {field.name: field.metadata for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    members = {
        name: _with_defaults(member)
        for name, member in vars(cls).items()
        if name not in fields and name != "_abc_impl" and (not name.startswith("__") or _is_written(member))
    }
    return cls.__name__, cls.__bases__, fields, members


def _is_written(member: Any) -> bool:
    """Whether a special member is a method that someone wrote, and not one that Python made."""
    function = inspect.unwrap(getattr(member, "method", member))  # Equinox wraps methods
    return isinstance(function, types.FunctionType) and "__create_fn__" not in function.__code__.co_qualname


@functools.lru_cache(maxsize=4096)
def _of_code(code: types.CodeType) -> tuple[bytes, tuple[tuple[str, bool], ...], bool]:
    """A digest without comments or line numbers; the names used, and whether each is global; whether it imports."""
    inner = [_of_code(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)]
    constants = [None if isinstance(constant, types.CodeType) else constant for constant in code.co_consts]
    parts = code.co_code, code.co_exceptiontable, code.co_names, constants, inspect.getargs(code), inner
    steps = list(dis.get_instructions(code))
    # A list that is only appended to is a log, and no input.
    used = [
        (step.argval, step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
        for step, then in itertools.pairwise(steps)
        if step.opname in _LOADS and then.argval != "append"
    ]
    names = dict.fromkeys([*used, *(name for each in inner for name in each[1])])
    imports = any(step.opname == "IMPORT_NAME" for step in steps) or any(each[2] for each in inner)
    return hashlib.sha256(repr(parts).encode()).digest(), tuple(names), imports


def _with_defaults(value: Any) -> Any:
    if isinstance(value, type) and dataclasses.is_dataclass(value) and _library_name(value) is None:
        return value, [(field.default, field.default_factory) for field in dataclasses.fields(value)]
    return value
