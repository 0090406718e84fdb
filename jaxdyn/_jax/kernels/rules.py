"""From a traced program to a graph: which rule each primitive takes, and the rules for calls, loops and branches."""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import JaxprEqn, Literal

from ..jaxprs import inner_jaxprs, low_level, scan_lengths
from . import arithmetic, arrays, indexing
from .arrays import Array, Formula, Index, carried, restored, scalar
from .expansions import EXPANSIONS
from .graph import BOOL, F32, F64, I32, U64, Graph, Node, Unsupported, where
from .indexing import Outputs

_CHEAP, _COSTLY = 2, 40  # the costs above which a formula is stored if it is read twice, and if it is read once
_MOST_UNROLLED = 4000  # primitives in all the turns of a loop that is written out
_ONCE_ONLY = 64  # an array outside all loops may be this many times larger than one in a loop

# Comparisons and selections are left out, since a solver uses those on the whole array of its outputs.
_WORK = {"add", "sub", "mul", "div", "exp", "log", "pow", "dot_general", "reduce_sum", "shift_right_logical"}
_BATCHES = {"per_cell", "where_needed"}
_IDENTITIES = {"copy", "device_put", "name", "optimization_barrier", "random_clone", "stop_gradient"}
_IDENTITIES |= {"nonbatchable", "nondifferentiable_backward"}  # Equinox's
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint", "xla_metadata_call"}
_DEFINED_BY_IMPLEMENTATION = {"maybe_set", "vprim"}  # Equinox writes these as JAX functions


def dtype_of(aval: Any) -> np.dtype:
    """The type of an array's entries, if a kernel has it."""
    dtype = getattr(aval, "dtype", None)
    if dtype == jax.dtypes.float0:
        return BOOL
    if str(dtype) == "key<fry>":
        return U64
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype in (F32, F64)):
        raise Unsupported(f"it has values of type {dtype}")
    return dtype


def is_key(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)


class Limits(NamedTuple):
    """How much a cell may do one entry after another, where XLA would spread the work over the whole device.

    `entries` is for arithmetic on an array in a loop, and `inner_cells` for a batch within the cell.
    """

    entries: int
    inner_cells: int


