import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxdyn as jd
from tests.evolution.test_long_runs import Germination

GUESS = {"plant": 0.5, "grazer": 0.3}


class ArmsRace(jd.CoevolutionModel):
    cost: float = 0.5
    upkeep: float = 0.5

    @jd.guild(bounds=(0.0, 3.0))
    def plant(self, defence, env):
        damage = jnp.exp(env["grazer"].traits - defence) @ env["grazer"].densities
        return 2 - self.cost * defence**2 - env["plant"].densities.sum() - damage

    @jd.guild(bounds=(0.0, 3.0))
    def grazer(self, attack, env):
        return jnp.exp(attack - env["plant"].traits) @ env["plant"].densities - self.upkeep - attack**2


def by_hand(defence, attack, cost=0.5):
    """The equilibrium densities of plants and grazers, and the selection on each."""
    rate = np.exp(attack - defence)
    plants = (0.5 + attack**2) / rate
    grazers = (2 - cost * defence**2 - plants) / rate
    return np.array([plants, grazers]), np.array([rate * grazers - 2 * cost * defence, rate * plants - 2 * attack])


def test_the_arms_race():
    point = jd.singular_point(ArmsRace(), GUESS)
    x = np.array([point.trait["plant"], point.trait["grazer"]])
    np.testing.assert_allclose(x, [0.76616655, 1 - 0.5**0.5], atol=1e-8)
    densities = [point.community[name].densities[0] for name in ("plant", "grazer")]
    np.testing.assert_allclose(densities, [0.94032787, 1.22988125], atol=1e-8)
    np.testing.assert_allclose([point.curvature["plant"], point.curvature["grazer"]], [-1 - x[0], 2 * x[1] - 2])
    slope = np.transpose([(by_hand(*x + h)[1] - by_hand(*x - h)[1]) / 2e-6 for h in 1e-6 * np.eye(2)])
    np.testing.assert_allclose(point.slope, slope, atol=1e-7)
    np.testing.assert_allclose(
        np.sort(point.eigenvalues), np.sort(np.linalg.eigvals(np.diag(densities) @ slope / 2)), atol=1e-7
    )
    assert point.kind == "css" and point.evolutionarily_stable
    # A grazer's intake grows exponentially, so its fitness has a second, lower peak at the bound.
    assert not point.invadable and point.invader["grazer"] == 3
    np.testing.assert_allclose(point.invader_fitness["grazer"], np.exp(3 - x[0]) * densities[0] - 9.5)
    assert str(point).index("plant") < str(point).index("grazer")
    held = jd.singular_point(ArmsRace(), {"plant": 0.5, "grazer": 0.4}, covariance={"plant": 1, "grazer": 0})
    assert held.trait["grazer"] == 0.4 and held.kind == "css" and not held.invadable
    assert abs(by_hand(float(held.trait["plant"]), 0.4)[1][0]) < 1e-10


@given(st.floats(0.3, 1.0), st.floats(0.1, 0.6), st.floats(0.0, 3.0))
@settings(max_examples=10)
def test_fitness_and_selection(defence, attack, mutant):
    traits, (densities, selection) = {"plant": defence, "grazer": attack}, by_hand(defence, attack)
    gradient = jd.selection_gradient(ArmsRace(), traits)
    np.testing.assert_allclose([gradient["plant"], gradient["grazer"]], selection, atol=1e-9)
    expected = np.exp(mutant - defence) * densities[0] - 0.5 - mutant**2
    np.testing.assert_allclose(jd.invasion_fitness(ArmsRace(), {"grazer": mutant}, traits), expected, atol=1e-9)


