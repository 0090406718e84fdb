"""The one way to compile. docs/compiling.md says how a program is recognised."""

import contextlib
import contextvars
import dataclasses
import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.extend.backend

from ..._warning import IncompleteWarning
from .. import cache
from ..devices import came_from_a_shards_value, in_shard_map, outside_shard_map
from ..tracing import is_staging
from .executable import Tier, keep, key_of, recall
from .fingerprint import array_digest, digest_of
from .fresh import Retracer, in_context
from .objects import Objects
from .opaque import opaque_call
from .program import Arrays, Program, shaped, types_of
from .recording import (
    SIDE_CHANNELS,
    Answers,
    Question,
    Recorder,
    UsersFunction,
    current_recorder,
    described,
    is_replaying,
    recognised,
    recorded_by,
    replayed,
    set_to,
    with_functions_unwrapped,
    with_functions_wrapped,
)
from .tracebacks import shorten_traceback
from .trees import Static, joined, split

F = TypeVar("F", bound=Callable[..., Any])

_MOST_PROGRAMS = 256
_MOST_VARIANTS = 4  # lists of questions for one kind of call; they differ if, say, the shape of an environment does
_SETTINGS = """enable_x64 default_device default_matmul_precision default_prng_impl threefry_partitionable
numpy_rank_promotion numpy_dtype_promotion"""
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_CLOSURE_IN_SHARD = (
    "Inside shard_map, a model or a function cannot read a traced value from an enclosing scope; make the value a "
    "field of the model."
)
# The structure of any module holds a sentinel, which must keep its identity in a result even if no argument has one.
_ANY_MODULE = jax.tree.structure(eqx.Module())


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


def own_jit(**options: Any) -> Callable[[F], F]:
    """`jax.jit` for a long function of ours that a model calls, and that runs no user's code.

    It is traced once in a process, and counts as one operation when the model is recognised.
    """

    def decorate(function: F) -> F:
        jitted, as_program = jax.jit(function, **options), compiled("none")(function)
        calls: dict[Any, Any] = {}  # with no user's code in it, what was once recognised stays so

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            if is_replaying() and is_staging():
                with set_to(recognised, calls):
                    return as_program(*args)
            with in_context(None):
                return jitted(*args)

        return cast(F, call)

    return decorate


@contextlib.contextmanager
def recognising_once() -> Iterator[None]:
    """Around, or as a decorator of, a loop that calls compiled functions and no user's code apart from them.

    The user's code is then traced at the first call of each, and not at every call.
    """
    known = recognised.get()
    with set_to(recognised, {} if known is None else known):
        yield


class Call(NamedTuple):
    """A program, and the arrays among its arguments.

    `objects` are the user's classes and functions that its result may hold. `tracers` are the traced values that
    the user's code reads from an enclosing scope. `identity` is the same for calls that do the same.
    """

    program: Program
    xs: Arrays
    objects: Objects
    tracers: Sequence[Any]
    identity: str
    constants: dict[int, tuple[Any, str]]

    def __call__(self) -> Any:
        signature, staging = self.program.signature, is_staging()
        if staging and is_replaying():
            return self.result(opaque_call(self.identity, signature.outputs, *self.xs, *self.tracers), signature.extra)
        inline = staging or any(getattr(jax.config, name) for name in _DEBUGGING)
        run = self.program.inline if self.tracers or (inline and not in_shard_map()) else self.program
        return self.result(run(*self.xs), signature.extra)

    def result(self, outputs: Arrays, extra: Any) -> Any:
        """What the function returns, with these arrays in it."""
        packed, notes = extra
        for caution in notes.cautions:
            warn_at_each_call(caution)
        if (outer := _notes.get()) is not None:
            outer.tiers.add(self.program.tier)
        if (outer_constants := _constants.get()) is not None and not is_replaying():
            outer_constants.update(self.constants)
        return joined(outputs, self.objects.unpacked(packed))


def bind(function: Callable[..., Any], args: tuple[Any, ...], tier: Tier) -> Call:
    """The call `function(*args)`, with the program of an earlier call if the user's code still does the same."""
    xs, static = split((function, args))
    request = _Request(static, types_of(xs), tier)
    known, name = recognised.get(), (request.kind, *request.users_ids)
    if known is not None and name in known:
        return known[name]._replace(xs=xs)
    try:
        call = request.recognised() or request.traced()
    except Exception as error:
        if in_shard_map() and came_from_a_shards_value(error):
            raise ValueError(_CLOSURE_IN_SHARD) from error
        shorten_traceback(error)
        raise
    if call.tracers and in_shard_map():
        raise ValueError(_CLOSURE_IN_SHARD)
    if known is not None and not call.tracers:
        known[name] = call
    return call._replace(xs=xs)