class Translator:
    """Adds the operations of traced programs to a graph."""

    def __init__(self, graph: Graph, limits: Limits) -> None:
        self.graph, self._limits = graph, limits
        self._loop_depth = 0
        self._expanded: dict[int, tuple[JaxprEqn, Any]] = {}
        self._control = {
            "cond": self._cond,
            "while": self._while,
            "scan": self._scan,
            "custom_linear_solve": self._linear_solve,
            "platform_index": self._platform_index,
        }

    def call(self, program: Any, operands: Sequence[Array]) -> list[Array]:
        """The results of a jaxpr, closed or not."""
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", [])
        values = dict(zip(jaxpr.invars, operands, strict=True))
        values |= {var: self._constant(value, var) for var, value in zip(jaxpr.constvars, constants, strict=True)}
        equations, readers = _needed(jaxpr)

        def read(var: Any) -> Array:
            return self._constant(var.val, var) if isinstance(var, Literal) else values[var]

        for eqn in equations:
            results = self._apply(eqn, [read(var) for var in eqn.invars])
            for var, result in zip(eqn.outvars, results if isinstance(results, list) else [results], strict=True):
                if readers[var]:
                    is_kept = result.is_small or result.cost > (_CHEAP if readers[var] > 1 else _COSTLY)
                    values[var] = result.computed() if is_kept else result
        return [read(var) for var in jaxpr.outvars]

    def _constant(self, value: Any, var: Any) -> Array:
        dtype = dtype_of(var.aval)
        if isinstance(value, Tracer):
            raise Unsupported("it closes over a traced value")
        if var.aval.dtype == jax.dtypes.float0:
            value = np.zeros(var.aval.shape)
        elif is_key(var.aval):
            with jax.ensure_compile_time_eval():
                value = np.ascontiguousarray(jax.random.key_data(value)).view(U64)[..., 0]
        return arrays.constant(self.graph, np.asarray(value).astype(dtype))

    def _apply(self, eqn: JaxprEqn, operands: list[Array]) -> Array | list[Array]:
        name, params = eqn.primitive.name.replace("-", "_"), eqn.params
        avals: list[Any] = [var.aval for var in eqn.outvars]
        out = Outputs(self.graph, [aval.shape for aval in avals], [dtype_of(aval) for aval in avals])
        self._check_limits(name, out, operands, params)
        if name in arithmetic.RULES:
            if params.get("out_dtype") is not None:
                raise Unsupported(f"its {name} widens the result")
            given = {key: params[key] for key in arithmetic.PARAMETERS if key in params}
            return _entrywise(out, functools.partial(arithmetic.RULES[name], **given), operands)
        if name in indexing.RULES:
            return indexing.RULES[name](out, *operands, **params)
        if name in _IDENTITIES:
            return operands
        if name in _CALLS:
            return self.call(params.get("jaxpr") or params["call_jaxpr"], operands)
        if name in self._control:
            return self._control[name](out, *operands, **params)
        if name in EXPANSIONS or name in _DEFINED_BY_IMPLEMENTATION:
            return self.call(self._expansion(eqn, EXPANSIONS.get(name, eqn.primitive.impl)), operands)
        raise Unsupported(f"there is no rule for the primitive {name}")

    def _check_limits(self, name: str, out: Outputs, operands: list[Array], params: Any) -> None:
        if name in _WORK:
            entries = max([math.prod(out.shapes[0]), *(x.size for x in operands)])
            if entries > self._limits.entries * (1 if self._loop_depth else _ONCE_ONLY):
                raise Unsupported(f"a cell computes with an array of {entries} entries")
        if name in _BATCHES:
            cells = math.prod(params["shape"] if name == "per_cell" else operands[0].shape)
            if cells > max(self._limits.inner_cells, 1):
                raise Unsupported(f"a cell holds a batch of {cells}, which is better as a kernel of its own")

    def _in_loop(self, program: Any, operands: Sequence[Array]) -> list[Array]:
        self._loop_depth += 1
        results = self.call(program, operands)
        self._loop_depth -= 1
        return results

    def _expansion(self, eqn: JaxprEqn, function: Callable[..., Any]) -> Any:
        if id(eqn) not in self._expanded:  # a loop that is written out meets its equations again
            traced = jax.make_jaxpr(functools.partial(function, **eqn.params))(*(var.aval for var in eqn.invars))
            self._expanded[id(eqn)] = eqn, low_level(traced)
        return self._expanded[id(eqn)][1]

    def _cond(self, out: Outputs, index: Array, *operands: Array, branches: Sequence[Any], **_: Any) -> list[Array]:
        if index.at().known is not None:
            return self.call(branches[np.clip(index.at().known, 0, len(branches) - 1)], operands)
        like = [Formula(self.graph, *each, _unread, 0) for each in zip(out.shapes, out.dtypes, strict=True)]

        def from_branch(number: int) -> list[Node]:
            def this() -> list[Node]:
                return carried(self.call(branches[number], operands))

            if number == len(branches) - 1:
                return this()
            return self.graph.branch(index.at() <= number, this, lambda: from_branch(number + 1))

        return restored(from_branch(0), like)

    def _while(
        self, out: Outputs, *operands: Array, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
    ) -> list[Array]:
        constants = [x.computed() for x in operands[: cond_nconsts + body_nconsts]]
        starts = operands[cond_nconsts + body_nconsts :]

        def tests(state: list[Array]) -> Array:
            """One test, or one for each element of a `vmap` within the cell."""
            return self.call(cond_jaxpr, [*constants[:cond_nconsts], *state])[0].computed()

        def with_test(state: Sequence[Array]) -> list[Node]:
            nodes = carried(state)
            going = tests(restored(nodes, starts))
            return [indexing.total(self.graph, "or", BOOL, going.shape, going.at), *nodes]

        def step(nodes: list[Node]) -> list[Node]:
            old = restored(nodes[1:], starts)
            new = self._in_loop(body_jaxpr, [*constants[cond_nconsts:], *old])
            if cond_jaxpr.out_avals[0].shape:
                new = list(map(functools.partial(_where_leading, tests(old)), new, old))
            return with_test(new)

        return restored(self.graph.while_loop(step, with_test(starts))[1:], starts)

    def _scan(
        self, out: Outputs, *operands: Array, jaxpr: Any, length: int, reverse: bool, **params: Any
    ) -> list[Array]:
        fixed, changing = scan_lengths(params)
        constants = [x.computed() for x in operands[:fixed]]
        inputs = operands[fixed + changing :]
        outputs = [arrays.empty(self.graph, *each) for each in zip(out.shapes, out.dtypes, strict=True)][changing:]

        def step(turn: arrays.Position, state: list[Array]) -> list[Array]:
            row = length - 1 - turn if reverse else turn
            found = self._in_loop(jaxpr, [*constants, *state[:changing], *(_row(x, row) for x in inputs)])
            filled = (_with_row(x, row, new) for x, new in zip(state[changing:], found[changing:], strict=True))
            return [*(x.computed() for x in found[:changing]), *filled]

        state = [*operands[fixed : fixed + changing], *outputs]
        turns = self.graph.unrolling.turns
        if length > 1 and (length > turns or length * _straight_length(jaxpr, turns) > _MOST_UNROLLED):
            return arrays.repeat(self.graph, length, step, state)
        for turn in range(length):
            state = step(turn, state)
        return state

    def _linear_solve(self, out: Outputs, *operands: Array, const_lengths: Any, jaxprs: Any) -> list[Array]:
        first = const_lengths.matvec + const_lengths.vecmat
        return self.call(
            jaxprs.solve, [*operands[first : first + const_lengths.solve], *operands[sum(const_lengths) :]]
        )

    def _platform_index(self, out: Outputs, *, platforms: Sequence[Any]) -> Array:
        """A cell runs by itself, from start to end, so even on a GPU it takes the code for a CPU."""
        chosen = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return scalar(self.graph.constant(chosen, I32))


