"""The calls that a solver makes to a user's code, and tracing those calls again without the solver.

While a program is traced, each call from jaxdyn to a model's method or to a user's function is recorded as a
`Question`: what was called, and with which shapes. If a new trace of every question gives the same operations and
constants as before, then tracing the solver would give the same program as before, since all the rest of it is ours.
"""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax

from ..devices import outside_shard_map
from ..failures import failures_marked
from ..second_pass import deferring, is_deferring
from ..users_code import checking_indices, is_checking_indices
from .fingerprint import Description, digest_of
from .fresh import Retracer, sharing_context
from .libraries import is_users_class
from .objects import Objects
from .program import shaped, types_of
from .trees import joined, split

# Each collects, apart from any enclosing one, what a user's code tells jaxdyn other than by returning it.
SIDE_CHANNELS: list[Callable[[], contextlib.AbstractContextManager[Any]]] = []

_recorder: contextvars.ContextVar["Recorder | None"] = contextvars.ContextVar("recorder", default=None)
_replaying = contextvars.ContextVar("replaying", default=False)
# The calls and answers that have been found since a user's code last had the chance to change anything.
recognised: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("recognised", default=None)


class Question(NamedTuple):
    """A call of a user's code: the packed function and static arguments, and the types of the arrays among them."""

    name: str
    call: bytes
    types: tuple[tuple[Any, ...], ...]
    first_pass: bool
    checks_indices: bool


class Answers(NamedTuple):
    """The digest of a trace of a user's code, what was `found` in that trace, and the objects that were met."""

    digest: str
    found: Description
    objects: Objects


class UsersModule(eqx.Module):
    """A base for the classes that users extend. While a program is traced, calls of their own members are recorded."""

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            if (recorder := _recorder.get()) is None or name.startswith("__"):
                return super().__getattribute__(name)
            kind = _kind_of_member(self, name)
            if kind == "property":
                return recorder.ask(getattr, self, name)
            member = super().__getattribute__(name)
            return _Method(self, name) if kind == "method" else member


def _kind_of_member(module: UsersModule, name: str) -> str:
    """Whether reading a member runs a user's code ("property"), calling it does ("method"), or neither ("plain")."""
    cls = type(module)
    if not is_users_class(cls):
        return "plain"
    owners = [base for base in cls.__mro__ if name in vars(base)]
    if name in cls.__dataclass_fields__ and name in vars(module):
        # jaxdyn calls a field only if it stands for a method.
        is_method = name == "draw" or any(callable(vars(base)[name]) for base in owners if not is_users_class(base))
        return "method" if is_method and callable(vars(module)[name]) else "plain"
    if name == "replace":  # it runs the constructor and the converters
        return "method"
    if not owners or not is_users_class(owners[0]):
        return "plain"
    member = vars(owners[0])[name]
    if isinstance(member, type):
        return "plain"
    if callable(getattr(member, "method", member)) or isinstance(member, classmethod | functools.partialmethod):
        return "method"
    return "property" if hasattr(type(member), "__get__") else "plain"


class _Method(eqx.Module):
    module: UsersModule
    name: str = eqx.field(static=True)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if (recorder := _recorder.get()) is None:
            return getattr(self.module, self.name)(*args, **kwargs)
        return recorder.ask(self, *args, **kwargs)

    @property
    def __signature__(self) -> inspect.Signature:
        with set_to(_recorder, None):
            return inspect.signature(getattr(self.module, self.name))


class UsersFunction(eqx.Module):
    """A user's function, whose calls are recorded while a program is traced."""

    function: Any

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        if (recorder := _recorder.get()) is None:
            return self.function(*args, **kwargs)
        return recorder.ask(self, *args, **kwargs)


def described(value: Any, objects: Objects | None = None, name: Any = None) -> tuple[str, Description]:
    """The digest of a value, and what was found in it. With a `name`, its objects are added to `objects`."""
    description = Description(objects, name, watched=(UsersModule, UsersFunction))
    return description.digest(value), description


def with_functions_wrapped(tree: Any, wrappers: list[UsersFunction]) -> Any:
    """`tree` with each function that may run a user's code as a `UsersFunction`, which is added to `wrappers`."""
    if eqx.is_array(tree) or not described(split(tree)[1])[1].unwatched:
        return tree
    if callable(tree) and not _is_our_module(tree) and not _extends_our_module(tree):
        wrappers.append(UsersFunction(tree))
        return wrappers[-1]
    return _with_parts(tree, lambda part: with_functions_wrapped(part, wrappers))


def with_functions_unwrapped(tree: Any, wrappers: Sequence[UsersFunction]) -> Any:
    """The inverse of `with_functions_wrapped`, for a result that holds some of the arguments."""
    if not wrappers or isinstance(tree, UsersModule):
        return tree
    if isinstance(tree, UsersFunction):
        made_here = any(jax.tree.structure(tree) == jax.tree.structure(each) for each in wrappers)
        return tree.function if made_here else tree
    return _with_parts(tree, lambda part: with_functions_unwrapped(part, wrappers))


def _is_our_module(node: Any) -> bool:
    return isinstance(node, eqx.Module) and type(node).__module__.startswith("jaxdyn.")


