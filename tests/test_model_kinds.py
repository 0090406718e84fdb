"""The table of docs/model-kinds.md says truly which function takes which kind of model. Nothing here compiles."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd

KEY, TIMES = jax.random.key(0), np.arange(3.0)


class Plain(jd.Model):
    r: float = 1.0

    def vector_field(self, t, n):
        return n * (self.r - n)


class OneTrait(jd.EvolutionaryModel):
    r: float = 1.0
    trait_bounds = (0.0, 1.0)

    def growth(self, trait, env):
        return self.r - jnp.sum(trait**2) - env.densities.sum()


class VectorTrait(OneTrait):
    trait_bounds = ((0.0, 0.0), (1.0, 1.0))


class Guilds(jd.CoevolutionModel):
    r: float = 1.0

    @jd.guild(bounds=(0.0, 1.0))
    def plant(self, trait, env):
        return self.r - trait**2 - env["plant"].densities.sum()

    @jd.guild(bounds=(0.0, 1.0))
    def grazer(self, trait, env):
        return env["plant"].densities.sum() - trait**2 - env["grazer"].densities.sum()


class Fitness(jd.FitnessModel):
    r: float = 1.0
    trait_bounds = (0.0, 1.0)

    def fitness(self, mutant, resident):
        return self.r * (jnp.sum(resident**2) - mutant**2)


class Random(OneTrait):
    discrete = True

    def draw(self, key):
        return jax.random.uniform(key)

    def environment(self, t, community, weather):
        return weather - community.densities.sum()

    def growth(self, trait, env):
        return jnp.exp(self.r + env - trait**2)


class Case:
    """A model, with arguments that suit it."""

    def __init__(self, model, trait, pair, state, **long_run):
        self.model, self.trait, self.pair, self.state = model, trait, pair, state
        self.search = long_run or {"cycles": False}  # the code for cycles is slow to trace
        self.focus = {"guild": "plant", "among": {"grazer": 0.5}} if isinstance(model, Guilds) else {}


ONE, GUILDS = jd.Community([0.5], [1.0]), ("plant", "grazer")
KINDS = {
    "no traits": Case(Plain(), 0.5, [0.2, 0.6], 1.0),
    "one trait": Case(OneTrait(), 0.5, [0.2, 0.6], ONE),
    "vector trait": Case(VectorTrait(), [0.5, 0.5], [[0.2, 0.2], [0.6, 0.6]], jd.Community([[0.5, 0.5]], [1.0])),
    "guilds": Case(Guilds(), dict.fromkeys(GUILDS, 0.5), [0.2, 0.6], dict.fromkeys(GUILDS, ONE)),
    "fitness only": Case(Fitness(), 0.5, [0.2, 0.6], ONE),
    "random": Case(Random(), 0.5, [0.2, 0.6], ONE, key=KEY),
}


# Data that suit any model, whatever its states are called.
SERIES = {"data": {"time": TIMES, "one": np.ones(3)}, "observe": lambda model, t, y: {"one": model.r}}


CALLS = {
    "simulate": lambda m, c: jd.simulate(m, c.state, TIMES, solver="explicit"),
    "equilibrium": lambda m, c: jd.equilibrium(m, c.state),
    "equilibria": lambda m, c: jd.equilibria(m, 0, c.state, starts=8),
    "continuation": lambda m, c: jd.continuation(m, "r", (0.5, 2), c.state),
    "cycle": lambda m, c: jd.cycle(m, c.state, solver="explicit"),
    "lyapunov": lambda m, c: jd.lyapunov(m, c.state, 100),
    "resident": lambda m, c: jd.resident(m, c.trait, cycles=False),
    "invasion_fitness": lambda m, c: jd.invasion_fitness(m, c.trait, c.trait, **c.search),
    "selection_gradient": lambda m, c: jd.selection_gradient(m, c.trait, **c.search),
    "singular_point": lambda m, c: jd.singular_point(m, c.trait, **c.search),
    "singular_points": lambda m, c: jd.singular_points(m, **c.search),
    "evolve": lambda m, c: jd.evolve(m, c.trait, TIMES, **c.search),
    "pip": lambda m, c: jd.pip(m, n=5, **c.search, **c.focus),
    "coexistence": lambda m, c: jd.coexistence(m, c.pair, cycles=False, **c.focus),
    "trait_evolution": lambda m, c: jd.trait_evolution(m, n=5, cycles=False, **c.focus),
    "eco_evolutionary": lambda m, c: jd.eco_evolutionary(m, variance=0.1),
    "individuals": lambda m, c: jd.individuals(m, c.state, TIMES, KEY, bins=5, mutation_sd=0.3),
    "trait_distribution": lambda m, c: jd.trait_distribution(m, c.state, TIMES, bins=5, mutation_sd=0.3),
    "log_likelihood": lambda m, c: jd.log_likelihood(m, initial=c.state, sigma=0.1, **SERIES),
}


def documented():
    """Whether each function takes each kind of model, by the manual."""
    page = (Path(__file__).parent.parent / "docs/model-kinds.md").read_text(encoding="utf-8")
    lines = page[page.index("| function |") :].partition("\n\n")[0].splitlines()
    (_, *kinds), _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {name.strip("`").removeprefix("jd."): dict(zip(kinds, cells, strict=True)) for name, *cells in rows}


def test_the_table_has_every_function_and_kind():
    assert {name: list(row) for name, row in documented().items()} == dict.fromkeys(CALLS, list(KINDS))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("function", CALLS)
def test_a_function_takes_a_model_or_refuses_it_by_name(function, kind):
    case = KINDS[kind]

    def trace():
        return eqx.filter_eval_shape(lambda model: CALLS[function](model, case), case.model)

    if documented()[function][kind] == "no":
        with pytest.raises(ValueError, match=f"{type(case.model).__name__}|needs a scalar trait"):
            trace()
    else:
        assert jax.tree.leaves(trace())
