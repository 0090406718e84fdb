"""Every model and result survives pickle and deepcopy, and works in a new process."""

import copy
import inspect
import os
import pickle
import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn.cli._loading import built_in_models
from tests.dynamics.examples import Ricker, RosenzweigMacArthur
from tests.evolution.examples import Competition, SoftSelection
from tests.fitting.models import Logistic, logistic
from tests.lattice.examples import Coin, WrightFisher

KEY = jax.random.key(0)
DAYS = np.arange(12.0)
COUNTS = logistic(0.8, 40, 2, DAYS) * np.random.default_rng(0).lognormal(0, 0.05, 12)


class Stream(jd.Model):
    grid: jd.Grid
    light: jd.Forcing
    net: eqx.nn.MLP
    shape: str = "plain"
    layers: int = 2

    def vector_field(self, t, n):
        return self.grid.diffusion(n) + n * (self.light(t) + self.net(n.mean()) - n)

    @jd.pulse(at=(0.5,))
    def harvest(self, t, n):
        return n / 2


class Mimicry(jd.CoevolutionModel):
    @jd.guild(bounds=(0.0, 2.0))
    def model(self, x, env):
        return 1 - (x - 1) ** 2 - env["model"].densities.sum()

    @jd.guild(bounds=(0.0, 2.0))
    def mimic(self, y, env):
        return 1 - y**2 - (y - env["model"].traits[0]) ** 2 - env["mimic"].densities.sum()


def stream(activation=jnp.tanh):
    net = eqx.nn.MLP("scalar", "scalar", 2, 1, activation, key=KEY)
    return Stream(jd.Grid(0, 1, 8, habitat=np.arange(8) > 0), jd.Forcing([0, 1], [1, 2]), net)


def models():
    rapid = jd.eco_evolutionary(Competition(), 0.5), jd.eco_evolutionary(Mimicry(), {"model": 1, "mimic": 2})
    shipped = [kind for kind in built_in_models().values() if "grid" not in inspect.signature(kind).parameters]
    return [*(kind() for kind in shipped), stream(), stream(jax.nn.relu), Mimicry(), Coin(), *rapid]


def trajectories():
    rapid = jd.eco_evolutionary(Competition(), 0.5)
    return [
        jd.simulate(Logistic(), 2.0, [0, 1, 2], dense=True),
        jax.vmap(lambda r: jd.simulate(Ricker(r), 0.5, [0, 3]))(jnp.array([1.0, 2.0])),
        jd.simulate(rapid, jd.Community(0.5, 0.1), [0, 1]),
    ]


def dynamics():
    model = RosenzweigMacArthur()
    branch = jd.continuation(model, "K", (2, 4), [1.0, 1.0])
    curve = jd.bifurcation_curve(model, {"K": (2, 4), "m": (0.5, 1.2)}, branch.bifurcations[0])
    diagram = jd.bifurcations(Ricker(), "r", (1, 2.6), doublings=1, progress=False)
    flip = diagram.cycles[0].bifurcations[0]
    states = jd.equilibrium(model, [1.0, 1.0]), jd.equilibria(Logistic(), 0.0, 60.0), jd.cycle(Ricker(2.2), 0.7)
    others = jd.lyapunov(Ricker(3.0), 0.3, 1000), jd.simulate(stream(), np.ones(8), [0, 1], solver="explicit")
    return [
        branch,
        branch.bifurcations,
        branch.bifurcations[0],
        curve,
        diagram,
        diagram.cycles[0],
        flip,
        *states,
        *others,
    ]


def evolution():
    model, start = Competition(), jd.Community([0.5], [1.0])
    points, history = jd.singular_points(model), jd.evolve(SoftSelection(), 0.6, [0.0, 50.0])
    pairs = jd.coexistence(model, [-0.3, 0.3]), jd.trait_evolution(model, n=5), jd.pip(model, n=5)
    finite = jd.individuals(model, start, [0, 1], KEY, bins=11), jd.trait_distribution(model, start, [0, 1], bins=11)
    guilds = jd.singular_point(Mimicry(), {"model": 0.8, "mimic": 0.4}), jd.evolve(model, 0.3, [0, 99], branching=True)
    exponent = jd.invasion_exponent(model, 0.1, 0.5, duration=100)
    return [start, jd.resident(model, 0.5), points, points[0], history, *pairs, *finite, *guilds, exponent]


