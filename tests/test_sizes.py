"""Every argument that sets a size is checked before the work. The calls run in a process with little memory."""

import inspect
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdyn as jd
from jaxdyn._jax import memory
from tests.dynamics.examples import Ricker
from tests.evolution.examples import Competition
from tests.fitting.models import Logistic
from tests.lattice.examples import Coin

HUGE = 10**9
ROOM = 4 * 10**9  # bytes, beyond what the process has once JAX has started


class Many(jd.Model):
    r: float = 1.0

    def vector_field(self, t, n):
        return self.r * n * (1 - n)


class Pair(jd.FitnessModel):
    trait_bounds = ([0.0, 0.0], [1.0, 1.0])

    def fitness(self, mutant, resident):
        return jnp.sum(resident**2 - mutant**2)


def calls():
    """For each function, the arguments of a small call, and each size with a value that is too large."""
    key, cell, start = jax.random.key(0), np.zeros((1, 1), int), jd.Community([0.5], [1.0])
    data = {"time": np.arange(2000.0), "n": np.full(2000, 5.0)}
    wide, times, flip = np.zeros((1000, 1000), int), np.arange(1e6), "unused: the sizes are checked first"
    steps = {"max_steps": HUGE, "max_bifurcations": HUGE}
    bins = {"bins": HUGE, "ts": times}
    lattice, plot = jd.lattice, jd.plot
    return {
        jd.Grid: ({"lower": 0, "upper": 1}, {"cells": HUGE}),
        jd.simulate: (
            {"model": Many(), "y0": np.ones(1000), "ts": [0, 1], "dense": True},
            {"max_steps": HUGE, "ts": times},
        ),
        jd.equilibria: (
            {"model": Many(), "lower": np.zeros(100), "upper": 2.0},
            {"starts": [HUGE, 10**7], "max_equilibria": HUGE},
        ),
        jd.cycle: ({"model": Ricker(), "y0": 0.5}, {"n": HUGE}),
        jd.lyapunov: ({"model": Ricker(), "y0": 0.5, "duration": 100}, {"count": HUGE}),
        jd.continuation: ({"model": Ricker(), "name": "r", "span": (1, 3), "start": 1.0}, steps),
        jd.continue_cycle: ({"model": Ricker(), "name": "r", "span": (1, 3), "start": flip}, steps),
        jd.bifurcation_curve: (
            {"model": Ricker(), "spans": {"r": (1, 3), "b": (1, 2)}, "start": flip},
            {"max_steps": HUGE, "max_points": HUGE},
        ),
        jd.pip: ({"model": Competition()}, {"n": HUGE}),
        jd.trait_evolution: ({"model": Competition()}, {"n": HUGE}),
        jd.singular_points: ({"model": Pair()}, {"n": HUGE, "max_points": HUGE, "starts": HUGE}),
        jd.evolve: ({"model": Competition(), "traits": 0.1, "ts": [0, 1]}, {"max_morphs": HUGE}),
        jd.invasion_exponent: ({"model": Competition(), "mutant": 0.1, "resident": 0.2}, {"blocks": HUGE}),
        jd.individuals: ({"model": Competition(), "start": start, "ts": [0, 1], "key": key}, bins),
        jd.trait_distribution: ({"model": Competition(), "start": start, "ts": [0, 1]}, bins),
        jd.fit: ({"model": Logistic(), "data": data}, {"starts": [HUGE, 10**5], "windows": HUGE}),
        jd.calibrate: ({"loss": lambda model: model.r**2, "model": Logistic()}, {"starts": HUGE}),
        jd.sweep: (
            {"fn": lambda model, key: {"x": model.r}, "model": Many(), "axes": {"r": np.ones(20)}, "key": key},
            {"replicates": [HUGE, 10**8], "lanes": HUGE},
        ),
        lattice.run: (
            {"model": Coin(), "start": wide, "generations": 10**6, "key": key},
            {"generations": 2 * HUGE, "snapshot_every": 1},
        ),
        lattice.fixation_probability: (
            {"model": Coin(), "start": cell, "generations": 1, "key": key},
            {"replicates": [HUGE, 10**8]},
        ),
        lattice.derivative: (
            {"model": Coin(), "name": "x", "start": cell, "generations": 100, "key": key},
            {"replicates": [HUGE, 10**7], "generations": HUGE},
        ),
        lattice.critical_value: (
            {"model": Coin(), "name": "x", "span": (0, 1), "start": cell, "generations": 1, "key": key},
            {"replicates": HUGE, "points": HUGE, "rounds": HUGE},
        ),
        lattice.clump: ({"side": 1}, {"shape": 10**5}),
        lattice.uniform: ({"key": key}, {"shape": (HUGE,)}),
        lattice.choice: ({"key": key, "values": [1, 2]}, {"shape": (HUGE,)}),
        lattice.binomial: ({"key": key, "n": 3, "p": 0.5}, {"shape": (HUGE,)}),
        lattice.scatter: ({"key": key, "count": 3}, {"shape": (10**5, 10**5)}),
        plot.selection_gradient: ({"model": Competition()}, {"n": HUGE}),
        plot.fitness_landscape: ({"model": Competition(), "resident": 0.1}, {"n": HUGE}),
        plot.trait_portrait: ({"model": Pair()}, {"n": HUGE}),
        plot.orbit_diagram: ({"model": Ricker(), "name": "r", "values": [1, 2], "y0": 0.5}, {"duration": HUGE}),
    }


