"""Kernels as users meet them: which batches get one, and that nothing but the speed depends on it."""

import re
import shutil
import subprocess

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdyn as jd
from jaxdyn._jax.kernels import choice, cpu, gpu, ir, per_cell, probe
from jaxdyn._jax.kernels.batch import graph_of
from jaxdyn._jax.kernels.rules import Limits
from tests.kernels.helpers import as_batch, assert_as_xla, by_kernel
from tests.kernels.test_arrays import random_program
from tests.sweeps.cases import run_python

RATES = np.linspace(0.5, 3, 21)


class Logistic(jd.Model):
    r: float = 1.0

    def vector_field(self, t, n):
        return self.r * n * (1 - n)


def final(r):
    return jd.simulate(Logistic(r), 0.5, [0, 1]).final


def kernels_in(function, *args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("cpu",)).as_text()
    return len(re.findall("custom_call @jaxdyn_kernel", text))


def halvings(x):
    """A loop whose length differs between cells, with an array in memory."""

    def halve(state):
        return state[0] + 1, state[1] * jnp.exp(-0.7), state[2].at[state[0]].set(jnp.sin(state[1]))

    return lax.while_loop(lambda state: state[1] > 1, halve, (0, x, jnp.zeros(400)))


def test_a_batch_of_solves_is_one_kernel_and_right():
    assert kernels_in(jax.vmap(final), RATES) == 1
    np.testing.assert_allclose(jax.vmap(final)(RATES), jax.nn.sigmoid(RATES), rtol=1e-7)
    grid = jax.vmap(lambda a: jax.vmap(lambda b: final(a * b))(RATES[:5]))
    assert kernels_in(grid, RATES[:4]) == 1
    np.testing.assert_allclose(grid(RATES[:4]), jax.nn.sigmoid(np.outer(RATES[:4], RATES[:5])), rtol=1e-7)


def test_a_cells_bits_do_not_depend_on_its_batch_its_lane_or_the_threads(monkeypatch):
    starts = np.exp(np.random.default_rng(0).uniform(0, 200, 3001))
    whole = by_kernel(halvings, starts)
    monkeypatch.setattr(cpu, "CORES", 1)
    for some in (np.arange(3001)[::-1], np.array([5, 77, 3000]), np.array([12])):
        for a, b in zip(by_kernel(halvings, starts[some]), whole, strict=True):
            np.testing.assert_array_equal(a, np.asarray(b)[some])


@pytest.mark.parametrize("target", [gpu.TARGET, ir.Target(4, 4, 0), ir.Target(16, 16, 0)])
def test_other_widths_and_the_layout_of_a_gpu(monkeypatch, target):
    monkeypatch.setattr(cpu, "target_for", lambda *_: target)
    assert_as_xla(halvings, np.exp(np.linspace(0, 9, 37)), atol=1e-11)
    for seed in range(5):
        assert_as_xla(random_program(seed), *np.random.default_rng(seed).integers(0, 101, (3, 19, 100)))


def test_derivatives_pass_through_a_batch_in_either_order():
    ends = jax.nn.sigmoid(RATES)
    np.testing.assert_allclose(jax.vmap(jax.grad(final))(RATES), ends * (1 - ends), rtol=1e-5)

    def powers(x):
        return jax.vmap(per_cell(lambda x: lax.fori_loop(0, 2, lambda _, y: y * x, x)))(x)

    np.testing.assert_allclose(jax.jit(jax.grad(lambda x: powers(x).sum()))(RATES), 3 * RATES**2)
    np.testing.assert_allclose(jax.jit(jax.hessian(lambda x: powers(x).sum()))(RATES), np.diag(6 * RATES))
    doubled = jax.vmap(per_cell(lambda x: 2 * x))
    np.testing.assert_allclose(jax.linear_transpose(doubled, RATES)(RATES)[0], 2 * RATES)