@dataclasses.dataclass
class _Entry:
    """A program in memory. Its trace refers to the objects `users`, and to arrays that may be edited in place."""

    program: Program
    users: list[Any]
    constants: dict[int, tuple[Any, str]]
    callbacks: list[Any]  # kept alive, as the program's identity holds their ids

    def suits(self, users: list[Any]) -> bool:
        """Whether the trace may be used for new work, such as a derivative, in a call with these objects."""
        same = len(users) == len(self.users) and all(a is b for a, b in zip(users, self.users, strict=True))
        return same and all(array_digest(array, exact=True) == digest for array, digest in self.constants.values())


class _Request:
    """One call of a compiled function, whose program is to be found. That program keeps it, so it holds no array.

    Its `kind` is all that is known without running the user's code: the function, the classes, shapes and settings.
    """

    def __init__(self, static: Static, types: tuple[Any, ...], tier: Tier) -> None:
        self._static, self._types = static, types
        self._tier: Tier = tier
        digest, self.given = described((self._static, _ANY_MODULE), name="argument")
        settings = [str(getattr(jax.config, "jax_" + name)) for name in _SETTINGS.split()]
        self.kind = digest_of(digest, tier, self._types, settings)
        self.users_ids = dict.fromkeys((self.given.objects.place_of(each), id(each)) for each in self.given.users)
        self._recorder = Recorder(self.given.objects)
        self._found: tuple[_Variant, str] | None = None  # the questions and the answers that name the program
        self._constants: dict[int, tuple[Any, str]] = {}

    def recognised(self) -> Call | None:
        """The call, if the user's code answers the questions of an earlier program as it did then."""
        for variant in _variants(self.kind) if self.given.complete else ():
            if (answers := self._shared_answers(variant)) is not None:
                kept = _programs.get(identity := digest_of(self.kind, answers.digest))
                program = kept.program if kept else self._program(identity)
                if program.is_known():
                    self._found = variant, answers.digest
                    return self._call(program, identity, answers)
        return None

    def traced(self) -> Call:
        """The call, after tracing the whole function."""
        program = self._program(None)
        program.trace()
        variant = _Variant(tuple(self._recorder.questions.values()), Retracer())
        if self._recorder.complete and self.given.complete and (answers := self._answers(variant)) is not None:
            _add_variant(self.kind, variant)
            self._found = variant, answers.digest
        else:
            answers = self._whole(program)
        identity = digest_of(self.kind, answers.digest) if answers.found.complete else os.urandom(16).hex()
        program.key = _key(identity if answers.found.complete else None)
        call = self._call(program, identity, answers)
        _ = call.program.signature  # by which a later call knows that the program exists
        return call

    def _answers(self, variant: "_Variant") -> Answers | None:
        try:
            with set_to(_constants, None):
                answers = replayed(variant.questions, self.given.objects, variant.retracer)
        except Exception:  # an error in the model is raised again, in better words, when the solver is traced
            return None
        return answers if answers.found.complete else None

    def _shared_answers(self, variant: "_Variant") -> Answers | None:
        """Those that another program has had to the same questions, if no user's code has run since; or new ones."""
        if (known := recognised.get()) is None:
            return self._answers(variant)
        names = tuple(question.name for question in variant.questions), *self.users_ids
        name = names, tuple(question.checks_indices for question in variant.questions)
        strictest = names, (True,) * len(variant.questions)  # what passes the check of indices is the same without it
        if (shared := known.get(name) or known.get(strictest)) is not None:
            return shared._replace(objects=self.given.objects.over(shared.objects))
        if (answers := self._answers(variant)) is not None and not answers.found.tracers:
            known[name] = answers
        return answers

    def _check_unchanged(self) -> None:
        """A program may be traced long after it was named, as for the backward pass of `jax.vjp`."""
        if self._found is not None:
            variant, digest = self._found
            if (answers := self._answers(variant)) is None or answers.digest != digest:
                raise ValueError(
                    "The model or a function, or something that they read, changed while a call was using it; "
                    "repeat the call."
                )

    def _whole(self, program: Program) -> Answers:
        """What stands for the answers, if not all questions are known. The program is then traced at every call."""
        if (outer := current_recorder()) is not None:
            outer.give_up()
        with outside_shard_map():
            whole = jax.make_jaxpr(lambda *xs: program.inline(*xs))(*shaped(self._types))
        packed, notes = program.trace()[1]
        objects = self._recorder.objects
        digest, found = described((whole, objects.unpacked(packed), notes.cautions), objects)
        found.complete &= self.given.complete
        return Answers(digest, found, objects)

    def _program(self, identity: str | None) -> Program:
        return Program(self._flat, shaped(self._types), self._tier, _key(identity))

    def _call(self, program: Program, identity: str, answers: Answers) -> Call:
        _, found, objects = answers
        tracers = [*self.given.tracers, *found.tracers]
        self._constants.update({id(array): (array, digest) for array, digest in found.arrays})
        if tracers or not found.complete:  # its trace cannot serve another call
            own = program if program.function == self._flat else self._program(identity)
            return Call(own, (), objects, tracers, identity, self._constants)
        entry = _programs.get(identity) or _Entry(program, self.given.users, self._constants, found.users)
        if not entry.suits(self.given.users):
            entry.program.forget_trace()
        if not entry.program.is_traced:
            entry.users, entry.constants, entry.program.function = self.given.users, self._constants, self._flat
        _programs.put(identity, entry)
        return Call(entry.program, (), objects, (), identity, entry.constants)

    def _flat(self, *xs: Any) -> tuple[Arrays, Any]:
        self._recorder = recorder = Recorder(self.given.objects.copy())
        function, args = joined(xs, self._static)
        wrappers: list[UsersFunction] = []
        if self.given.unwatched:
            function, args = with_functions_wrapped((function, args), wrappers)
        if self.given.overridden or (self.given.unwatched and described(split((function, args))[1])[1].unwatched):
            recorder.give_up()
        with recorded_by(recorder), _noting() as notes, set_to(_constants, self._constants):
            result = function(*args)
        self._check_unchanged()
        outputs, rest = split(with_functions_unwrapped(result, wrappers))
        return outputs, (recorder.objects.packed(rest), notes)