def test_simulate_follows_the_equations():
    start = {"plant": jd.Community([0.5, 0.9], [0.3, 0.2]), "grazer": jd.Community(0.3, 0.1)}
    run, rate = jd.simulate(ArmsRace(), start, [0.0, 5.0]), np.exp(0.3 - np.array([0.5, 0.9]))

    def field(t, y):
        return y * np.append(2 - np.array([0.125, 0.405]) - y[:2].sum() - rate * y[2], rate @ y[:2] - 0.59)

    expected = solve_ivp(field, (0, 5), [0.3, 0.2, 0.1], rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(
        np.append(run.final["plant"].densities, run.ys["grazer"].densities[-1]), expected, rtol=1e-6
    )
    assert run.names == ("plant[0]", "plant[1]", "grazer")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jd.singular_point(m, {"plnt": 0.5, "grazer": 0.3}), "no guild 'plnt'. Did you mean 'plant'"),
        (lambda m: jd.resident(m, {"plant": 0.5}), "'grazer' is missing"),
        (lambda m: jd.evolve(m, 0.5, [0, 1]), "must be a dict by guild"),
        (lambda m: jd.invasion_fitness(m, 0.5, GUESS), "the mutant must be a dict"),
        (lambda m: jd.singular_point(m, GUESS, covariance={"plant": 1}), "missing from covariance"),
        (lambda m: jd.resident(m, {"plant": 4.0, "grazer": 0.3}), "of plant 4 is outside"),
        (lambda m: jd.pip(m), "has guilds"),
        (lambda m: jd.pip(m, guild="plnt", among=GUESS), "no guild 'plnt'"),
        (lambda m: jd.pip(m, guild="plant"), "'grazer' is missing from among"),
        (lambda m: jd.pip(m, guild="plant", among=0.3), "among must be a dict"),
        (lambda m: jd.coexistence(m, [0.1, 4.0], guild="plant", among=GUESS), "of plant 4 is outside"),
        (lambda m: jd.pip(Germination(), guild="plant"), "has no guilds"),
        (lambda m: jd.resident(jd.CoevolutionModel(), {}), "@jd.guild"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(ArmsRace())


def test_invasibility_of_one_guild_among_others():
    def plot(defence):
        return jd.pip(ArmsRace(), 4, bounds=(0.1, 0.7), guild="grazer", among={"plant": defence}, throw=False)

    def exact(defence):
        attack = np.linspace(0.1, 0.7, 4)
        plants = by_hand(defence, attack)[0][0]
        return np.exp(attack - defence)[:, None] * plants - 0.5 - attack[:, None] ** 2

    np.testing.assert_allclose(plot(0.6).fitness, exact(0.6), atol=1e-12)
    plots = jax.vmap(plot)(jnp.array([0.4, 3.5]))
    np.testing.assert_allclose(plots.fitness[0], exact(0.4), atol=1e-12)
    assert list(plots.status.name) == ["ok", "invalid_input"]


def test_a_guild_that_dies_out():
    model = ArmsRace(upkeep=5.0)
    assert jd.resident(model, GUESS).community["grazer"].densities[0] == 0
    with pytest.raises(jd.SolverError, match="where grazer cannot persist.*jd.resident shows"):
        jd.selection_gradient(model, GUESS)
    assert jd.singular_point(model, GUESS, throw=False).status == "guild_extinct"


@pytest.mark.slow
def test_derivatives_and_batches():
    def defence(cost):
        return jd.singular_point(ArmsRace(cost), GUESS, cycles=False).trait["plant"]

    low, middle, high = jax.jit(jax.vmap(defence))(0.5 + 1e-5 * jnp.array([-1.0, 0.0, 1.0]))
    np.testing.assert_allclose([middle, jax.grad(defence)(0.5)], [0.76616655, (high - low) / 2e-5], atol=1e-7)
    costs = np.array([0.4, 0.5, 0.7])
    swept = jd.sweep(lambda m: jd.singular_point(m, GUESS).trait, ArmsRace(), {"cost": costs}, progress=False)
    branch = jd.continuation(ArmsRace(), "cost", (0.4, 0.7), jd.singular_point(ArmsRace(), GUESS))
    along = zip([*costs, *branch.parameter], [*swept.plant.values, *branch.states.trait["plant"]], strict=True)
    assert max(abs(by_hand(x, 1 - 0.5**0.5, cost)[1][0]) for cost, x in along) < 1e-8
    assert branch.names == ("plant.trait", "grazer.trait", "plant", "grazer")


@pytest.mark.slow
def test_fit():
    start, ts = jd.Community(GUESS, {"plant": 0.3, "grazer": 0.1}), np.linspace(0, 10, 21)
    ys, noise = jd.simulate(ArmsRace(upkeep=0.7), start, ts).ys, np.random.default_rng(0).normal(size=(2, 21))
    columns = {name: ys[name].densities[:, 0] * np.exp(0.01 * e) for name, e in zip(GUESS, noise, strict=True)}
    found = jd.fit(ArmsRace(), pd.DataFrame({"time": ts, **columns}), free=("upkeep",), initial=start, progress=False)
    assert abs(found.estimates["upkeep"] - 0.7) < 0.01


@pytest.mark.slow
def test_evolve_follows_the_canonical_equation():
    ts, speeds = np.linspace(0, 6, 7), np.array([1.0, 0.3])

    def run(cost):
        return jd.evolve(ArmsRace(cost), GUESS | {"grazer": 0.1}, ts, dict(zip(GUESS, speeds, strict=True)))

    def path(cost):
        return solve_ivp(
            lambda t, x: speeds * np.prod(by_hand(*x, cost), axis=0) / 2,
            (0, 6),
            [0.5, 0.1],
            t_eval=ts,
            rtol=1e-11,
            atol=1e-12,
        ).y

    found = run(0.5)
    np.testing.assert_allclose([found.traits[name][:, 0] for name in GUESS], path(0.5), atol=1e-6)
    assert not found.cycling and "grazer" in str(found)
    change = jax.grad(lambda cost: run(cost).final["plant"][0])(0.5)
    np.testing.assert_allclose(change, (path(0.5001) - path(0.4999))[0, -1] / 2e-4, rtol=1e-4)


class Unlike(jd.CoevolutionModel):
    """Competitors with a scalar trait; a host with two stages and two traits; and a resource that does not evolve."""

    supply: float = 2.0

    @jd.guild(bounds=(-1.0, 1.0))
    def weed(self, x, env):
        return 1 - x**2 - jnp.exp(-2 * (x - env["weed"].traits) ** 2) @ env["weed"].densities

    @jd.guild(bounds=([-2.0, 0.01], [2.0, 100.0]), trait_scale=("linear", "log"))
    def host(self, z, env):
        target = env["weed"].traits @ env["weed"].densities + 0.5
        births = env.others[0] * jnp.exp(-((z[0] - target) ** 2) - 0.1 * jnp.log(z[1] / 3) ** 2)
        return jnp.array([[-1.0, 4 * births], [0.5, -1.0]])

    def others_rate(self, community, env):
        return self.supply - community.others * (1 + community["host"].densities.sum())

    def initial(self, traits):
        densities = {"weed": jnp.full(len(traits["weed"]), 0.3), "host": jnp.ones((len(traits["host"]), 2))}
        return jd.Community(traits, densities, jnp.ones(1))


@pytest.mark.slow
def test_coexistence_within_one_guild_among_others():
    among = {"host": [0.4, 3.0]}
    pair = jd.coexistence(Unlike(), [-0.3, 0.4], guild="weed", among=among)
    overlap, capacity = np.exp(-2 * 0.7**2), 1 - np.array([-0.3, 0.4]) ** 2
    weeds = np.linalg.solve([[1, overlap], [overlap, 1]], capacity)
    resource = 0.5 * np.exp((0.4 - 0.5 - weeds @ [-0.3, 0.4]) ** 2)
    (both,) = pair.equilibria
    assert pair.kind == "protected" and both.stable and "host" in str(pair)
    np.testing.assert_allclose(pair.fitness, capacity - overlap * capacity[::-1])
    np.testing.assert_allclose(both.community["weed"].densities, weeds)
    np.testing.assert_allclose(both.community["host"].densities, (2 / resource - 1) * np.array([[2, 1]]) / 3)
    np.testing.assert_allclose(jd.invasion_fitness(Unlike(), {"weed": [-0.3, 0.4]}, both), 0, atol=1e-12)
    pairs = jd.trait_evolution(Unlike(), 2, bounds=(-0.65, 0.75), guild="weed", among=both)
    np.testing.assert_allclose(pairs.densities[0, 1], weeds)
    # The host is the second guild, and has classes and a vector trait. The one nearer its optimum wins.
    hosts = jd.coexistence(Unlike(), [[0.5, 3.0], [0.9, 3.0]], guild="host", among={"weed": 0.0})
    assert hosts.kind == "exclusion"
    np.testing.assert_allclose(hosts.fitness, np.exp([0.08, -0.08]) - 1)


@pytest.mark.slow
def test_guilds_of_unlike_shapes():
    point = jd.singular_point(Unlike(), {"weed": [-0.3, 0.4], "host": [0.3, 2.0]})
    np.testing.assert_allclose(point.trait["weed"], [-0.34098419, 0.34098419], atol=1e-8)
    np.testing.assert_allclose(point.trait["host"], [0.5, 3.0], atol=1e-8)
    np.testing.assert_allclose(point.community["host"].densities, [[2.0, 1.0]])
    np.testing.assert_allclose(point.community.others, [0.5])
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(point.slope[:2, :2])), [-3.194377, -0.787999], atol=1e-6)
    assert point.kind == "css" and not point.invadable and point.curvature["host"].shape == (2, 2)
    assert point.slope.shape == (4, 4) and np.all(point.eigenvalues.real < 0)
    both = jd.invasion_fitness(Unlike(), {"weed": [0.0, 0.34098419], "host": [0.5, 3.0]}, point)
    np.testing.assert_allclose([both["weed"][1], both["host"]], 0, atol=1e-9)
    branch = jd.continuation(Unlike(), "supply", (1.0, 3.0), point)
    np.testing.assert_allclose(branch.states.community["host"].densities[:, 0, 1], (2 * branch.parameter - 1) / 3)
    assert "host.trait[1]" in branch.names


