"""Whatever a user changes, the next call gives what a new process with no cache would."""

import collections
import dataclasses
import functools
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn._jax.compiling.program import Program
from jaxdyn.dynamics._model import System
from jaxdyn.models.aposematism import Aposematism
from tests.core.edits import SOURCES, compiled_drift, measure, rate, script

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDYN_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("STOCK", "")  # so that it is removed again


@pytest.fixture
def traced(monkeypatch):
    """The programs that are traced from now on."""
    programs, trace = [], Program.trace
    monkeypatch.setattr(Program, "trace", lambda self: (self.is_traced or programs.append(self), trace(self))[1])
    return programs


@pytest.mark.parametrize("source", SOURCES)
def test_a_change_is_noticed_and_no_change_traces_no_program(source, tmp_path, traced):
    names = script([source], tmp_path)
    for value in (2.0, 3.0, 2.0):
        exec(SOURCES[source].edit.format(value), names)
        assert rate(names["Stock"]()) == value
        traced.clear()
        assert [rate(names["Stock"]()) for _ in range(3)] == [value] * 3 and not traced  # later calls take shortcuts
    exec(SOURCES[source].edit.format(5.0), names)
    assert rate(names["Stock"]()) == 5


def test_a_jitted_helper_that_is_added_with_no_change_in_the_equations_is_watched_from_then_on():
    class Stock(jd.Model):
        def vector_field(self, t, n):
            return helper(n)

    def helper(n):
        return capacity - n

    capacity = 2.0
    assert [rate(Stock()) for _ in range(4)] == [2] * 4
    helper = jax.jit(helper, inline=True)
    for capacity in (2.0, 3.0, 4.0):
        assert rate(Stock()) == capacity


def test_a_derivative_does_not_use_an_array_that_was_edited_and_discarded(tmp_path):
    names = script(["array made anew"], tmp_path)
    assert rate(names["Stock"]()) == 2
    exec(SOURCES["array made anew"].edit.format(2.0), names)
    assert jax.value_and_grad(lambda a: rate(names["Stock"](a)))(1.0) == (2, 2)


def test_a_derivative_does_not_use_an_object_that_was_edited_and_discarded():
    class Settings:
        capacity = 2.0

    class Stock(jd.Model):
        settings: object
        a: float = 1.0

        def vector_field(self, t, n):
            return self.a * self.settings.capacity - n

    assert jd.equilibrium(Stock(first := Settings()), 1.0).state == pytest.approx(2)
    first.capacity = 7.0
    assert jax.grad(lambda a: jd.equilibrium(Stock(Settings(), a), 1.0).state)(1.0) == pytest.approx(2)


def test_an_edit_between_the_two_passes_of_a_derivative_is_refused_and_spoils_no_later_call(tmp_path):
    names = script(["global"], tmp_path)

    def value(a):
        return rate(names["Stock"](a))

    jax.clear_caches()
    jax.vjp(value, 1.0)
    jax.clear_caches()  # the forward pass now comes from the disk, and the backward one has yet to be traced
    backward = jax.vjp(value, 1.0)[1]
    names["H"] = 3.0
    with pytest.raises(ValueError, match="changed while a call was using it"):
        backward(1.0)
    names["H"] = 2.0
    assert jax.grad(value)(1.0) == 2


@pytest.mark.parametrize("mode", ["jvp", "vjp"])
def test_a_change_to_a_derivative_rule_alone_is_noticed(mode):
    if mode == "jvp":
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda xs, changes: (same(xs[0]), slope * changes[0]))
    else:
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))

    class Stock(jd.Model):
        def vector_field(self, t, n):
            return same(n)

    for slope in (2.0, 3.0):
        assert jax.grad(lambda n: rate(Stock(), n))(1.0) == slope


def test_prints_and_callbacks_follow_the_code_and_are_not_compiled_at_every_call(capsys, traced):
    class Stock(jd.Model):
        def vector_field(self, t, n):
            if text:
                jax.debug.print(text)
            return eqx.error_if(jax.pure_callback(lambda n: function(n), n, n), n < 0, "negative")

    for text, function in (("", np.cos), ("one", np.cos), ("two", np.cos), ("two", np.sin)):
        for _ in range(2):
            traced.clear()
            assert rate(Stock()) == function(0.0)
            jax.effects_barrier()
            assert capsys.readouterr().out.strip() == text
        assert not traced


def test_an_operation_that_is_not_understood_counts_as_changed():
    class Setting:
        pass

    scaled = jax.extend.core.Primitive("scaled")
    scaled.def_abstract_eval(lambda x, by: x)
    jax.interpreters.mlir.register_lowering(scaled, jax.interpreters.mlir.lower_fun(lambda x, by: x * by.value, False))

    class Stock(jd.Model):
        def vector_field(self, t, n):
            return scaled.bind(n, by=setting)

    for value in (2.0, 3.0):
        setting = Setting()
        setting.value = value
        assert rate(Stock(), 1.0) == value


