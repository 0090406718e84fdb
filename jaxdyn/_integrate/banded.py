"""Jacobians of fields on a line of cells, each coupled to its two neighbours, and solves with them.

JAX and lineax have no block-tridiagonal solver, so here is the block Thomas algorithm: linear in time and memory.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.equations import Field, Scalar, Vector
from .._jax.fusion import one_kernel, stored
from .._jax.tracing import tolerance
from .._solve.linear import generic_direction
from .rosenbrock import Factors, LinearMap, finite_part

Blocks = Float[Array, "field field cell"]
Fields = Float[Array, "field cell"]


class Banded(eqx.Module):
    """The structure of a state that is a run of whole fields, each of `cells` entries."""

    cells: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def __call__(self, jacobian: LinearMap, factor: Scalar, size: Vector) -> Factors:
        def apply(fields: Fields) -> Fields:
            return factor * self._fields(finite_part(jacobian(self._vector(fields))))

        # Cells three apart share no row, so three products for each field give every entry.
        count, cells = jax.eval_shape(self._fields, size).shape
        colour = np.arange(cells) % 3
        seeds = jnp.eye(count, dtype=size.dtype)[:, :, None] * (colour == jnp.arange(3)[:, None, None, None])
        images = jax.vmap(jax.vmap(apply, out_axes=1))(seeds)
        lower, diagonal, upper = (
            -jnp.where(own == 0, images[0], jnp.where(own == 1, images[1], images[2]))
            for own in ((colour - 1) % 3, colour, (colour + 1) % 3)
        )
        lower, upper = lower * (np.arange(cells) > 0), upper * (np.arange(cells) < cells - 1)

        probe = self._fields(generic_direction(len(size)))
        missed = apply(probe) + _times(lower, _previous(probe)) + _times(diagonal, probe) + _times(upper, _next(probe))
        scale = 1 + _times(jnp.abs(lower) + jnp.abs(diagonal) + jnp.abs(upper), jnp.ones_like(probe))
        fits = ~jnp.any(jnp.abs(missed) > tolerance(1e-10) * scale)

        factors = _eliminate(lower, diagonal + jnp.eye(count, dtype=size.dtype)[:, :, None], upper)

        def solver(substitute: Callable[..., Fields]) -> LinearMap:
            kernel = one_kernel(lambda factors, b: self._vector(substitute(*factors, self._fields(b))))
            return lambda b: kernel(factors, b)

        return Factors(solver(_substitute), solver(_substitute_transposed), fits)

    def by_field(self, field: Field, t: Scalar, y: Vector) -> Vector:
        """`field(t, y)`, computed a field at a time. XLA vectorises that, but not a concatenation of formulas."""
        rate = field(t, stored(y))
        return stored(jnp.concatenate([stored(rate[i : i + self.cells]) for i in range(0, len(y), self.cells)]))

    def _fields(self, vector: Vector) -> Fields:
        """A ring is folded in two, which makes it a line with twice the fields."""
        fields = vector.reshape(-1, self.cells)
        if not self.periodic:
            return fields
        half = (self.cells + 1) // 2
        return jnp.concatenate([fields[:, :half], _pad(fields[:, half:][:, ::-1], 0, self.cells % 2)])

    def _vector(self, fields: Fields) -> Vector:
        if self.periodic:
            out, back = jnp.split(fields, 2)
            fields = jnp.concatenate([out, back[:, : self.cells // 2][:, ::-1]], axis=1)
        return fields.ravel()


@one_kernel
def _eliminate(lower: Blocks, diagonal: Blocks, upper: Blocks) -> tuple[Array, Array, Array]:
    """Each cell's inverse pivot block, and that times its two couplings, with the cell as the first axis.

    There is no pivoting, which diffusion does not need. So no row is mixed into one that does not depend on it, and a
    field that is exactly zero stays so.
    """

    def cell(right: Array, blocks: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        inverse = _invert(blocks[1] - _times(blocks[0][:, :, None], right))
        left, right = _times(inverse[:, :, None], blocks[0]), _times(inverse[:, :, None], blocks[2])
        return right, (inverse, left, right)

    lower, diagonal, upper = (jnp.moveaxis(blocks, -1, 0) for blocks in (lower, diagonal, upper))
    return jax.lax.scan(cell, jnp.zeros_like(upper[0]), (lower, diagonal, upper))[1]


def _substitute(inverse: Array, left: Array, right: Array, b: Fields) -> Fields:
    def down(x: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x = _times(cell[0], cell[2]) - _times(cell[1], x)
        return x, x

    def up(x: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        x = cell[1] - _times(cell[0], x)
        return x, x

    zero = jnp.zeros_like(b[:, 0])
    return jax.lax.scan(up, zero, (right, jax.lax.scan(down, zero, (inverse, left, b.T))[1]), reverse=True)[1].T


def _substitute_transposed(inverse: Array, left: Array, right: Array, b: Fields) -> Fields:
    def down(carried: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        x = cell[1] - carried
        return _times(cell[0].T, x), x

    def up(carried: Array, cell: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        x = cell[2] - carried
        return _times(cell[1].T, x), _times(cell[0].T, x)

    zero = jnp.zeros_like(b[:, 0])
    return jax.lax.scan(up, zero, (inverse, left, jax.lax.scan(down, zero, (right, b.T))[1]), reverse=True)[1].T


def _invert(block: Float[Array, "field field"]) -> Float[Array, "field field"]:
    """Gauss-Jordan elimination in place."""

    def eliminate(k: Array, a: Array) -> Array:
        here = jnp.arange(len(block)) == k
        row = jnp.where(here, 1.0, a[k]) * (1 / a[k, k])
        return jnp.where(here[:, None], row, jnp.where(here, 0.0, a) - a[:, k][:, None] * row)

    return jax.lax.fori_loop(0, len(block), eliminate, block)


def _times(blocks: Array, fields: Array) -> Array:
    return sum((blocks[:, k] * fields[k] for k in range(1, len(fields))), blocks[:, 0] * fields[0])


def _pad(array: Array, before: int, after: int) -> Array:
    return jax.lax.pad(array, jnp.zeros((), array.dtype), [(0, 0, 0)] * (array.ndim - 1) + [(before, after, 0)])


def _previous(array: Array) -> Array:
    return _pad(array[..., :-1], 1, 0)


def _next(array: Array) -> Array:
    return _pad(array[..., 1:], 0, 1)