@pytest.mark.slow
def test_one_guild_branches_beside_another():
    tree = jd.evolve(
        Unlike(), {"host": [0.3, 2.0], "weed": 0.2}, np.linspace(0, 3000, 31), branching=True, max_morphs=3
    )
    np.testing.assert_allclose(np.sort(tree.survivors["weed"]), [-0.34098419, 0.34098419], atol=1e-5)
    np.testing.assert_allclose(tree.survivors["host"], [[0.5, 3.0]], atol=1e-4)
    assert [(e.kind, e.guild, e.morph, e.new) for e in tree.events] == [("branching", "weed", 0, 1)]
    assert tree.traits["weed"].shape == (31, 2) and tree.traits["host"].shape == (31, 1, 2)


@pytest.mark.slow
def test_a_guild_is_lost_and_the_other_goes_on():
    class Escape(ArmsRace):
        @jd.guild(bounds=(0.0, 3.0))
        def plant(self, defence, env):
            return super().plant(defence - 2, env)

    lost = jd.evolve(
        Escape(cost=0.2, upkeep=1.0), {"plant": 0.2, "grazer": 0.3}, [0.0, 500.0], {"plant": 1, "grazer": 0}
    )
    assert [(e.kind, e.guild) for e in lost.events] == [("extinction", "grazer")] and lost.outcome == "finished"
    np.testing.assert_allclose(lost.final["plant"], [2.0], atol=1e-6)


