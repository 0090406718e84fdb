"""The slips that a newcomer from NumPy or R makes are named, and never give a result."""

import math
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd


@pytest.mark.parametrize(
    ("rate", "error", "message"),
    [
        (lambda y: np.exp(y), ValueError, "Slip is compiled.*in place of np"),
        (lambda y: y if y[0] > 0 else -y, ValueError, "jnp.where"),
        (lambda y: y * math.exp(y[0]), ValueError, "in place of math"),
        (lambda y: jnp.array([y[1], y[2]]), IndexError, "index 2 out of bounds"),
    ],
)
def test_in_a_rate(rate, error, message):
    class Slip(jd.Model):
        def vector_field(self, t, y):
            return rate(y)

    with pytest.raises(error, match=message):
        jd.simulate(Slip(), [1, 1], [0, 1])


@pytest.mark.parametrize(
    ("rate", "error", "own_line"),
    [
        (lambda trait, env: 1 - env.density.sum(), AttributeError, "env.density.sum()"),
        (lambda trait, env: 1 if trait > 0 else 0, ValueError, "if trait > 0"),
        (lambda trait, env: jnp.ones(3), ValueError, "growth returned shape"),
    ],
)
def test_the_traceback_leads_straight_to_the_slip(rate, error, own_line, monkeypatch):
    class Slip(jd.EvolutionaryModel):
        trait_bounds = (0, 1)

        def growth(self, trait, env):
            return rate(trait, env)

    def shown():
        with pytest.raises(error) as caught:
            jd.singular_points(Slip())
        assert own_line in "".join(traceback.format_exception(caught.value))
        return len(traceback.extract_tb(caught.tb))

    monkeypatch.delenv("JAXDYN_TRACEBACK", raising=False)
    assert shown() <= 12
    monkeypatch.setenv("JAXDYN_TRACEBACK", "1")
    assert shown() > 20


def test_in_a_fitness_and_on_a_lattice():
    class Game(jd.FitnessModel):
        trait_bounds = (0, 1)

        def fitness(self, mutant, resident):
            return np.exp(mutant - resident) - 1

    class Board(jd.lattice.Model):
        def step(self, generation, state, key):
            return state + state[4, 4]

    with pytest.raises(ValueError, match="in place of np"):
        jd.selection_gradient(Game(), 0.5)
    with pytest.raises(IndexError, match="out of bounds"):
        jd.lattice.run(Board(), np.zeros((4, 4)), 1, jax.random.key(0))


def test_the_state_before_the_time_and_a_parameter_with_no_annotation():
    class Swapped(jd.Model):
        r = 2.2

        def vector_field(self, y, t):
            return -y

    with pytest.raises(ValueError, match="the time comes first"):
        jd.simulate(Swapped(), 0.5, [0, 1])
    with pytest.raises(ValueError, match="write `r: float"):
        Swapped(r=2)


class Stages(jd.EvolutionaryModel):
    trait_bounds = (0.1, 1)

    def growth(self, trait, env):
        return jnp.array([[1 - env.densities[:, 0].sum(), -trait], [-trait, 1 - env.densities[:, 1].sum()]])


def test_classes_with_no_initial():
    with pytest.raises(ValueError, match="Stages defines no initial"):
        jd.resident(Stages(), 0.5)


def test_a_negative_flow_between_classes():
    class Complete(Stages):
        def initial(self, traits):
            return jd.Community(traits, jnp.ones((len(traits), 2)))

    with pytest.raises(ValueError, match=r"negative entry at \[0, 1\]"):
        jd.singular_points(Complete())


def test_a_cycle_is_no_start_for_a_branch():
    class Ricker(jd.Model):
        r: float = 2.2
        discrete = True

        def step(self, t, n):
            return n * jnp.exp(self.r * (1 - n))

    with pytest.raises(ValueError, match="Cycles cannot be continued"):
        jd.continuation(Ricker(), "r", (1, 3), jd.cycle(Ricker(), 0.7))