def test_code_that_runs_only_for_several_morphs():
    class Game(jd.FitnessModel):
        trait_bounds = (0.0, 9.0)

        def fitness(self, mutant, resident):
            return mutant * (bonus if resident.size == 3 else 1.0)

    for bonus in (2.0, 3.0):
        assert jd.invasion_fitness(Game(), 1.0, [1.0, 2.0, 3.0]) == bonus


@pytest.mark.parametrize("kind", ["closure", "dataclass", "named tuple", "numpy"])
def test_any_kind_of_environment(kind, traced):
    @dataclasses.dataclass
    class Conditions:
        total: object

        def room(self):
            return 1 - self.total / capacity

    class Named(collections.namedtuple("Named", "total")):
        room = Conditions.room

    class Logistic(jd.EvolutionaryModel):
        trait_bounds = (0.0, 1.0)

        def environment(self, t, community):
            total = community.densities.sum()
            kinds = {
                "closure": lambda: 1 - total / capacity,
                "dataclass": Conditions(total),
                "named tuple": Named(total),
            }
            return kinds.get(kind, (total, np.array([capacity])))

        def growth(self, trait, env):
            if kind == "numpy":
                return 1 - env[0] / env[1].item()
            return env() if kind == "closure" else env.room()

    def change():
        return compiled_drift(jnp.ones(1), System.of(Logistic(), jd.Community(0.5, 1.0)))[0]

    for capacity in (2.0, 4.0):
        assert change() == 1 - 1 / capacity
        traced.clear()
        assert change() == 1 - 1 / capacity and not traced


def test_what_a_solver_reads_without_calling_it():
    class Harvested(jd.Model):
        discrete = True
        period = property(lambda self: period)

        def step(self, t, n):
            return n

    def final(at):
        Harvested.harvest = jd.pulse(at=at)(lambda self, t, n: n / 2)
        return jd.simulate(Harvested(), 64.0, [0, 6]).final

    period = 3.0
    assert (final([1]), final([1, 2])) == (16, 4)
    period = 6.0
    assert final([1, 2]) == 16


def test_a_constructor_and_requirements():
    class Stock(jd.Model):
        a: float
        b: float

        def __init__(self, a=1.0):
            self.a, self.b = a, factor * a

        def requirements(self):
            return {"a must be small": self.a < limit}

    def cell(model):
        return model.b

    limit, factor = 9.0, 1.0
    model = Stock()
    for limit, factor in ((9.0, 2.0), (9.0, 3.0), (1.5, 3.0)):
        found = jd.sweep(cell, model, {"a": [2.0]})
        np.testing.assert_equal(found.value.item(), 2 * factor if limit > 2 else np.nan)


@pytest.mark.parametrize("form", ["function", "named partial", "jit", "module", "method"])
def test_a_function_that_is_given_to_a_solver(form, traced):
    class Still(jd.lattice.Model):
        def step(self, generation, n, key):
            return n

    def total(model, n):
        return weight * n.sum()

    class Total(eqx.Module):
        def __call__(self, model, n):
            return total(model, n)

        def of(self, model, n):
            return total(model, n)

    named = functools.update_wrapper(functools.partial(total), total)
    forms = {"function": total, "named partial": named, "jit": eqx.filter_jit(total), "module": Total()}
    observe = forms.get(form, Total().of)
    for weight in (2.0, 3.0):
        for _ in range(2):
            traced.clear()
            assert jd.lattice.run(Still(), [[1.0]], 1, KEY, observe=observe).observed.tolist() == [weight] * 2
        assert not traced


def test_a_swept_function_may_return_any_object_and_change_a_global_between_solves(traced):
    @dataclasses.dataclass
    class Outcome:
        low: object
        high: object

    class Stock(jd.Model):
        a: float = 1.0

        def vector_field(self, t, n):
            return self.a * capacity[0] - n

    def cell(model):
        capacity[0] = 1.0
        low = rate(model)
        capacity[0] = high
        return Outcome(low, rate(model))

    capacity = [0.0]
    for high in (2.0, 3.0):
        for _ in range(2):
            traced.clear()
            found = jd.sweep(cell, Stock(), {"a": [10.0]})
            assert (found.low.item(), found.high.item()) == (10, 10 * high)
        assert not traced


def test_a_model_that_reads_a_traced_value_from_an_enclosing_scope():
    def value(capacity):
        class Stock(jd.Model):
            def vector_field(self, t, n):
                return capacity**2 - n

        return rate(Stock())

    assert [jax.value_and_grad(value)(x) for x in (2.0, 3.0)] == [(4, 4), (9, 6)]
    assert jax.jit(lambda x, y: value(x) - value(y))(3.0, 2.0) == 5


