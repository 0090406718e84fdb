"""What a movement operator needs to know about the rest of the model that calls it.

An operator sees only arrays, and two things cannot be read from those. A coefficient that is 0 may be a barrier, or a
motility that waits for density to arrive. And a flow must carry in the value that a call of `diffusion` holds at a
wall. `in_context` answers both by evaluating the model again at made-up states. Those evaluations are traced only for
models that raise the question, and XLA drops all of them but the few values that are used.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.compiling import fresh
from .._jax.jaxprs import reached_operations
from .._jax.tracing import get_opaque_trace_state
from ._axis import Inflow, Walls
from ._tracking import tracked_densities

T = TypeVar("T")

_FLAT_STATE = 0.1  # a density at which few coefficients vanish: above 0, and below a capacity of 1


class _Moved(NamedTuple):
    """A density that diffuses or flows on `grid`, and the values held at the walls of each axis."""

    grid: Any
    density: Float[Array, "*batch cell"]
    walls: list[Walls] | None = None


@dataclasses.dataclass
class Context:
    """One evaluation of a model: what its operators were given, in order, and what they are told in return."""

    level: object
    limited: Bool[Array, ""] | None = None  # whether the default scheme of advection is the limited one
    made_up: bool = False  # whether the state is, so that the values are not to be checked
    landscapes: list[Array] | None = None
    inflows: list[list[list[Inflow]]] | None = None
    coefficients: list[Array] = dataclasses.field(default_factory=list)
    held: list[_Moved] = dataclasses.field(default_factory=list)
    carried: list[_Moved] = dataclasses.field(default_factory=list)
    nested: list["Context"] = dataclasses.field(default_factory=list)  # of operators in a further transformation
    marking: bool = False  # whether diffusion leaves a mark in the traced program
    marking_nested: bool = False

    def landscape_of(self, coefficient: Array, density: Any) -> Array | None:
        """A coefficient as it would be at a flat state, where only the place makes it vary."""
        if self.marking:
            _diffusion_mark(coefficient, jnp.asarray(density))
        self.coefficients.append(coefficient)
        return None if self.landscapes is None else self.landscapes[len(self.coefficients) - 1]

    def hold(self, grid: Any, density: Array, walls: list[Walls]) -> None:
        """Note that diffusion holds a density at some walls."""
        self.held.append(_Moved(grid, density, walls))

    def inflows_of(self, grid: Any, density: Array) -> list[list[Inflow]] | None:
        """For each axis, the values at which diffusion holds a density that a flow carries."""
        self.carried.append(_Moved(grid, density))
        return None if self.inflows is None else self.inflows[len(self.carried) - 1]


_current: contextvars.ContextVar[Context | None] = contextvars.ContextVar("movement", default=None)


def current() -> Context:
    """The context of an operator. It is empty outside a model, and inside a `vmap` or `jit` of the model's own."""
    context, level = _current.get(), get_opaque_trace_state()
    if context is None:
        return Context(level)
    if context.level == level:
        return context
    context.nested.append(Context(level, made_up=context.made_up, marking=context.marking_nested))
    return context.nested[-1]


def in_context(equations: Callable[[Array], T], y: Float[Array, " n"], limited: Bool[Array, ""] | None) -> T:
    """`equations(y)` for a flat state, with each operator told what it needs of the others."""
    with _entered(limited=limited) as first:
        result = equations(y)
    _check_nested(first, equations, y)
    flows_from_a_wall = bool(first.held and first.carried)
    if not (first.coefficients or flows_from_a_wall):
        return result
    landscapes = inflows = None
    with tracked_densities(alone=True):
        if first.coefficients:
            with _entered(made_up=True) as flat:
                equations(jnp.full(y.shape, _FLAT_STATE))
            landscapes = flat.coefficients
        if flows_from_a_wall:
            # Two species may both be 0, so densities are told apart at a state whose entries all differ.
            with _entered(made_up=True) as numbered:
                equations(1.0 + jnp.arange(y.size, dtype=float))
            inflows = [_inflows(carried, numbered.held, first.held) for carried in numbered.carried]
        with _entered(limited=limited, landscapes=landscapes, inflows=inflows):
            return equations(y)


def _check_nested(context: Context, equations: Callable[[Array], Any], y: Float[Array, " n"]) -> None:
    """Refuse operators that need to be told about the model, but lie where no value can reach them or leave them."""
    everywhere = [context, *context.nested]
    held = [(each, moved.grid) for each in everywhere for moved in each.held]
    carried = [(each, moved.grid) for each in everywhere for moved in each.carried]
    if any(grid == other and not (a is context and b is context) for a, grid in held for b, other in carried):
        raise ValueError(
            "Inside a vmap, jit or loop of the model's own, a flow cannot learn which values diffusion holds at the "
            "walls. Give advection its own walls=, with None for a wall that holds nothing."
        )
    if not any(each.coefficients for each in context.nested):
        return

    def marked(y: Array) -> None:
        with _entered(made_up=True, marking_nested=True):
            equations(y)

    with tracked_densities(alone=True), fresh.in_context(fresh.new_context()):  # or JAX would not run a jit again
        traced = jax.make_jaxpr(marked)(y)
    if ("_diffusion_mark", [True, True]) in reached_operations(traced.jaxpr, [True]):
        raise ValueError(
            "Inside a vmap, jit or loop of the model's own, a coefficient of diffusion cannot depend on the state, as "
            "a front could not enter empty cells. Call the operator outside it: it takes a stack of fields."
        )


@jax.jit
def _diffusion_mark(coefficient: Array, density: Array) -> Array:
    return jnp.sum(coefficient) + jnp.sum(density)


@contextlib.contextmanager
def _entered(**facts: Any) -> Iterator[Context]:
    context = Context(get_opaque_trace_state(), **facts)
    token = _current.set(context)
    try:
        yield context
    finally:
        _current.reset(token)


def _inflows(carried: _Moved, numbered: list[_Moved], real: list[_Moved]) -> list[list[Inflow]]:
    """The `real` held values, each for those fields of a carried stack that are the same in the `numbered` state."""
    rank = len(carried.grid.shape)
    first_cell = (..., *[slice(1)] * rank)
    found: list[list[Inflow]] = [[] for _ in range(rank)]
    for held, (_, _, walls) in zip(numbered, real, strict=True):
        if held.grid == carried.grid and walls is not None:
            same = jnp.any(carried.density[first_cell][..., None] == held.density[first_cell].ravel(), axis=-1)
            for inflows, ends in zip(found, walls, strict=True):
                inflows.append(Inflow(ends, same))
    return found