def lattices():
    start, lattice = np.zeros((1, 1), int), jd.lattice
    run = lattice.run(WrightFisher(), np.full((3, 3), 5), 4, KEY, snapshot_every=2)
    fixations = lattice.fixation_time(Coin(), start, 2, KEY), lattice.fixation_probability(Coin(), start, 2, KEY)
    slope = lattice.derivative(Coin(0.3), "x", start, 1, KEY)
    return [run, run.final, *fixations, slope, lattice.threshold([1, 2, 3, 4], [1, 6, 14, 19], 20)]


def doubling_time(model):
    return np.log(2) / model.r


def fits():
    functions = {"observe": lambda model, t, n: {"pairs": n / 2}, "prior": lambda model: -(jnp.log(model.r) ** 2)}
    fit = jd.fit(Logistic(), {"time": DAYS, "pairs": COUNTS / 2}, initial=2.0, starts=2, progress=False, **functions)
    calibration = jd.calibrate(lambda model: (doubling_time(model) - 2) ** 2, Logistic(), "r", progress=False)
    sensitivity = jd.sensitivity(doubling_time, Logistic())
    return [fit, fit.profile("r", progress=False), fit.derived(doubling_time), calibration, sensitivity]


def text_of(value):
    """A function that was pickled with its code prints under another name."""
    return re.sub(r"activation=.*", "", repr(value))


def shown(value):
    """What a user can see of a model or a result: its text, its attributes, and what its methods give."""
    seen = {"repr": text_of(value), "leaves": eqx.filter(jax.tree.leaves(value), eqx.is_inexact_array)}
    for name in dir(value):
        if not name.startswith("_"):
            try:
                part = getattr(value, name)
            except (TypeError, ValueError, AttributeError) as error:  # such as the names of a traced batch
                part = error
            if not callable(part):
                seen[name] = text_of(part)
    if isinstance(value, jd.Trajectory) and value._dense is not None:
        seen["evaluate"] = value.evaluate(0.5)
    if isinstance(value, jd.Fit):
        seen["predict"] = value.predict([20.0]).to_array().values
        seen["plot"] = jd.plot.fit(value).lines[0].get_ydata()
    if isinstance(value, Stream):
        seen["net"] = value.net(jnp.array(0.3))
    if type(value).__name__ == "EcoEvolutionaryCompetition":
        seen["run"] = jd.simulate(value.replace(variance=1.0), jd.Community(0.5, 0.1), [0, 1]).final.traits
    return jax.tree.map(np.asarray, seen)


def check(file):
    with open(file, "rb") as source:
        for value, expected in pickle.load(source):
            np.testing.assert_equal(shown(value), expected)


GROUPS = [
    models,
    trajectories,
    *(pytest.param(g, marks=pytest.mark.slow) for g in (dynamics, evolution, lattices, fits)),
]


@pytest.mark.parametrize("group", GROUPS)
def test_copies_are_like_the_original_in_any_process(group, tmp_path):
    pairs = [(value, shown(value)) for value in group()]
    for value, expected in pairs:
        for twin in (copy.copy(value), copy.deepcopy(value), pickle.loads(pickle.dumps(value))):
            assert type(twin) is type(value)
            np.testing.assert_equal(shown(twin), expected)
    (file := tmp_path / "all.pickle").write_bytes(pickle.dumps(pairs))
    code = f"from tests.test_pickling import check; check({str(file)!r})"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}, check=True)


def test_a_failure_keeps_its_status():
    with pytest.raises(jd.SolverError) as caught:
        jd.simulate(Logistic(), 2.0, [0, 100], max_steps=2)
    twin = pickle.loads(pickle.dumps(caught.value))
    assert str(twin) == str(caught.value) and twin.status == "step_budget"