def refuse_all():
    """Print each call that is not refused for its size."""
    import resource

    table = calls()
    with open("/proc/self/statm") as sizes:
        taken = int(sizes.read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    resource.setrlimit(resource.RLIMIT_AS, (taken + ROOM, taken + ROOM))
    for function, (usual, sizes) in table.items():
        for name, values in sizes.items():
            for value in values if isinstance(values, list) else [values]:
                print(function.__name__, name, file=sys.stderr, flush=True)
                try:
                    function(**usual | {name: value})
                    print(f"{function.__name__} took {name}")
                except ValueError as error:
                    if not any(words in str(error) for words in ("memory", "at most", "from ")):
                        print(f"{function.__name__}, {name}: {error}")
    with pytest.raises(ValueError, match="This call would need"):  # no argument is too large, but the batch is
        jax.vmap(lambda r: jd.simulate(Many(r), 0.5, np.arange(1e5)).ys)(jnp.ones(10**4))


@pytest.mark.skipif(sys.platform != "linux", reason="caps its memory as Linux does")
def test_a_size_that_is_too_large_is_refused():
    command = [sys.executable, "-c", "from tests.test_sizes import refuse_all; refuse_all()"]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "MALLOC_ARENA_MAX": "2", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_no_whole_number_option_is_left_out():
    """The other options only end a loop, for which they reserve no memory, or are no sizes."""
    others = {"max_steps", "max_branches", "doublings", "size", "state", "axis", "fps", "value"}
    table, missing = calls(), []
    for module in (jd, jd.lattice, jd.plot):
        for function in filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)):
            options = {p.name for p in inspect.signature(function).parameters.values() if type(p.default) is int}
            missing += [(function.__name__, name) for name in options - others - {*table.get(function, [0, []])[1]}]
    assert missing == []


def test_work_that_only_the_accelerator_has_room_for_is_allowed(monkeypatch):
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 60 * 10**9, "bytes_in_use": 10**9}

    monkeypatch.setattr(memory, "free_memory", lambda: 16 * 10**9)
    monkeypatch.setattr(memory, "local_devices", lambda: [Card()])
    memory.check_fits(50e9, "The run", "shorten it")
    with pytest.raises(ValueError, match=r"The run would need 70\.0 GB of memory, and 59\.0 are free; shorten it"):
        memory.check_fits(70e9, "The run", "shorten it")