def test_what_no_batched_input_leads_to_stays_unbatched():
    both = jax.vmap(per_cell(lambda x, shared: (halvings(x)[0], shared + 1)), (0, None), (0, None))
    counts, shared = both(np.exp(0.7 * np.arange(0.5, 20)), jnp.ones(3))
    assert counts.tolist() == list(range(1, 21)) and shared.tolist() == [2, 2, 2]


def test_a_failed_cell_fails_alone():
    found = jax.vmap(lambda r: jd.simulate(Logistic(r), 2.0, [0, 1]))(np.append(RATES, -9.0))
    assert found.status.ok.tolist() == [True] * len(RATES) + [False] and np.isnan(found.final[-1])
    np.testing.assert_allclose(found.final[:-1], 1 / (1 - np.exp(-RATES) / 2), rtol=1e-7)


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (lambda x: jax.scipy.special.i0e(x), "no rule for the primitive bessel_i0e"),
        (lambda x: jnp.stack([x, x]).at[0].apply(jnp.sin).sum(), "applies a function at some indices"),
        (lambda x: jnp.abs(x + 1j), "values of type complex"),
        (lambda x: eqx.error_if(x, x < 0, "negative"), "no rule for the primitive"),
        (lambda x: jnp.sum(jnp.cos(x * jnp.arange(1e4))) / 1e4, "an array of 10000 entries"),
    ],
)
def test_anything_else_goes_to_xla_and_says_why(monkeypatch, capsys, step, reason):
    def repeated(x):
        return lax.fori_loop(0, 2, lambda _, x: step(x), x)

    monkeypatch.setenv("JAXDYN_KERNELS", "explain")
    np.testing.assert_allclose(jax.vmap(per_cell(repeated))(RATES), [step(step(jnp.asarray(x))) for x in RATES])
    assert reason in capsys.readouterr().err


def test_the_setting(monkeypatch):
    def count(value, cells=RATES):
        monkeypatch.setenv("JAXDYN_KERNELS", value)
        return kernels_in(jax.vmap(per_cell(halvings)), cells)

    assert (count("off"), count("ON"), count(""), count("", RATES[:1])) == (0, 1, 1, 1)
    with pytest.raises(ValueError, match="JAXDYN_KERNELS must be one of"):
        count("yes")


def test_a_machine_whose_trial_kernel_fails_uses_xla(monkeypatch):
    assert probe.agrees_with_xla("cpu")
    monkeypatch.setattr(choice, "kernels_work", lambda platform: False)
    assert kernels_in(jax.vmap(per_cell(halvings)), RATES) == 0


@pytest.mark.slow
def test_the_trial_in_another_process():
    assert probe._agrees_in_another_process()


@pytest.mark.slow
@pytest.mark.parametrize("bits", [64, 32])
def test_another_process_takes_a_kernel_from_the_disk(monkeypatch, tmp_path, bits):
    monkeypatch.setenv("JAXDYN_CACHE", str(tmp_path))
    monkeypatch.setenv("JAX_ENABLE_X64", str(int(bits == 64)))
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    script = """
        from jaxdyn._jax.kernels import cpu, llvm
        from tests.kernels.test_batches import RATES, final
        {}
        np.testing.assert_allclose(jax.vmap(final)(RATES), jax.nn.sigmoid(RATES), rtol=1e-4)
        assert len(cpu._loaded) == 1
    """
    run_python(script.format(""))
    run_python(script.format("llvm.optimised = None"))


def test_the_ptx_of_a_solve(tmp_path):
    batch = as_batch(lambda r: (final(r), halvings(r), r**r), RATES)
    code = ir.code_of(graph_of(batch, Limits(1024, 0)), 1, 5, gpu.TARGET)
    (tmp_path / "kernel.ptx").write_text(ptx := gpu.ptx_of(code, 6))
    assert code.scratch_bytes >= 3200 and ".entry kernel" in ptx and ".extern" not in ptx
    if shutil.which("ptxas"):
        subprocess.run(["ptxas", "-arch=sm_90", "kernel.ptx"], cwd=tmp_path, check=True)
