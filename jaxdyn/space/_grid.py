"""A line or a plane of equal cells, and movement over it."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.status import mask
from .._jax.tracing import is_concrete
from . import _kernels
from ._axis import Axis, Coefficient, Inflow
from ._context import current
from ._summaries import AbstractSummaries, Profile
from ._tracking import Tracked, record

_SCHEMES = ("auto", "centred", "limited", "upwind")


class Grid(AbstractSummaries):
    """`cells` equal cells from `lower` to `upper`: a line if these are numbers, and a plane if they are pairs (x, y).

    A field is an array whose last axis, or last two, run over the cells. The movement operators are second order, and
    conserve totals unless a wall absorbs or holds a value. Each method raises `ValueError` if a field does not fit.

    Args:
        lower: The left end, or the lower left corner.
        upper: The right end, or the upper right corner.
        cells: How many cells there are along each axis; at least 3.
        boundary: "no_flux", "periodic" or "absorbing" (zero at the wall); or one of these for each axis.
        habitat: A Boolean field, or a function of the coordinates that gives one. Its edge is like a wall, and reflects
            on a periodic axis. The state of a model never changes in the cells outside it.

    Raises:
        ValueError: If the ends are not finite and in order, the habitat does not fit, or any argument is traced.

    Example:
        >>> grid = jd.Grid(0, 3, cells=3)
        >>> grid.diffusion([0.0, 1.0, 0.0]).tolist()
        [1.0, -2.0, 1.0]
    """

    def __init__(self, lower: Any, upper: Any, cells: Any, *, boundary: Any = "no_flux", habitat: Any = None) -> None:
        self._lay_out(lower, upper, cells, boundary)
        self._bits = None  # set first, as a habitat that is a function reads the grid's coordinates
        if habitat is not None:
            self._bits = self._packed(habitat)

    def __repr__(self) -> str:
        ends = [", ".join(f"{x:g}" for x in np.ravel(end)) for end in (self.lower, self.upper)]
        parts = [*(f"({end})" if len(self.shape) > 1 else end for end in ends), f"cells={self.cells}"]
        parts += [] if self.boundary == "no_flux" else [f"boundary={self.boundary!r}"]
        parts += [] if (habitat := self.habitat) is None else [f"habitat=<{habitat.sum()} cells>"]
        return f"Grid({', '.join(parts)})"

    def track(self, density: Profile, *, log: bool = False) -> Float[Array, "*batch cell"]:
        """Declare, inside `vector_field`, that a density lives on this grid.

        `jd.simulate` then uses its method for grids, and warns if the grid is too short or too coarse for the density.
        The movement operators call this themselves, so only an operator of your own needs it.

        Args:
            density: A field.
            log: Whether the field is the logarithm of the density.

        Returns:
            The field, as an array.

        Raises:
            ValueError: If it does not fit the grid.
        """
        return self._track(density, log=log, may_ripple=not log)

    def diffusion(
        self, density: Profile, coefficient: ArrayLike | None = None, *, walls: Any = None
    ) -> Float[Array, "*batch cell"]:
        """The rate at which diffusion changes a density.

        Args:
            density: The field N.
            coefficient: D, as a number or a field; by default 1. A place where it is 0 at any density is a barrier.
                Inside a model it may depend on the state, as in `diffusion(N, 0.02 * N)`.
            walls: Values held at the walls, whatever the grid's `boundary`: `(left, right)`, or on a plane
                `((left, right), (bottom, top))`. Each is None, a number, or a number for each cell along the wall.
                Inside a model, `advection` of the same density carries these values in.

        Returns:
            The field ∇·(D ∇N).

        Raises:
            ValueError: If D is negative, or `walls` does not fit. A traced D that is negative gives NaN.
        """
        (D, negative), held = self._coefficient(coefficient, density), self._walls(walls)
        n = self._track(density, held=walls is not None, negative=negative)
        if walls is not None:
            current().hold(self, n, held)
        return _sum(axis.diffusion(n, D, ends) for axis, ends in zip(self._axes, held, strict=True))

    def advection(
        self, density: Profile, velocity: Any = 1.0, *, scheme: str = "auto", walls: Any = None
    ) -> Float[Array, "*batch cell"]:
        """The rate at which a flow changes a density. It crosses only walls that absorb or hold a value.

        Args:
            density: The field N.
            velocity: The velocity v to the right, as a number or a field. On a plane, a pair of those (v_x, v_y).
            scheme: "centred" gives ripples, which can be negative, to a profile that is steep for the grid.
                "limited" (van Leer 1977) stays positive, and is second order away from peaks, but is solved
                explicitly. "upwind" stays positive and suits the implicit solver, but is first order. "auto" is
                "centred", but a run in which that takes a density below zero starts again with "limited".
            walls: Values that the flow brings in, as in `diffusion`. Inside a model they are by default those at which
                `diffusion` holds the same density.

        Returns:
            The field -∇·(v N).

        Raises:
            ValueError: If there is no such scheme, or the velocity does not fit.
        """
        if scheme not in _SCHEMES:
            raise ValueError(f"scheme must be one of {_SCHEMES}, not {scheme!r}.")
        axes, n = self._axes, self._track(density, may_ripple=scheme in ("auto", "centred"), may_limit=scheme == "auto")
        if (
            len(axes) == 2
            and (len(velocity) if isinstance(velocity, tuple | list) else (*np.shape(velocity), 0)[0]) != 2
        ):
            raise ValueError("On a plane the velocity must be a pair (v_x, v_y), of numbers or fields.")
        parts = [self._varying(v, "velocity") for v in (velocity if len(axes) == 2 else [velocity])]
        parts = [v if v.ndim else jnp.full(self.shape, v) for v in parts]
        context = current()
        if walls is not None:
            inflows = [[Inflow(ends)] for ends in self._walls(walls)]
        else:
            inflows = context.inflows_of(self, n) or [[] for _ in axes]

        def flux(axis: Axis, v: Array) -> Array:
            if scheme != "auto":
                return axis.flux(n, v, scheme)
            centred = axis.flux(n, v, "centred")
            if context.limited is None:
                return centred
            return jnp.where(context.limited, axis.flux(n, v, "limited"), centred)

        each = zip(axes, parts, inflows, strict=True)
        return _sum(axis.advection(n, v, flux(axis, v), held) for axis, v, held in each)

    def log_diffusion(self, log_density: Profile, coefficient: ArrayLike | None = None) -> Float[Array, "*batch cell"]:
        """The rate at which diffusion changes a log density. It is right however small the density is.

        Args:
            log_density: The field ln N.
            coefficient: D, as in `diffusion`.

        Returns:
            The field ∇·(D ∇N) / N.
        """
        D, negative = self._coefficient(coefficient, log_density)
        u = self._track(log_density, log=True, negative=negative)
        return _sum(axis.log_diffusion(u, D) for axis in self._axes)

    def gene_flow(
        self, trait: Profile, log_density: Profile, coefficient: ArrayLike | None = None
    ) -> Float[Array, "*batch cell"]:
        """The rate at which diffusing individuals change the mean trait.

        Args:
            trait: The mean trait Z, as a field.
            log_density: The field ln N.
            coefficient: D, as in `diffusion`.

        Returns:
            The field ∇·(D ∇Z) + 2 D ∇ln N · ∇Z.
        """
        u, z, (D, _) = (
            self._field(log_density, "log_density"),
            self._field(trait, "trait"),
            self._coefficient(coefficient, trait),
        )
        return _sum(axis.gene_flow(z, u, D) for axis in self._axes)

    def convolve(
        self, density: Profile, kernel: Callable[[Array], ArrayLike], *, normalise: bool = True
    ) -> Float[Array, "*batch cell"]:
        """A density after dispersal by a kernel, or the density that competitors feel through one.

        What passes a no-flux wall is reflected, and what would land outside the habitat stays where it was. If the grid
        absorbs, both are lost. The transform cannot resolve values below 4e-15 of the largest, and they become 0.

        Args:
            density: The field N.
            kernel: A function k of an array of distances. It is cut off at the length of the grid, or half a ring.
                It may be narrower than a cell, or infinite at 0: it is then integrated over the cells.
            normalise: Whether to scale k to an integral of 1: over the cells or, if all walls absorb, over all space.

        Returns:
            The field ∫ k(|x - x'|) N(x') dx'.

        Raises:
            ValueError: If the kernel is not a function of distance with a finite integral.
        """
        if not callable(kernel):
            raise ValueError("kernel must be a function of distance, such as lambda r: jnp.exp(-r**2 / 2).")
        return _kernels.convolve(self._axes, self._track(density, local=False), kernel, normalise)

    def _track(self, density: Profile, *, log: bool = False, **facts: Any) -> Float[Array, "*batch cell"]:
        field = self._field(density, "log_density" if log else "density")
        record(Tracked(self, field, log, **facts))
        return field

    def _coefficient(self, given: Any, moved: Profile) -> tuple[Coefficient | None, Array | None]:
        """A diffusion coefficient; and if it is traced, whether it is negative anywhere in the habitat."""
        if given is None:
            return None, None
        D, habitat, context = self._varying(given, "coefficient"), self.habitat, current()
        if habitat is not None and D.ndim:
            D = jnp.where(habitat, D, 0.0)
        # A NumPy array cannot depend on the state.
        landscape = context.landscape_of(D, moved) if D.ndim and isinstance(given, jax.Array) else None
        if context.made_up or not is_concrete(given):
            return Coefficient(mask(D, D >= 0), landscape), jnp.any(D < 0)
        known = np.asarray(given) if habitat is None else np.where(habitat, given, 0.0)
        if not np.all((known >= 0) & (known < np.inf)):
            raise ValueError(f"A diffusion coefficient must be finite and not negative; the least is {known.min():g}.")
        return Coefficient(D, landscape), None


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
