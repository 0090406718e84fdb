"""The one way to compile. docs/compiling.md says how a program is recognised."""

import contextvars
import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.extend.backend

from .. import cache
from ..devices import in_shard_map, outside_shard_map
from ..tracing import is_staging
from .executable import Tier
from .fingerprint import fingerprint
from .program import Arrays, Program, shaped, types_of
from .surroundings import Surroundings

F = TypeVar("F", bound=Callable[..., Any])

_MOST_PROGRAMS = 256
_SETTINGS = """enable_x64 default_device default_matmul_precision default_prng_impl threefry_partitionable
numpy_rank_promotion numpy_dtype_promotion"""
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")


def compiled(optimise: Tier | Callable[..., Tier] = "scalars") -> Callable[[F], F]:
    """A decorator like `eqx.filter_jit`, whose code is used again exactly while the equations stay the same.

    `optimise` is "none" where compile time dominates the running time, or a function of the arguments that chooses.
    It never depends on earlier calls, since it changes the rounding.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return bind(function, args, optimise(*args) if callable(optimise) else optimise)()

        return cast(F, call)

    return decorate


class Call(NamedTuple):
    """A program, the arrays among its arguments, and their surroundings."""

    program: Program
    xs: Arrays
    surroundings: Surroundings

    def __call__(self) -> Any:
        inline = is_staging() or any(getattr(jax.config, name) for name in _DEBUGGING)
        if self.surroundings.traced or (inline and not in_shard_map()):
            return self.result(self.program.inline(*self.xs), self.program.trace()[1])
        return self.result(self.program(*self.xs), self.program.signature.extra)

    def result(self, outputs: Arrays, extra: Any) -> Any:
        """What the function returns, with these arrays in it."""
        packed, notes = extra
        for caution in notes.cautions:
            warn_at_each_call(caution)
        if (outer := _notes.get()) is not None:
            outer.tiers.add(self.program.tier)
        return _joined(outputs, self.surroundings.unpacked(packed))


def bind(function: Callable[..., Any], args: tuple[Any, ...], tier: Tier) -> Call:
    """The call `function(*args)`, with the program of an earlier call if that has the same equations."""
    xs, static = _split(args)
    found = Surroundings((function, static))
    settings = tier, types_of(xs), [str(getattr(jax.config, "jax_" + name)) for name in _SETTINGS.split()]

    def flat(*xs: Any) -> tuple[Arrays, Any]:
        token = _notes.set(notes := Notes([], set()))
        try:
            outputs, rest = _split(function(*_joined(xs, static)))
        finally:
            _notes.reset(token)
        if found.complete and (now := Surroundings((function, static)).digest) != found.digest:
            program.key = lambda: None  # the code changed its own surroundings, so the key is out of date
            _programs.put(repr((now, settings, None)), program, instead_of=identity)
            return outputs, ([rest], notes)
        return outputs, (found.packed(rest), notes)

    @functools.cache
    def key() -> Any:
        return found.complete and cache.folder() and (identity, _equations(static, settings[1]))

    program, equations, identity = Program(flat, xs, tier, key), None, ""
    if found.traced and in_shard_map():
        raise ValueError(
            "Inside shard_map, a model or a function cannot read a traced value from an enclosing scope; make the "
            "value a field of the model."
        )
    if found.traced:
        return Call(program, xs, found)
    if not found.complete:  # only tracing shows what the code reads: that of the models if it can, or else all of it
        equations = _equations(static, settings[1], alone=True) or fingerprint(program.trace()[0], exact=True)
    identity = repr((found.digest, settings, equations))
    program = _programs.get(identity) or program
    program.function = flat  # the equations are the same, and those of an earlier call may have changed since
    _programs.put(identity, program)
    return Call(program, xs, found)


def _equations(static: Any, types: Any, *, alone: bool = False) -> str | None:
    """A digest of the traced equations of the models among some arguments; with `alone`, only if no other code is."""

    def traced(*xs: Any) -> Any:
        parts = jax.tree.leaves(_joined(xs, static), is_leaf=lambda node: hasattr(node, "_equations"))
        models = [part for part in parts if hasattr(part, "_equations")]
        if not models or (alone and any(callable(part) and not hasattr(part, "_equations") for part in parts)):
            raise LookupError
        return _split([model._equations() for model in models])[0]

    try:
        with outside_shard_map():
            return fingerprint(jax.make_jaxpr(traced)(*shaped(types)), exact=True)
    except Exception:  # an error in the model is raised again, in better words, when the solver is traced
        return None


class Notes(NamedTuple):
    """What came up while a function was traced: warnings, and the tiers of the compiled functions that it called."""

    cautions: list[str]
    tiers: set[Tier]


_notes: contextvars.ContextVar[Notes | None] = contextvars.ContextVar("notes", default=None)


def warn_at_each_call(message: str) -> None:
    """Give a `RuntimeWarning` that was found while tracing, now and whenever the compiled code is used."""
    if (notes := _notes.get()) is None:
        warnings.warn(message, RuntimeWarning, stacklevel=6)
    elif message not in notes.cautions:
        notes.cautions.append(message)


def _split(tree: Any) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree)
    return [x for x in leaves if eqx.is_array(x)], (structure, [None if eqx.is_array(x) else x for x in leaves])


def _joined(arrays: Arrays, static: Any) -> Any:
    (structure, leaves), rest = static, iter(arrays)
    return jax.tree.unflatten(structure, [next(rest) if leaf is None else leaf for leaf in leaves])


class _Programs:
    """The programs used last. `jax.clear_caches` drops them."""

    def __init__(self) -> None:
        self._kept: dict[str, Program] = {}
        self._lock, self.get, self.cache_clear = threading.Lock(), self._kept.get, self._kept.clear

    def put(self, identity: str, program: Program, instead_of: str = "") -> None:
        with self._lock:
            self._kept.pop(instead_of or identity, None)
            self._kept[identity] = program
            if len(self._kept) > _MOST_PROGRAMS:
                del self._kept[next(iter(self._kept))]


_programs = _Programs()
if hasattr(jax.extend.backend, "register_backend_cache"):
    jax.extend.backend.register_backend_cache(_programs, "jaxdyn")
