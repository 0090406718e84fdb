"""Moving, indexing and combining arrays, both small ones in registers and large ones in memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from tests.kernels.helpers import assert_as_xla, by_kernel, by_xla

CELLS = 11  # which fills no whole number of vectors
SHAPES = pytest.mark.parametrize("shape", [(3, 4), (19, 5), (18, 21)])


def matrices(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(CELLS, *shape))


@SHAPES
def test_views(shape):
    def views(x):
        padded = lax.pad(x, 7.0, [(2, -1, 1), (-1, 3, 0)])
        joined = jnp.concatenate([x, x[:0], 2 * x[::-2], x[:1]]), jnp.stack([x, -x, x], 1), jnp.tile(x, (2, 3))
        reshaped = x.T.reshape(-1), x.reshape(1, -1, shape[0]), lax.reshape(x, (x.size,), (1, 0)), x[:, None] + x
        return padded, joined, reshaped, jnp.split(x, [1, 2]), jnp.unstack(x, axis=1), jnp.roll(x, 2), jnp.tril(x)

    assert_as_xla(views, matrices(shape), rtol=0)


@SHAPES
def test_reductions_and_products(shape):
    def combined(x):
        sums = x.sum(), x.prod(0), x.max(1), x.min(0), (x > 0).any(1), (x > -1).all(0), x[:0].sum(0)
        places = x.argmax(0), x.argmin(1), jnp.round(x).argmax()
        running = x.cumsum(0), x.cumprod(1), lax.cummax(x, 1, reverse=True)
        products = x @ x.T, jnp.einsum("ij,ik->kij", x, x), x @ x[0]
        return sums, places, running, products, jnp.sort(x, 0), jnp.argsort(jnp.round(x), 1)

    x = matrices(shape)
    x[0, 1, 2], x[1, 0, 0] = np.nan, -np.inf
    with jax.default_matmul_precision("highest"):
        for cell in (x, x[2:]):
            ours = by_kernel(combined, cell)
            for i in (0, 1, -1):  # one cell at a time, since XLA skips NaN in the maximum of a large array
                for a, b in zip(ours, by_xla(combined, cell[i][None]), strict=True):
                    np.testing.assert_allclose(a[i], b[0], rtol=1e-12, atol=1e-13)


@SHAPES
def test_indices_in_and_out_of_range(shape):
    def indexed(x, i, rows):
        windows = lax.dynamic_slice(x, (i, 1), (2, 2)), lax.dynamic_update_slice(x, -x[:2, :3], (i, -i))
        picked = x[i], x[rows, i], x.at[rows].get(mode="fill"), x.at[:, rows].get(mode="clip")
        changed = x.at[i].set(1.0), x.at[rows, 1].add(x[0, 0]), x.at[rows].max(0.0, mode="clip"), x.at[i, i].mul(3.0)
        batched = jax.vmap(lambda row, j: (row[j], row.at[j].set(0.0)))(x[:3], rows)
        return (
            windows,
            picked,
            changed,
            (x > 0).at[rows].max(True),
            batched,
            jnp.arange(50.0)[i],
            jnp.asarray(np.arange(50) % 3 == 0)[rows],
        )

    i = np.array([0, 1, 2, -1, 3, 17, 18, 19, -100, 10**6, 2**31 - 1])
    assert_as_xla(indexed, matrices(shape), i, np.random.default_rng(0).integers(-25, 25, (CELLS, 3)))


@pytest.mark.parametrize("size", [2, 5, 18])
def test_linear_solves(size):
    def solved(a, b):
        factor = jnp.tril(a) + 4 * jnp.eye(size)
        triangular = [
            lax.linalg.triangular_solve(factor, a, left_side=left, lower=True, transpose_a=turned)
            for left in (True, False)
            for turned in (True, False)
        ]
        again = jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a), b)
        return jnp.linalg.solve(a, b), again, jnp.linalg.inv(a), jnp.linalg.det(a), lax.linalg.lu(a[:-1]), triangular

    assert_as_xla(solved, matrices((size, size)), matrices((size,), 1), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("shape", "full"), [((1, 3), True), ((4, 4), True), ((3, 22), False), ((6, 3), True)])
def test_singular_values_and_vectors(shape, full):
    x = matrices(shape)
    x[0], x[1, -1], x[2], x[3] = 0, x[1, 0], 1e200 * x[2], np.outer(x[3, :, 0], x[3, 0])
    left, values, right = map(np.asarray, by_kernel(lambda x: jnp.linalg.svd(x, full_matrices=full), x))
    scale, rank = np.maximum(np.abs(x).max((1, 2)), 1)[:, None], min(shape)
    np.testing.assert_allclose(values / scale, np.linalg.svd(x, compute_uv=False) / scale, atol=1e-14)
    product = left[..., :rank] * values[:, None] @ right[:, :rank]
    np.testing.assert_allclose(product / scale[..., None], x / scale[..., None], atol=1e-14)
    for overlaps in (left.mT @ left, right @ right.mT):
        np.testing.assert_allclose(overlaps - np.eye(overlaps.shape[-1]), 0, atol=1e-14)


def random_program(seed):
    """Nested loops and branches that pass arrays around, swap them, keep old ones and update them in place."""

    def block(random, depth, arrays):
        arrays = list(arrays)
        for _ in range(random.integers(1, 5)):
            i, j, k = random.integers(len(arrays), size=3)
            a, b = arrays[i], arrays[j]
            place = jnp.abs(a[random.integers(len(a))]) % len(a)
            seeds = random.integers(2**31, size=3)
            inner = [lambda xs, seed=seed: block(np.random.default_rng(seed), depth - 1, xs) for seed in seeds]
            match random.integers(9 if depth else 5):
                case 0 | 1:
                    arrays[k] = a.at[place].set(b[-1] + 1)
                case 2:
                    arrays[k] = (a + 3 * b[::-1]) % 101
                case 3:
                    arrays[i], arrays[j] = b, a
                case 4:
                    arrays[k] = a
                case 5:
                    arrays = lax.switch(place % 3, [*inner[:2], lambda xs: xs], arrays)
                case 6:
                    arrays = lax.fori_loop(0, place % 4, lambda _, xs, f=inner[0], a=a: f([*xs, a])[:-1], arrays)
                case 7:
                    arrays = lax.fori_loop(0, 17, lambda _, xs, f=inner[0]: f(xs), arrays)
                case 8:
                    arrays[k] = lax.cond(place % 2 == 0, inner[0], inner[1], [a, b])[0]
        return arrays

    return lambda *arrays: block(np.random.default_rng(seed), 2, arrays)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([3, 20, 20]))
def test_random_programs_give_what_xla_does(seed, length):
    columns = np.random.default_rng(seed).integers(0, 101, (3, CELLS, length))
    assert_as_xla(random_program(seed), *columns)


def test_a_loop_under_a_cells_own_vmap_and_a_scan_backwards():
    def both(x):
        halved = jax.vmap(lambda x: lax.while_loop(lambda x: jnp.abs(x) > 0.1, lambda x: x / 2, x))(x)
        return halved, lax.scan(lambda total, x: (total / 2 + x, jnp.stack([total, x])), 0.0, x, reverse=True)

    for length in (4, 40):
        assert_as_xla(both, matrices((length,)))
