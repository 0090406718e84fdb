"""The code that a GPU would run, run on the CPU; and `shard_map`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxdyn as jd
from jaxdyn._jax import devices, loops, selective
from jaxdyn._jax.fusion import one_kernel
from jaxdyn._jax.memory import room_on
from jaxdyn._jax.second_pass import in_two_passes
from jaxdyn._solve.spectra import wide_svd
from jaxdyn.lattice import _fixation
from jaxdyn.sweeps import _kernel, _runner
from jaxdyn.sweeps._cells import cells_of
from tests.helpers import run_as_on_gpu
from tests.lattice.examples import WrightFisher
from tests.sweeps.cases import run_python

KEY, GRID = jax.random.key(0), jd.Grid(0, np.pi, cells=16)


class Logistic(jd.Model):
    r: float = 1.0

    def vector_field(self, t, n):
        return self.r * n * (1 - n)


class Diffusing(jd.Model):
    d: float = 1.0

    def vector_field(self, t, n):
        return self.d * GRID.diffusion(n)


def lowered(f, *args, platform="cuda"):
    return jax.jit(f).trace(*args).lower(lowering_platforms=(platform,)).as_text()


def test_the_helper_takes_the_branch_of_a_gpu():
    assert run_as_on_gpu(lambda x: jax.lax.platform_dependent(x, cpu=jnp.sin, cuda=jnp.cos), 0.0) == 1


def test_a_request_to_the_cpus_compiler_is_not_sent_to_a_gpu():
    double = one_kernel(lambda x: 2 * x)
    assert "xla_cpu" in lowered(double, 1.0, platform="cpu") and "xla_cpu" not in lowered(double, 1.0)
    assert run_as_on_gpu(double, 1.5) == 3


@pytest.mark.parametrize(("widest", "size", "chunk"), [(8192, 3, 50), (16, 3, 13), (8192, 2**18, 13)])
def test_where_needed_takes_as_few_chunks_as_fill_the_device(monkeypatch, widest, size, chunk):
    monkeypatch.setenv("JAXDYN_KERNELS", "off")  # a kernel takes no chunks
    monkeypatch.setattr(selective, "_ACCELERATOR_LANES", widest)

    def halvings(x):
        count = jax.lax.while_loop(lambda k: x > 2.0**k, lambda k: k + 1, 0.0)
        return count + jnp.sign(x * jnp.arange(size))[-1]

    batch = jax.vmap(lambda needed, x: selective.where_needed(needed, halvings, x, chunk=2))
    xs, needed = np.arange(1.5, 51), np.random.default_rng(0).random(50) < 0.6
    np.testing.assert_array_equal(run_as_on_gpu(batch, needed, xs), needed * (np.ceil(np.log2(xs)) + 1))
    assert f"<{size}x{chunk}xf64>" in (text := lowered(batch, needed, xs)) or f"<{chunk}x{size}xf64>" in text


def test_loops_in_blocks():
    def both(n):
        collatz = loops.while_loop(
            lambda s: s[0] > 1, lambda s: (jnp.where(s[0] % 2, 3 * s[0] + 1, s[0] // 2), s[1] + 1), (n, 0 * n)
        )
        return collatz[1], loops.counted_loop(n, lambda i, total: total + i, 0 * n)

    counts = np.array([1, 6, 16, 27, 97], np.int32)
    expected = [[0, 8, 4, 111, 118], counts * (counts - 1) // 2]
    np.testing.assert_array_equal(run_as_on_gpu(jax.vmap(both), counts), expected)
    np.testing.assert_array_equal(jax.vmap(both)(counts), expected)


@pytest.mark.slow
def test_lattices_give_the_same_runs(monkeypatch):
    monkeypatch.setattr(_fixation, "_HABITATS_PER_BATCH", 8)

    def runs(s):
        model = WrightFisher(s)
        return (
            jd.lattice.fixation_probability(model, [[3]], 21, KEY, replicates=50).times,
            jd.lattice.run(model, [[3, 5]], 37, KEY).observed,
            jd.lattice.derivative(model, "s", [[3]], 3, KEY, replicates=50).value,
        )

    for ours, on_cpu in zip(run_as_on_gpu(runs, 0.2), runs(0.2), strict=True):
        np.testing.assert_allclose(ours, on_cpu, rtol=1e-12)


@pytest.mark.slow
def test_a_grid_and_work_where_needed():
    def final(d):  # the default would also hold the implicit solver to turn to, which calls cuSOLVER
        return jd.simulate(Diffusing(d), 1 + jnp.cos(GRID.x), [0, 1], rtol=1e-11, solver="stabilised").final

    rates, width = np.array([0.5, 1, 2]), np.pi / 16
    decay = np.exp(-rates * (2 * np.sin(width / 2) / width) ** 2)  # of the cosine, on these cells
    np.testing.assert_allclose(run_as_on_gpu(jax.vmap(final), rates), 1 + np.outer(decay, np.cos(GRID.x)), atol=1e-7)
    exponents = run_as_on_gpu(jax.vmap(lambda r: jd.lyapunov(Logistic(r), 1.0, 20).exponents[0]), rates)
    np.testing.assert_allclose(exponents, -rates, rtol=1e-4)


def test_a_fingerprint_does_not_depend_on_the_platform(monkeypatch):
    def fingerprint():
        def fn(model):
            drift = jd.lattice.fixation_probability(WrightFisher(model.d), [[1]], 5, KEY, replicates=5000)
            return model.vector_field(0, GRID.x), drift.probability

        return _kernel.Kernel(fn, Diffusing(), cells_of(Diffusing(), {"d": [1.0]}, None, None)).fingerprint

    on_cpu = fingerprint()
    jax.clear_caches()
    monkeypatch.setenv("JAXDYN_CACHE", "off")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(_fixation, "platform_of", lambda tree: "gpu")
    assert fingerprint() == on_cpu


def test_a_sweep_takes_as_many_lanes_as_a_device_has_memory_for(monkeypatch):
    def median(model):
        return {"median": jnp.sort(model.r * jnp.arange(1001.0))[500]}

    def runner(lanes=None):
        cells = cells_of(Logistic(), {"r": rates}, None, None)
        return _runner.Runner(_kernel.Kernel(median, Logistic(), cells), Logistic(), cells, lanes, None)

    rates = np.linspace(1, 2, 200)
    monkeypatch.setattr(_kernel, "platform_of", lambda: "gpu")
    assert runner().width == 256
    monkeypatch.setattr(_runner, "room_on", lambda devices: 2**20)
    assert 8 <= runner().width <= 64 and runner().nbytes <= 2**19 and runner(256).width == 256
    np.testing.assert_allclose(jd.sweep(median, Logistic(), {"r": rates})["median"], 500 * rates)


def test_the_room_on_devices():
    class Card:
        def __init__(self, used):
            self.memory_stats = lambda: {"bytes_limit": 1000, "bytes_in_use": used}

    assert room_on([Card(100), Card(300)]) == 700 and room_on(jax.devices()) > 2**20


def test_the_platform_follows_the_default_device_and_placed_arrays():
    cpu = jax.devices("cpu")[0]
    for chosen in (None, "cpu", cpu):
        with jax.default_device(chosen):
            assert devices.platform_of() == devices.platform_of([1, jax.device_put(1.0, cpu)]) == "cpu"


def sharded(f):
    each = PartitionSpec("device")
    return jax.shard_map(jax.vmap(f), mesh=Mesh(jax.devices(), ("device",)), in_specs=each, out_specs=each)


@pytest.mark.slow
def test_simulate_in_shard_map():
    rates = jnp.array([0.5, 1.0])
    found = jax.jit(sharded(lambda r: jd.simulate(Logistic(r), 0.5, [0, 1]).final))(rates)
    np.testing.assert_allclose(found, jax.nn.sigmoid(rates), rtol=1e-6)


def test_a_closure_in_shard_map_is_refused():
    rates = jnp.array([0.5, 1.0])
    with pytest.raises(ValueError, match="shard_map.*field of the model"):
        jax.jit(sharded(lambda r: jd.simulate(Logistic(), 0.1, [0, 9], until=lambda t, n: n - r).reached))(rates)


@pytest.mark.slow
def test_derivatives_through_shard_map_on_two_devices():
    run_python("""
        jax.config.update("jax_num_cpu_devices", 2)
        from tests.core.test_platforms import Logistic, sharded

        starts, times = jnp.array([-1.0, 0.0, 0.5, 2.0]), [0, 1]
        def total(r):
            return sharded(lambda z: jd.simulate(Logistic(r), jax.nn.sigmoid(z), times).final)(starts).sum()
        ends = jax.nn.sigmoid(starts + 0.7)
        np.testing.assert_allclose(jax.jit(jax.grad(total))(0.7), jnp.sum(ends * (1 - ends)), rtol=1e-5)
    """)


def test_a_gpu_scatters_individuals_as_a_cpu_does():
    def landed(count):
        return jd.lattice.scatter(KEY, count, (23, 31))

    for count in (0, 5, 1000):
        np.testing.assert_array_equal(run_as_on_gpu(landed, count), landed(count))


def test_finished_replicates_leave_a_large_batch(monkeypatch):
    def times():
        return jd.lattice.fixation_probability(WrightFisher(0.1), [[3]], 60, KEY, replicates=200).times

    whole, widths, search = times(), [], _fixation._search

    def noted(model, now, keys, rows, *rest):
        widths.append(len(keys if rows is None else rows))
        return search(model, now, keys, rows, *rest)

    monkeypatch.setattr(_fixation, "_search", noted)
    monkeypatch.setattr(_fixation, "_HABITATS_WORTH_REGROUPING", 1)
    monkeypatch.setattr(_fixation, "leg_length", lambda *_: 4)
    np.testing.assert_array_equal(times(), whole)
    assert set(widths) == {200, 25} and sum(widths) < 200 * 60 / 4 / 2


def test_a_gpu_reduces_a_wide_matrix_before_its_svd(monkeypatch):
    matrix = np.random.default_rng(0).normal(size=(9, 40))
    text = lowered(jax.vmap(wide_svd), np.stack([matrix] * 3))
    assert all("3x9x40" not in line for line in text.splitlines() if "gesvd" in line) and "gesvd" in text
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    left, values, right = wide_svd(jnp.asarray(matrix))
    np.testing.assert_allclose(values, np.linalg.svd(matrix, compute_uv=False))
    np.testing.assert_allclose(left * values @ right, matrix, atol=1e-13)
    np.testing.assert_allclose(right @ right.T, np.eye(9), atol=1e-13)


def test_only_the_cells_of_a_second_pass_are_computed_on_a_gpu(monkeypatch):
    def needs_two_passes(model):
        def second():
            jax.debug.callback(computed.append, model.r)
            return -model.r

        return in_two_passes(lambda: (model.r, model.r == 7), second)

    computed = []
    monkeypatch.setattr(_kernel, "platform_of", lambda: "gpu")
    found = jd.sweep(needs_two_passes, Logistic(), {"r": np.arange(1.0, 40)})["value"]
    assert found.values.tolist() == [-r if r == 7 else r for r in range(1, 40)] and computed == [7]


def test_a_small_program_stays_on_the_cpu_unless_a_device_is_chosen(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert devices.spare_cpu([np.ones(2), jnp.ones(2)]) == cpu
    assert devices.spare_cpu(jax.device_put(1.0, cpu)) is None
    with jax.default_device(cpu):
        assert devices.spare_cpu([]) is None
    final = jd.simulate(Logistic(2.0), 0.5, [0, 1]).ys
    assert final.devices() == {cpu} and not final.committed and final[1] == pytest.approx(jax.nn.sigmoid(2.0))


@pytest.mark.slow
def test_products_keep_all_their_bits_in_32_bit_mode(monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_X64", "0")
    run_python("assert 'HIGHEST' in str(jax.make_jaxpr(lambda x: x @ x)(np.eye(2)))")


@pytest.mark.slow
def test_small_and_large_work_beside_a_second_backend(monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    run_python("""
        from jax._src import xla_bridge

        # A second CPU client, which JAX prefers as it would a GPU.
        xla_bridge.register_backend_factory("card", xla_bridge.make_cpu_client, priority=500)
        from tests.core.test_platforms import Logistic

        card, cpu = jax.devices()[0].client, jax.devices("cpu")[0].client
        jax.default_backend = lambda: "gpu"
        def run(r):
            return jd.simulate(Logistic(r), jnp.array(0.5), [0, 1])
        def client(array):
            return next(iter(array.devices())).client

        rates = jnp.linspace(1, 2, 10_000)
        small, large = run(rates[0]).ys, jax.vmap(run)(rates).ys
        assert client(rates) is card and client(small) is cpu and client(large) is card
        np.testing.assert_allclose(large[0] - small, 0, atol=1e-9)
        end = jax.nn.sigmoid(1.0)
        np.testing.assert_allclose(jax.grad(lambda r: run(r).final)(rates[0]), end * (1 - end), rtol=1e-5)
    """)
