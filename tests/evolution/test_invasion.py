import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from tests.evolution.examples import Competition, Predator, Seasonal, SoftSelection


class TwoPatches(jd.EvolutionaryModel):
    """The trait is the dispersal rate between patches with growth rates 1 and 2."""

    trait_bounds = (0.0, 5.0)

    def growth(self, trait, env):
        local = jnp.array([1.0, 2.0]) - env.densities.sum(axis=0)
        return jnp.diag(local) + trait * jnp.array([[-1.0, 1.0], [1.0, -1.0]])

    def initial(self, traits):
        return jd.Community(traits, jnp.ones((len(traits), 2)))


class Stages(jd.EvolutionaryModel):
    """Three stages in discrete time. The trait is fecundity, which crowding divides by 1 + N."""

    trait_bounds = (0.0, 30.0)
    discrete = True

    def growth(self, trait, env):
        return jnp.array([[0, 0, trait / (1 + env.densities.sum())], [0.5, 0, 0], [0, 0.4, 0.5]])

    def initial(self, traits):
        return jd.Community(traits, jnp.ones((len(traits), 3)))


class Allee(jd.EvolutionaryModel):
    trait_bounds = (0.0, 1.0)

    def growth(self, trait, env):
        total = env.densities.sum()
        return (total - trait) * (1 - total)


def competition_fitness(y, x, sigma=0.5):
    return 1 - y**2 - np.exp(-((y - x) ** 2) / (2 * sigma**2)) * (1 - x**2)


@given(st.floats(-1, 1), st.floats(-0.999999, 0.999999), st.floats(0.1, 2))
def test_fitness_and_gradient_match_the_closed_form(y, x, sigma):
    model = Competition(sigma=sigma)
    assert jd.invasion_fitness(model, y, x) == pytest.approx(competition_fitness(y, x, sigma), abs=1e-12)
    assert jd.selection_gradient(model, x) == pytest.approx(-2 * x, abs=1e-12)


def test_a_result_is_as_good_as_its_traits():
    resident = jd.resident(Competition(), 0.3)
    assert (resident.kind, bool(resident.stable)) == ("equilibrium", True)
    assert "densities[0]  0.91" in repr(resident)
    assert jd.invasion_fitness(Competition(), 0.5, resident) == jd.invasion_fitness(Competition(), 0.5, 0.3)
    assert jd.selection_gradient(Competition(), resident).shape == ()


def test_two_morphs_and_an_excluded_one():
    pair = jd.resident(Competition(), [-0.34098419, 0.34098419])
    np.testing.assert_allclose(pair.community.densities, 0.63372978, rtol=1e-7)
    np.testing.assert_allclose(jd.selection_gradient(Competition(), pair), [0, 0], atol=1e-7)
    excluded = jd.resident(Competition(sigma=2.0), [0.0, 0.9]).community.densities
    assert excluded[1] == 0
    assert excluded[0] == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("d", [0.0, 0.3, 4.0])
def test_the_empty_environment_of_two_patches(d):
    assert jd.invasion_fitness(TwoPatches(), d, []) == pytest.approx((3 - 2 * d + np.sqrt(1 + 4 * d**2)) / 2)


def test_classes_in_discrete_time():
    resident = jd.resident(Stages(), 10.0)
    assert resident.community.densities.sum() == pytest.approx(3, rel=1e-10)  # where R0 = 0.4 * 10 / (1 + N) is 1
    expected = np.log(max(abs(np.linalg.eigvals([[0, 0, 5], [0.5, 0, 0], [0, 0.4, 0.5]]))))
    assert jd.invasion_fitness(Stages(), 20.0, resident) == pytest.approx(expected, rel=1e-10)
    assert jd.resident(Stages(), 2.0).kind == "extinct"


def test_start_picks_among_attractors():
    assert jd.resident(Allee(), 0.3, jd.Community(0.3, 0.299)).kind == "extinct"
    assert jd.resident(Allee(), 0.3, jd.Community(0.3, 0.301)).community.densities[0] == pytest.approx(1)


def test_under_jit_vmap_and_grad_an_element_fails_alone():
    def fitness(x, optimum):
        return jd.invasion_fitness(Competition(optimum=optimum), 0.2, x, cycles=False)

    x = jnp.array([0.4, 1.5, -0.9])  # alive, out of bounds, extinct
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(fitness, 1)))(x, jnp.array([0.0, 0.0, 0.5]))
    np.testing.assert_allclose(values, [competition_fitness(0.2, 0.4), np.nan, np.nan])
    np.testing.assert_allclose(slopes, [0.4 - 0.8 * np.exp(-0.08), np.nan, np.nan])
    kinds = jax.vmap(lambda x: jd.resident(Competition(optimum=0.5), x, cycles=False).kind)(x)
    assert [kinds[i] for i in range(3)] == ["equilibrium", "unknown", "extinct"]