def test_a_model_that_holds_a_network_is_not_traced_at_every_call(traced):
    class Learned(jd.Model):
        net: eqx.nn.MLP

        def vector_field(self, t, n):
            return self.net(n)

    for activation in (jnp.tanh, jnp.cos):
        net = eqx.nn.MLP("scalar", "scalar", 2, 1, activation, key=KEY)
        for _ in range(2):
            traced.clear()
            assert rate(Learned(net), 1.0) == pytest.approx(net(jnp.ones(())))
        assert not traced


def test_a_shipped_model_that_calls_jitted_functions_is_not_traced_at_every_call(traced):
    for _ in range(2):
        traced.clear()
        jd.lattice.run(Aposematism(), np.zeros((2, 2), int), 0, KEY)
    assert not traced


@pytest.mark.slow
def test_a_solver_of_the_users_own():
    class Scaled(diffrax.Euler):
        def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
            y1, *rest = super().step(terms, t0, t1, y0, args, solver_state, made_jump)
            return y0 + speed * (y1 - y0), *rest

    class Growth(jd.Model):
        def vector_field(self, t, n):
            return 1 + 0 * n

    for speed in (2.0, 3.0):
        found = jd.simulate(Growth(), 1.0, [0.0, 1.0], solver=Scaled(), dt=0.25)
        assert found.final == pytest.approx(1 + speed)


@pytest.mark.slow
def test_an_event_a_loss_an_observation_and_noise():
    class Growth(jd.Model):
        r: float = 1.0

        def vector_field(self, t, n):
            return self.r + 0 * n

        def volatility(self, t, n):
            return level + 0 * n

    def until(t, n):
        return n - level

    def loss(model):
        return (model.r - level) ** 2

    def observe(model, t, n):
        return {"seen": level * n}

    noise, ts = [], np.arange(1.0, 5.0)
    for level in (2.0, 4.0):
        assert jd.simulate(Growth(), 1.0, [0, 9], until=until).final == pytest.approx(level)
        assert jd.calibrate(loss, Growth()).model.r == pytest.approx(level)
        fitted = jd.fit(Growth(), {"time": ts, "seen": 8 * ts}, observe=observe, initial=8 / level, progress=False)
        assert fitted.model.r == pytest.approx(8 / level, rel=1e-4)
        noise.append(jd.simulate(Growth(0.0), -100.0, [0, 1], key=KEY, dt=0.25).final + 100)
    assert noise[1] == pytest.approx(2 * noise[0])


IN_A_PROCESS = """
import json, pathlib, sys
from tests.core.edits import SOURCES, measure, script
names = script(SOURCES, pathlib.Path(sys.argv[1]))
for source, value, how in json.loads(sys.argv[2]):
    exec(SOURCES[source].edit.format(value), names)
    if how:
        print(repr(measure(names, how)))
"""


@pytest.mark.slow
def test_a_seeded_series_of_edits_gets_what_a_new_process_with_no_cache_gets(tmp_path):
    def run(steps, measured, cache):
        steps = [(source, value, i in measured and how) for i, (source, value, how) in enumerate(steps)]
        command = [sys.executable, "-c", IN_A_PROCESS, tmp_path, json.dumps(steps)]
        settings = os.environ | {"JAXDYN_CACHE": cache}
        return [*map(float, subprocess.check_output(command, cwd=Path(__file__).parents[2], env=settings).split())]

    draw = random.Random(24)
    steps = [(source, draw.choice([3.0, 5.0]), draw.choice(["direct"] * 3 + ["grad"])) for source in SOURCES]
    draw.shuffle(steps)
    steps[4:4] = [(steps[3][0], 2.0, "vmap"), (*steps[3][:2], "sweep"), (steps[3][0], 2.0, "sweep")]  # there and back
    values, totals = dict.fromkeys(SOURCES, 2.0), []
    for source, value, _ in steps:
        values[source] = value
        totals.append(sum(values.values()))

    cache, everywhere = str(tmp_path / "cache"), range(len(steps))
    edited = run(steps, everywhere, cache)
    assert edited == pytest.approx(totals, rel=1e-12)
    assert run(steps, everywhere, cache) == edited  # now from the disk
    for i in draw.sample(everywhere, 6):
        assert run(steps[: i + 1], [i], "off") == [edited[i]]


def test_a_sweep_follows_an_edit_to_the_equations(tmp_path):
    names = script(["module", "scan"], tmp_path)
    assert measure(names, "sweep") == pytest.approx(4)
    exec("p.h = 30.0", names)
    assert measure(names, "sweep") == pytest.approx(32)
