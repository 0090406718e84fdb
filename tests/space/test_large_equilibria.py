"""Equilibria and leading eigenvalues with no Jacobian matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

RECTANGLE = jd.Grid((0, 0), (4, 2), (32, 16), boundary="absorbing")
LOSS = np.pi**2 * (1 / 4**2 + 1 / 2**2)
GRID_LOSS = 2 * (2 - 2 * np.cos(np.pi / 32) + 2 - 2 * np.cos(np.pi / 16)) * 32


class Patch(jd.Model):
    grid: jd.Grid
    r: float = 1.0
    D: float = 0.1
    K: float = 1.0

    def vector_field(self, t, n):
        return self.grid.diffusion(n, self.D) + self.r * n * (1 - n / self.K)


def growth(model):
    return jd.equilibrium(model, np.zeros(model.grid.shape)).leading_eigenvalue.real


def test_the_critical_rectangle_and_the_population_in_it():
    assert growth(Patch(RECTANGLE)) == pytest.approx(1 - 0.1 * GRID_LOSS, abs=1e-10)
    assert growth(Patch(RECTANGLE, D=1 / LOSS)) == pytest.approx(0, abs=4e-3)
    jacobian = jax.jit(jax.jacfwd(lambda n, model: model.vector_field(0, n)))
    for r, K, guess in [(1, 1, 1), (1e-6, 1e9, 0.5), (1e4, 1e-8, 3)]:
        model = Patch(RECTANGLE, r, 0.1 * r, K)
        found = jd.equilibrium(model, np.full(RECTANGLE.shape, guess * K))
        assert found.stable and found.state.min() > 0 and found.jacobian is None and "512 states" in repr(found)
        np.testing.assert_allclose(model.vector_field(0, found.state) / (r * K), 0, atol=1e-11)
        dense = np.linalg.eigvalsh(np.reshape(jacobian(found.state, model), (512, 512)))
        np.testing.assert_allclose(found.eigenvalues, dense[-1:], rtol=1e-8)
    assert np.all(jd.equilibrium(Patch(RECTANGLE, D=1), np.ones(RECTANGLE.shape)).state == 0)
    with pytest.raises(ValueError, match="not negative"):
        growth(Patch(RECTANGLE, D=-1))


@pytest.mark.slow
def test_the_critical_disc_is_right_to_first_order():
    for cells in (32, 128):
        disc = jd.Grid((-1, -1), (1, 1), (cells, cells), boundary="absorbing", habitat=lambda x, y: x**2 + y**2 < 1)
        assert growth(Patch(disc, D=1 / 2.404826**2)) == pytest.approx(0, abs=0.5 * disc.spacing[0])


@pytest.mark.slow
def test_derivatives_in_a_batch_and_to_second_order():
    def at_rest(D):
        found = jd.equilibrium(Patch(RECTANGLE, D=D), np.ones(RECTANGLE.shape))
        return found.leading_eigenvalue.real + RECTANGLE.total(found.state)

    Ds = jnp.array([0.0999, 0.1, 0.1001, 1.0])
    (values, slopes), (_, curvatures) = jax.vmap(lambda D: jax.jvp(jax.value_and_grad(at_rest), (D,), (jnp.ones(()),)))(
        Ds
    )
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-4, rtol=1e-6)
    np.testing.assert_allclose(curvatures[1], (slopes[2] - slopes[0]) / 2e-4, rtol=1e-4)
    np.testing.assert_allclose([slopes[3], curvatures[3]], [-GRID_LOSS, 0], atol=1e-6)


@pytest.mark.slow
def test_selection_favours_slow_dispersal_in_a_fixed_landscape():
    class Rare(jd.Model):
        resident: jax.Array
        D: float

        def vector_field(self, t, n):
            return RECTANGLE.diffusion(n, self.D) + n * (1 - self.resident)

    def fitness(Ds):
        n = jd.equilibrium(Patch(RECTANGLE, D=Ds[1]), np.ones(RECTANGLE.shape)).state
        return jd.equilibrium(Rare(n, Ds[0]), np.zeros(RECTANGLE.shape)).leading_eigenvalue.real, n

    (value, n), slopes = jax.value_and_grad(fitness, has_aux=True)(jnp.array([0.1, 0.1]))
    gradient = jnp.vdot(n, RECTANGLE.diffusion(n)) / jnp.vdot(n, n)  # the resident is the eigenvector (Hastings 1983)
    assert abs(value) < 1e-10 and gradient < 0
    np.testing.assert_allclose(slopes, [gradient, -gradient], rtol=1e-6)


@pytest.mark.slow
def test_a_complex_pair_leads_and_a_conserved_total_is_held():
    grid = jd.Grid((0, 0), (5, 5), (12, 12))

    class Chain(jd.Model):  # nutrient, plants and grazers, which are counted in other units
        def vector_field(self, t, y):
            food, plants, grazers = y[0], y[1], y[2] / 1000
            growth, grazing = food * plants, 2 * plants * grazers
            rates = jnp.stack([0.2 * grazers - growth, growth - grazing, 1000 * (grazing - 0.2 * grazers)])
            return rates + grid.diffusion(y)

    guess = np.reshape([0.6, 0.1, 300], (3, 1, 1)) * (1 + 0.2 * np.cos(np.pi * grid.x / 5) + 0 * grid.y)
    found = jd.equilibrium(Chain(), guess)
    np.testing.assert_allclose(found.state[:, 3, 7], [0.6, 0.1, 300])
    values = np.linalg.eigvals([[-0.1, -0.6, 0.2], [0.1, 0, -0.2], [0, 0.6, 0]])
    assert found.stable and found.conserved == 1
    np.testing.assert_allclose(found.leading_eigenvalue, values[values.imag.argmax()], rtol=1e-7)


@pytest.mark.slow
def test_dispersal_by_a_kernel_in_discrete_time():
    grid = jd.Grid((0, 0), (6, 4), (24, 20), boundary="absorbing")

    class Annual(jd.Model):
        discrete = True

        def step(self, t, n):
            return grid.convolve(2 * n / (1 + n), lambda r: jnp.exp(-(r**2) / 2) / (2 * np.pi), normalise=False)

    def kept(x, h):  # the kernel is a product of one for each axis
        return np.linalg.eigvalsh(h * np.exp(-(np.subtract.outer(x, x) ** 2) / 2) / np.sqrt(2 * np.pi))[-1]

    rare, common = (jd.equilibrium(Annual(), np.full(grid.shape, n)) for n in (0, 1))
    assert not rare.stable and common.stable
    np.testing.assert_allclose(rare.eigenvalues[0], 2 * kept(np.ravel(grid.x), 0.25) * kept(np.ravel(grid.y), 0.2))
    np.testing.assert_allclose(common.state, jd.simulate(Annual(), np.ones(grid.shape), [0, 100]).final, rtol=1e-9)