@pytest.mark.slow
def test_a_guild_that_cannot_move_is_one_of_the_others():
    class Pinned(ArmsRace):
        @jd.guild(bounds=(0.4, 0.4))
        def grazer(self, attack, env):
            return super().grazer(attack, env)

    class Grazed(jd.EvolutionaryModel):
        trait_bounds = (0.0, 3.0)

        def growth(self, x, env):
            return 2 - 0.5 * x**2 - env.densities.sum() - jnp.exp(0.4 - x) * env.others[0]

        def others_rate(self, community, env):
            return (jnp.exp(0.4 - env.traits) @ env.densities - 0.66) * env.others

        def initial(self, traits):
            return jd.Community(traits, jnp.ones(len(traits)), jnp.ones(1))

    (ours,), theirs = jd.singular_points(Pinned()), jd.singular_point(Grazed(), 0.5)
    np.testing.assert_allclose(
        [ours.trait["plant"], ours.curvature["plant"], ours.slope[0, 0], ours.eigenvalues.real.min()],
        [theirs.trait, theirs.curvature, theirs.slope, theirs.eigenvalues[0].real],
    )
    assert ours.kind == theirs.kind and ours.invadable == theirs.invadable
    paths = jd.evolve(Pinned(), {"plant": 0.3, "grazer": 0.4}, [0, 1, 2]), jd.evolve(Grazed(), 0.3, [0, 1, 2])
    np.testing.assert_allclose(paths[0].traits["plant"], paths[1].traits, atol=1e-7)