def _extends_our_module(node: Any) -> bool:
    """Whether a solver may use more of it than its call, as it does of a subclass of `Curve`."""
    is_ours = (base.__module__.startswith("jaxdyn.") for base in type(node).__mro__)
    return not isinstance(node, UsersModule) and any(is_ours)


def _with_parts(node: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of a container or of one of our modules, with `change` applied to each part, static ones too."""
    if _is_our_module(node):
        copy = object.__new__(type(node))
        vars(copy).update({name: change(part) for name, part in vars(node).items()})
        return copy
    if type(node) in (tuple, list):
        return type(node)(map(change, node))
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return tuple.__new__(type(node), map(change, node))
    if type(node) is dict:
        return {key: change(part) for key, part in node.items()}
    return node


@dataclasses.dataclass
class Recorder:
    """The distinct questions that one program asks, in order.

    They are `complete` unless some of the user's code may have run that tracing them again would not run.
    """

    objects: Objects
    questions: dict[str, Question] = dataclasses.field(default_factory=dict)
    _lost: bool = False
    _unread: set[Any] = dataclasses.field(default_factory=set)  # places of a user's objects that their code returned

    @property
    def complete(self) -> bool:
        return not self._lost and not self._unread

    def give_up(self) -> None:
        """Note that a user's code runs without a record."""
        self._lost = True

    def ask(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call a user's code, and record the call."""
        with _running_users_code():
            answer = function(*args, **kwargs)
        try:
            self._record((function, args, kwargs), answer)
        except Exception:  # what passes between two methods need not be a pytree of JAX's types
            self.give_up()
        return answer

    def _record(self, call: tuple[Any, ...], answer: Any) -> None:
        xs, static = split(call, _is_jax_array)  # a user's code may read the values of NumPy's arrays
        digest, given = described(static, self.objects)
        types, first_pass = types_of(xs), is_deferring()
        name = digest_of(digest, types, first_pass)
        if name not in self.questions:
            packed = self.objects.packed(static)
            self._lost |= bool(given.strangers or given.tracers) or not given.complete or not isinstance(packed, bytes)
            self.questions[name] = Question(name, packed, types, first_pass, False)
        if is_checking_indices():
            self.questions[name] = self.questions[name]._replace(checks_indices=True)
        # An object that one method returns, such as an environment, is understood only if another receives it.
        returned = described(split(answer, _is_jax_array)[1], self.objects, name)[1]
        self._lost |= returned.overridden
        self._unread -= {self.objects.place_of(each) for each in given.users}
        self._unread |= {self.objects.place_of(each) for each in returned.strangers if not isinstance(each, type)}


def _is_jax_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array)


@contextlib.contextmanager
def _running_users_code() -> Iterator[None]:
    """What a user's code calls belongs to its own trace, and it may change a global between two such calls."""
    with set_to(_recorder, None), set_to(recognised, None), sharing_context(False):
        yield


@contextlib.contextmanager
def recorded_by(recorder: Recorder) -> Iterator[None]:
    """Around the trace of a program, which must not depend on who asks for it."""
    with contextlib.ExitStack() as stack:
        for block in (set_to(_recorder, recorder), set_to(_replaying, False), set_to(recognised, {})):
            stack.enter_context(block)
        for block in (sharing_context(True), failures_marked(False), *_side_channels()):
            stack.enter_context(block)
        yield


def current_recorder() -> Recorder | None:
    """That of the program whose own code is now being traced."""
    return _recorder.get()


def is_replaying() -> bool:
    """Whether questions are being traced for their digest, in which a compiled function is one operation."""
    return _replaying.get()


def replayed(questions: Sequence[Question], objects: Objects, retracer: Retracer) -> Answers:
    """What the user's code now does in these calls. An enclosing program records them as its own."""

    def trace() -> Answers:
        met, static_parts = objects.copy(), []

        def answers(inputs: list[list[Any]]) -> list[Any]:
            arrays = []
            for question, xs in zip(questions, inputs, strict=True):
                answer, told = _answer(question, xs, met)
                for part, name in ((answer, question.name), (told, None)):
                    outputs, static = split(part, _is_jax_array)
                    arrays.append(outputs)
                    static_parts.append(described(static, met, name))
            return arrays

        traced = jax.make_jaxpr(answers)([shaped(question.types) for question in questions])
        with _running_users_code():  # derivative rules are traced now
            digest, found = described(traced)
        found.complete &= all(part.complete and not part.tracers for _, part in static_parts)
        names = [question.name for question in questions]
        return Answers(digest_of(names, digest, [digest for digest, _ in static_parts]), found, met)

    with set_to(_replaying, True), set_to(recognised, None), failures_marked(True), outside_shard_map():
        return retracer(trace)


def _answer(question: Question, xs: Sequence[Any], objects: Objects) -> tuple[Any, Any]:
    """What a call returns, and what else it tells."""
    function, args, kwargs = joined(xs, objects.unpacked(question.call))
    with contextlib.ExitStack() as stack:
        stack.enter_context(checking_indices(question.checks_indices))
        told = [stack.enter_context(block) for block in (deferring(question.first_pass), *_side_channels())]
        return function(*args, **kwargs), told


def _side_channels() -> list[contextlib.AbstractContextManager[Any]]:
    return [channel() for channel in SIDE_CHANNELS]


@contextlib.contextmanager
def set_to(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable a value within a block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