def test_second_derivatives_pass_through_the_equilibrium():
    hessian = jax.hessian(lambda x: jd.resident(Competition(), x).community.densities[0])(0.3)
    assert hessian == pytest.approx(-2, rel=1e-10)


def test_pip_is_indexed_by_mutant_then_resident():
    result = jd.pip(Competition(), n=21)
    np.testing.assert_allclose(result.traits, np.linspace(-1, 1, 21), atol=1e-15)
    np.testing.assert_allclose(result.fitness, competition_fitness(result.traits[:, None], result.traits), atol=1e-12)
    shifted = jd.pip(Competition(optimum=0.45), n=21)
    dead = np.asarray(shifted.traits) < -0.55
    assert np.array_equal(shifted.kind == "extinct", dead)
    assert np.array_equal(np.isnan(shifted.fitness).all(axis=0), dead)


def test_pip_under_jit_vmap_and_grad():
    def entry(sigma):
        return jd.pip(Competition(sigma=sigma), n=5, bounds=(-0.5, 0.5), cycles=False).fitness[0, 2]

    sigmas = np.array([0.4, 0.7])
    expected = -np.exp(-0.125 / sigmas**2) * 0.25 / sigmas**3
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(entry)))(sigmas), expected, rtol=1e-10)


class WrongShape(Competition):
    def growth(self, trait, env):
        return 1 - env.densities


class Kinked(Competition):
    def growth(self, trait, env):
        return 1 - jnp.sqrt(jnp.abs(trait)) - env.densities.sum()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jd.resident(Competition(), 1.5), ValueError, r"trait 1.5 is outside the bounds \(-1, 1\)"),
        (lambda: jd.invasion_fitness(Competition(), -2, 0), ValueError, "mutant trait -2 is outside"),
        (lambda: jd.resident(Competition(), [[0.1, 0.2]]), ValueError, "must be a number, or one per morph"),
        (lambda: jd.resident(WrongShape(), 0), ValueError, r"growth returned shape \(1,\), but must return a scalar"),
        (lambda: jd.resident(jd.EvolutionaryModel(), 0), ValueError, "trait_bounds must be"),
        (lambda: jd.resident(SoftSelection(), 0), ValueError, "no ecological dynamics"),
        (lambda: jd.pip(Competition), ValueError, "call it"),
        (lambda: jd.pip(Competition(), n=10**6), ValueError, "from 2 to 4001"),
        (lambda: jd.resident(Competition(), 0, jd.Community(0, -1)), ValueError, "not negative"),
        (lambda: jd.selection_gradient(Competition(optimum=3), 0), jd.SolverError, "At trait 0: The resident dies out"),
        (lambda: jd.selection_gradient(Kinked(), 0), jd.SolverError, "selection gradient is not finite"),
        (lambda: jd.resident(Predator(), 1.0, cycles=False), jd.SolverError, "not stable"),
        (lambda: jax.grad(jd.selection_gradient, 1)(Competition(optimum=3), 0.0), jd.SolverError, "dies out"),
    ],
)
def test_failures_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_32_bit_warns():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="32-bit"):
        assert jd.selection_gradient(Competition(), 0.25) == pytest.approx(-0.5, rel=1e-5)


class Cooperative(jd.EvolutionaryModel):
    threshold: float = 0.1
    trait_bounds = (0.0, 1.0)

    def growth(self, trait, env):
        total = env.densities.sum()
        return (total / self.threshold - 1) * (1 - total)


@pytest.mark.parametrize(("threshold", "density"), [(0.01, 1), (0.1, 1), (0.2, 1), (0.45, 1), (0.6, 0)])
def test_an_allee_effect_is_followed_from_the_initial_guess(threshold, density):
    assert jd.resident(Cooperative(threshold), 0.5).community.densities[0] == pytest.approx(density)


def test_a_model_that_reads_the_time_needs_a_period():
    class Forgetful(Seasonal):
        period = None

    with pytest.raises(ValueError, match="must declare its period"):
        jd.invasion_fitness(Forgetful(), 12.0, 15.0)


def test_an_excluded_morph_has_no_gradient():
    with pytest.raises(jd.SolverError, match="do not all coexist"):
        jd.selection_gradient(Competition(sigma=2.0), [0.0, 0.9])


def test_a_mutant_with_no_offspring_does_not_revive_extinct_residents():
    class Fecund(jd.EvolutionaryModel):
        trait_bounds, discrete = (0.0, 1.0), True

        def growth(self, trait, env):
            return 8 * trait * (1 - trait) / (1 + env.densities.sum())

    assert jd.pip(Fecund(), n=11).resident_status.ok.tolist() == [False] * 2 + [True] * 7 + [False] * 2