class Chase(jd.CoevolutionModel):
    """With densities of 2, the traits obey Van der Pol's equation if both covariances are 1."""

    mu: float = 1.0

    @jd.guild(bounds=(-4.0, 4.0))
    def prey(self, u, env):
        x, y = env["prey"].traits[0], env["hunter"].traits[0]
        return (u - x) * (self.mu * (x - x**3 / 3) - y) - (u - x) ** 2 + 2 - env["prey"].densities.sum()

    @jd.guild(bounds=(-4.0, 4.0))
    def hunter(self, v, env):
        x, y = env["prey"].traits[0], env["hunter"].traits[0]
        return (v - y) * x - (v - y) ** 2 + 2 - env["hunter"].densities.sum()


@pytest.mark.slow
def test_a_red_queen_cycle():
    start, ts = {"prey": 0.5, "hunter": 0.0}, [0.0, 100.0]
    chase = jd.evolve(Chase(), start, ts)
    assert chase.cycling and "on a cycle" in str(chase)
    np.testing.assert_allclose(chase.period, 6.6632869, rtol=1e-5)
    assert not jd.evolve(Chase(mu=-0.05), start, ts).cycling


@pytest.mark.slow
def test_many_starts_and_who_evolves_faster():
    class Wells(jd.FitnessModel):
        shift: float = 0.0
        trait_bounds = ([-2.0, -2.0], [2.0, 2.0])

        def fitness(self, mutant, resident):
            return jnp.sum((resident**2 - 1 - self.shift) ** 2 - (mutant**2 - 1 - self.shift) ** 2)

    points = jd.singular_points(Wells(), starts=128)
    assert sorted(map(tuple, np.round(points.trait, 6))) == [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1)]
    assert sum(points.kind == "css") == 4 and points.search.unseen == 0 and "Of 128 starts" in str(points)
    assert points.search.hits.sum() == points.search.converged <= 128
    change = jax.grad(lambda shift: jd.singular_points(Wells(shift), starts=128)[0].trait[0])(0.0)
    np.testing.assert_allclose(change, -0.5)

    class Damped(Chase):
        @jd.guild(bounds=(-4.0, 4.0))
        def hunter(self, v, env):
            return super().hunter(v, env) - 0.25 * (v**2 - env["hunter"].traits[0] ** 2)

    for speed, attracts in ((1.0, False), (3.0, True)):  # the trace of the Jacobian is 1 - speed / 2
        (point,) = jd.singular_points(Damped(), covariance={"prey": 1.0, "hunter": speed}, bounds={"prey": (-1, 1)})
        assert point.convergence_stable == attracts


class Rescaled(jd.CoevolutionModel):
    density: float
    rate: float
    size: float
    grazer_bounds = property(lambda self: (0.0, 3 * self.size))

    def environment(self, t, y):
        traits = {"plant": y.traits["plant"], "grazer": y.traits["grazer"] / self.size}
        return jd.Community(traits, {"plant": y.densities["plant"], "grazer": y.densities["grazer"] / self.density})

    @jd.guild(bounds=(0.0, 3.0))
    def plant(self, defence, env):
        return ArmsRace().plant(defence, env)

    @jd.guild(bounds="grazer_bounds")
    def grazer(self, attack, env):
        return self.rate * ArmsRace().grazer(attack / self.size, env)


@pytest.mark.slow
@given(st.integers(-9, 9), st.integers(-4, 4), st.integers(-9, 9))
def test_the_units_of_one_guild_do_not_matter(density, rate, size):
    point = jd.singular_point(
        Rescaled(10.0**density, 10.0**rate, 10.0**size), {"plant": 0.5, "grazer": 0.3 * 10.0**size}
    )
    np.testing.assert_allclose(
        [point.trait["plant"], point.trait["grazer"] / 10.0**size], [0.76616655, 0.29289322], atol=1e-7
    )
    assert point.kind == "css" and not point.invadable