def _needed(jaxpr: Any) -> tuple[list[JaxprEqn], collections.Counter[Any]]:
    """The equations that lead to a result, and how often each variable is read."""
    readers = collections.Counter(var for var in jaxpr.outvars if not isinstance(var, Literal))
    equations = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or any(readers[var] for var in eqn.outvars):
            equations.append(eqn)
            readers.update(var for var in eqn.invars if not isinstance(var, Literal))
    return equations[::-1], readers


def _straight_length(program: Any, most_turns: int) -> float:
    """The number of primitives in a program, or infinity if it has a `while` loop, which would dwarf a turn's cost."""
    length = 0.0
    for eqn in getattr(program, "jaxpr", program).eqns:
        if eqn.primitive.name == "while":
            return math.inf
        turns = eqn.params["length"] if eqn.primitive.name == "scan" else 1
        copies = turns if 1 < turns <= most_turns else 1
        length += 1 + copies * sum(_straight_length(inner, most_turns) for inner in inner_jaxprs(eqn))
    return length


def _entrywise(out: Outputs, rule: Callable[..., Node], operands: Sequence[Array]) -> Array:
    """`rule` at each index. An operand may be a scalar, or have axes of length 1."""
    shape = out.shapes[0]
    if out.graph.is_small(shape) and all(
        x.shape in (shape, ()) for x in operands
    ):  # the usual case, without its indices
        columns = (x.nodes() * (math.prod(shape) if x.shape == () else 1) for x in operands)
        return arrays.Entries(out.graph, shape, out.dtypes[0], list(map(rule, *columns)))
    operands = [x if x.shape == shape else x.computed() for x in operands]

    def entry(index: Index) -> Node:
        return rule(*(x.at([i if n > 1 else 0 for i, n in zip(index, x.shape, strict=False)]) for x in operands))

    return out.formula(entry, 1 + sum(x.cost for x in operands))


def _where_leading(tests: Array, if_true: Array, if_false: Array) -> Array:
    def entry(index: Index) -> Node:
        return where(tests.at(index[: tests.ndim]), if_true.at(index), if_false.at(index))

    return Formula(tests.graph, if_true.shape, if_true.dtype, entry, 1 + if_true.cost)


def _row(x: Array, row: arrays.Position) -> Array:
    return Formula(x.graph, x.shape[1:], x.dtype, lambda index: x.at([row, *index]), x.cost).computed()


def _with_row(x: Array, row: arrays.Position, new: Array) -> Array:
    def put(index: Index, filled: list[Array]) -> list[Array]:
        return [filled[0].with_entry([row, *index], new.at(index))]

    return arrays.iterate(x.graph, new.shape, put, [x])[0]


def _unread(index: Index) -> Node:
    raise AssertionError("This array only stands for a shape and a type.")
