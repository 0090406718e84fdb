"""A function of flat arrays that is known by a key, and so need not be traced if the cache has what is asked of it.

Outside `jit`, a program is one operation to `grad` and `vmap`. They turn it into other programs, whose keys follow
from its own, so that a second run of a script traces no solver for its derivatives either. It is one operation in
`shard_map` too, and is traced as for one device.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from .. import kernels
from ..devices import in_shard_map, outside_shard_map, platform_of, spare_cpu, varying_alike
from ..interrupts import interruptible
from ..jaxprs import largest_array
from ..memory import check_fits
from .executable import FOR_A_BATCH, Tier, build, keep, key_of, load, recall, waiting
from .fresh import context_for_tracing, in_context
from .rewriting import unordered

T = TypeVar("T")
Arrays = Sequence[Any]
_LARGE_BATCH = 64  # from here on, optimising repays its time
_LARGEST_FOR_A_CPU = 8192  # entries of the largest array. docs/benchmarks.md says from what size a GPU gains


class Signature(NamedTuple):
    """The shape, type and weakness of each output, and whatever else the function returned."""

    outputs: list[tuple[Any, ...]]
    extra: Any


class Program:
    """`function(*xs)` returns a list of arrays, and something static. `key()` names it on disk, or is None.

    It is traced in a context of its own, so that JAX reuses no earlier trace of a user's helper.
    """

    def __init__(self, function: Callable[..., Any], xs: Arrays, tier: Tier, key: Callable[[], Any]) -> None:
        self.function, self.key = function, key
        self.tier: Tier = tier
        self._inputs = types_of(xs)
        self._traced: ClosedJaxpr | None = None
        self._extra: Any = None
        self._known: dict[Any, Any] = {}
        self._context: int | None = None
        self._jitted = self._jit()

    def _jit(self) -> Any:
        # Unused inputs stay, or programs that differ only in which parameter they read would lower to the same text.
        return jax.jit(lambda *xs: self._run(*xs), keep_unused=True)

    def _run(self, *xs: Any) -> Arrays:
        if self._traced is not None:
            return eval_jaxpr(self._traced.jaxpr, self._traced.consts, *xs)
        outputs, self._extra = self.function(*xs)
        return list(outputs)

    def trace(self) -> tuple[ClosedJaxpr, Any]:
        """The traced function, and its static result."""
        if self._traced is None:
            self._context = context_for_tracing()
            with waiting(), outside_shard_map(), in_context(self._context):
                self._traced = traced = self._jitted.trace(*shaped(self._inputs)).jaxpr
                if traced.effects:
                    self._traced, self._jitted = unordered(traced), self._jit()
        return cast(ClosedJaxpr, self._traced), self._extra

    def inline(self, *xs: Any) -> list[Array]:
        """The outputs, as part of a larger traced program. Under `vmap` they may come from a kernel."""
        traced, _ = self.trace()
        is_batched = any(getattr(x, "batch_dim", None) is not None for x in xs)
        with in_context(self._context):  # derivative rules, which JAX traces late, call the user's code too
            return kernels.per_cell_call(traced, xs) if is_batched else self._jitted(*xs)

    @property
    def is_traced(self) -> bool:
        return self._traced is not None

    def forget_trace(self) -> None:
        """Keep what was compiled, but trace `function` again for anything new."""
        self._traced, self._jitted = None, self._jit()
        for known in list(self._known.values()):
            if isinstance(known, Program):
                known.forget_trace()

    def __call__(self, *xs: Any) -> list[Array]:
        return _call.bind(*(varying_alike(xs) if in_shard_map() else xs), program=self)

    def run(self, xs: Arrays) -> list[Array]:
        """The outputs, for arrays that are known. A small program stays on the CPU unless a device was asked for."""
        cpu = spare_cpu(xs)
        is_small = cpu is not None and self.fact(_largest_array) <= _LARGEST_FOR_A_CPU
        with jax.default_device(cpu) if is_small else contextlib.nullcontext():
            check_fits(self.working_memory(xs), "This call", "use a smaller batch or state, or lower a size")
            try:
                return interruptible(self.executable(xs), *xs)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                raise MemoryError(
                    f"The {platform_of(xs).upper()} has too little memory for this call. Split a batch with jd.sweep "
                    "or jax.lax.map(..., batch_size=...), or ask for fewer outputs."
                ) from error

    def is_known(self) -> bool:
        """Whether this or an earlier process has traced the program."""
        if "_signature" not in self._known and (found := self._recall("_signature")) is not None:
            self._known["_signature"] = found
        return "_signature" in self._known

    def fact(self, find: Callable[[ClosedJaxpr, Any], T]) -> T:
        """`find(*self.trace())`, which is remembered on disk."""
        if (name := find.__name__) not in self._known:
            if (found := self._recall(name)) is None:
                self._keep(name, found := find(*self.trace()))
            self._known[name] = found
        return self._known[name]

    @property
    def signature(self) -> Signature:
        return self.fact(_signature)

    def executable(self, xs: Arrays) -> Any:
        """The compiled function, for the devices that `xs` are on."""
        several = jax.device_count() > 1 or jax.default_backend() != "cpu"  # beside an accelerator there is a CPU
        placement = (
            str([platform_of(xs), *(getattr(x, "committed", None) and x.sharding for x in xs)]) if several else ""
        )
        if (name := ("executable", placement)) not in self._known:
            self._known[name] = (key := self._recall(name)) and load(key) or self._compile(xs, name)
        return self._known[name]

    def calls_lapack(self, xs: Arrays) -> bool:
        """Whether the compiled function does, for the devices that `xs` are on."""

        def lapack(*_: Any) -> bool:
            return "lapack_" in self._lowered(xs).as_text()

        return self.fact(lapack)

    def working_memory(self, xs: Arrays) -> int:
        """The bytes that a call takes on each device, or 0 if XLA does not tell."""

        def memory(*_: Any) -> int:
            use = getattr(self.executable(xs), "memory_analysis", lambda: None)()
            return use.temp_size_in_bytes + use.output_size_in_bytes if use else 0

        return self.fact(memory)

    def derived(self, how: Any, function: Callable[..., Any], xs: Arrays, tier: Tier | None = None) -> "Program":
        """The program that `how` makes of this one."""
        if (name := (how, types_of(xs))) not in self._known:
            self._known[name] = Program(function, xs, tier or self.tier, lambda: self.key() and (self.key(), name))
        return self._known[name]

    def _lowered(self, xs: Arrays) -> Any:
        self.trace()
        with in_context(self._context):  # in which `jit` has the trace already
            return self._jitted.lower(*xs)

    def _compile(self, xs: Arrays, name: tuple[str, str]) -> Any:
        with waiting():
            lowered = self._lowered(xs)
            if getattr(lowered._lowering, "compile_args", {}).get("host_callbacks", True):
                # It cannot be kept on disk. Equinox words the errors of `error_if`.
                return eqx.filter_jit(jaxpr_as_fun(self.trace()[0]))
            executable, key = build(lowered, self.tier, (name, self._inputs, self.signature.outputs), platform_of(xs))
        self._keep(name, key)
        return executable

    def _recall(self, name: Any) -> Any:
        return recall(key_of(key, name)) if (key := self.key()) else None

    def _keep(self, name: Any, value: Any) -> None:
        if key := self.key():
            keep(key_of(key, name), value)


def types_of(xs: Arrays) -> tuple[tuple[Any, ...], ...]:
    """The shape, type and weakness of each array."""
    return tuple((aval.shape, aval.dtype, aval.weak_type) for aval in map(jax.typeof, xs))


def shaped(types: Sequence[tuple[Any, ...]]) -> list[Any]:
    """What stands for arrays of these types in tracing."""
    return [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]


def in_terms_of(function: Callable[..., Arrays], xs: Arrays, which: Sequence[int]) -> Callable[[Arrays], list[Array]]:
    """`function(*xs)`, as a function of the list of the inputs `which`."""
    return lambda some: list(function(*(some[which.index(i)] if i in which else x for i, x in enumerate(xs))))


def _signature(traced: ClosedJaxpr, extra: Any) -> Signature:
    return Signature([(aval.shape, aval.dtype, aval.weak_type) for aval in traced.out_avals], extra)  # pyright: ignore


def _largest_array(traced: ClosedJaxpr, _: Any) -> int:
    return max([largest_array(traced.jaxpr), *(getattr(aval, "size", 0) for aval in traced.in_avals)])


def _jvp(xs: Arrays, changes: Arrays, *, program: Program) -> tuple[Arrays, Arrays]:
    """One program gives the outputs and what their derivatives need. A second is linear in the changes."""
    changes = [jnp.asarray(x) if isinstance(x, float) else x for x in changes]
    moving = tuple(i for i, x in enumerate(changes) if type(x) is not ad.Zero and x.dtype != jax.dtypes.float0)

    def linearised(*xs: Any) -> tuple[Arrays, Any]:
        outputs, linear = jax.linearize(in_terms_of(program.inline, xs, moving), some := [xs[i] for i in moving])
        floats = [i for i, output in enumerate(outputs) if eqx.is_inexact_array(output)]
        traced = jax.make_jaxpr(lambda some: [x for i, x in enumerate(linear(some)) if i in floats])(some)
        first._known["linear"], reached = traced.jaxpr, set(traced.jaxpr.invars)
        for eqn in traced.eqns:
            if any(not isinstance(var, Literal) and var in reached for var in eqn.invars):
                reached.update(eqn.outvars)
        varies = [not isinstance(var, Literal) and var in reached for var in traced.jaxpr.outvars]
        return [*outputs, *map(jnp.asarray, traced.consts)], (len(outputs), dict(zip(floats, varies, strict=True)))

    def linear(*xs: Any) -> tuple[Arrays, None]:
        first.trace()
        return eval_jaxpr(first._known["linear"], xs[: len(xs) - len(moving)], *xs[len(xs) - len(moving) :]), None

    first = program.derived(("linearised", moving), linearised, xs)
    found, (count, varies) = first(*xs), first.signature.extra
    inputs = [*found[count:], *(changes[i] for i in moving)]
    tangents = dict(zip(varies, first.derived("linear", linear, inputs)(*inputs), strict=True))
    zeros = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in found[:count]]
    return found[:count], [tangents[i] if varies.get(i) else zero for i, zero in enumerate(zeros)]


def _transpose(cotangents: Arrays, *xs: Any, program: Program) -> list[Array | None]:
    """Outputs with no cotangent are left out, as a zero would turn to NaN in one that is NaN."""
    wanted = tuple(i for i, x in enumerate(xs) if ad.is_undefined_primal(x))
    used = tuple(i for i, x in enumerate(cotangents) if type(x) is not ad.Zero)
    known, like = [i for i in range(len(xs)) if i not in wanted], shaped([program._inputs[i] for i in wanted])

    def transposed(*inputs: Any) -> tuple[Arrays, None]:
        given = dict(zip(known, inputs, strict=False))
        linear = in_terms_of(program.inline, [given.get(i) for i in range(len(known) + len(wanted))], wanted)
        backward = jax.linear_transpose(lambda some: [x for i, x in enumerate(linear(some)) if i in used], like)
        return backward(list(inputs[len(known) :]))[0], None

    inputs = [*(xs[i] for i in known), *(cotangents[i] for i in used)]
    found = dict(zip(wanted, program.derived(("transposed", wanted, used), transposed, inputs)(*inputs), strict=True))
    return [found.get(i) for i in range(len(xs))]


def _batch(xs: Arrays, axes: Sequence[int | None], *, program: Program) -> tuple[Arrays, Sequence[int | None]]:
    size = next(x.shape[axis] for x, axis in zip(xs, axes, strict=True) if axis is not None)

    def batched(*xs: Any) -> tuple[Arrays, Any]:
        out_axes: list[int | None] = []

        def one(*xs: Any) -> tuple[Arrays, Arrays]:
            outputs = program.inline(*xs)
            out_axes.extend(None if getattr(x, "batch_dim", None) is None else 0 for x in outputs)
            return eqx.partition(outputs, [axis == 0 for axis in out_axes])

        return eqx.combine(*jax.vmap(one, tuple(axes), (0, None))(*xs)), out_axes

    tier = FOR_A_BATCH.get(program.tier) if size >= _LARGE_BATCH else None
    derived = program.derived(("batched", tuple(axes)), batched, xs, tier)
    return derived(*xs), derived.signature.extra


def _abstract(*xs: Any, program: Program) -> list[ShapedArray]:
    """In a shard, the outputs vary along the same axes of the mesh as the inputs."""
    if not xs or not in_shard_map():
        return [ShapedArray(*each) for each in program.signature.outputs]
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec())
    return [xs[0].update(*each, sharding=whole) for each in program.signature.outputs]


def _lower(context: Any, *xs: Any, program: Program) -> Any:
    with outside_shard_map():
        plain = [ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
        return mlir.lower_fun(lambda *xs: program.inline(*xs))(context.replace(avals_in=plain), *xs)


_call = Primitive("program")
_call.multiple_results = True
_call.def_impl(lambda *xs, program: program.run(xs))
_call.def_abstract_eval(_abstract)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, _lower)
kernels.expansion("program")(lambda *xs, program: program.inline(*xs))