def _key(identity: str | None) -> Callable[[], Any]:
    return lambda: cache.folder() and identity


class _Variant(NamedTuple):
    questions: tuple[Question, ...]
    retracer: Retracer


def _variants(kind: str) -> list[_Variant]:
    """The lists of questions that calls of this kind have asked, the latest first."""
    if (variants := _questions.get(kind)) is None:
        on_disk = (cache.folder() and recall(key_of(kind))) or ()
        _questions.put(kind, variants := [_Variant(questions, Retracer()) for questions in on_disk])
    return variants


def _add_variant(kind: str, variant: _Variant) -> None:
    names = [question.name for question in variant.questions]
    others = [each for each in _variants(kind) if [question.name for question in each.questions] != names]
    _questions.put(kind, variants := [variant, *others][:_MOST_VARIANTS])
    if cache.folder():
        keep(key_of(kind), [each.questions for each in variants])


class Notes(NamedTuple):
    """What came up while a function was traced: warnings, and the tiers of the compiled functions that it called."""

    cautions: list[str]
    tiers: set[Tier]


_notes: contextvars.ContextVar[Notes | None] = contextvars.ContextVar("notes", default=None)
# The arrays that the program which is being traced holds, through the programs that it calls.
_constants: contextvars.ContextVar[dict[int, tuple[Any, str]] | None] = contextvars.ContextVar("arrays", default=None)


@contextlib.contextmanager
def _noting() -> Iterator[Notes]:
    with set_to(_notes, notes := Notes([], set())):
        yield notes


SIDE_CHANNELS.append(_noting)


def warn_at_each_call(message: str) -> None:
    """Give a warning that was found while tracing, now and whenever the compiled code is used."""
    if (notes := _notes.get()) is None:
        warnings.warn(message, IncompleteWarning, stacklevel=6)
    elif message not in notes.cautions:
        notes.cautions.append(message)


class _Recent:
    """The values used last. `jax.clear_caches` drops them."""

    def __init__(self, most: int) -> None:
        self._kept: dict[str, Any] = {}
        self._most, self._lock = most, threading.Lock()
        self.get, self.cache_clear = self._kept.get, self._kept.clear
        if hasattr(jax.extend.backend, "register_backend_cache"):
            jax.extend.backend.register_backend_cache(self, "jaxdyn")

    def put(self, name: str, value: Any) -> None:
        with self._lock:
            self._kept.pop(name, None)
            self._kept[name] = value
            if len(self._kept) > self._most:
                del self._kept[next(iter(self._kept))]


_programs, _questions = _Recent(_MOST_PROGRAMS), _Recent(4 * _MOST_PROGRAMS)
