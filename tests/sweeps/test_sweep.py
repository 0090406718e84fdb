import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxdyn as jd
from jaxdyn._jax.compiling.program import Program
from jaxdyn.sweeps._cells import cells_of
from jaxdyn.sweeps._kernel import Kernel
from tests.helpers import assert_ready_for_gpu
from tests.sweeps.cases import AXES, Harvested, chaotic, mixed, run_python


def meanings(dataset):
    attrs = dataset.status.attrs
    names = dict(zip(attrs["flag_values"], attrs["flag_meanings"].split(), strict=True))
    return np.vectorize(names.get)(dataset.status).tolist()


def stock(model):
    return {"n": jd.equilibrium(model, [model.K]).state[0], "one": 1}


def test_a_grid_holds_each_kind_of_output():
    found = jd.sweep(mixed, Harvested(), AXES, coords={"time": [0, 10, 20]})
    r, K = np.meshgrid(AXES["r"], AXES["K"], indexing="ij")
    assert found.rate.dims == ("r", "K") and found.path.dims == ("r", "K", "time")
    np.testing.assert_allclose(found.rate, r * K / 4, rtol=1e-15)
    np.testing.assert_array_equal(found["floor"], K.astype(int))
    np.testing.assert_array_equal(found.large, K > 5)
    np.testing.assert_array_equal(found["size"], np.where(K > 5, "large", "small"))
    np.testing.assert_array_equal(found.path.sel(time=20), 2 * r)
    assert (found.status == 0).all() and found.status.dtype.kind == "i"
    assert found.attrs["model"] == "Harvested" and found.attrs["parameters"] == '{"h": 0.5}'


def test_failed_cells_are_filled_explained_and_counted(capsys):
    found = jd.sweep(stock, Harvested(), {"r": [1.0, -1.0, np.nan], "h": [0.5, 3.0]})
    assert meanings(found) == [["ok", "not_converged"], ["invalid_parameters"] * 2, ["invalid_parameters"] * 2]
    assert found.n[0, 0] == pytest.approx(4 + np.sqrt(12), rel=1e-10)
    np.testing.assert_array_equal(found.n.isnull(), found.status != 0)
    np.testing.assert_array_equal(found.one, np.where(found.status, found.one.attrs["fill_value"], 1))
    said = capsys.readouterr().err
    assert "5 of 6 cells failed" in said and "4 with status 1" in said and "did not converge" in said


def test_a_whole_result_can_be_returned_and_its_status_counts():
    found = jd.sweep(lambda m: jd.equilibrium(m, [m.K], throw=False), Harvested(), {"h": [0.5, 3.0]})
    assert set(found) == {"state", "jacobian", "stable", "status"}
    assert meanings(found) == ["ok", "not_converged"] and found.stable.values.tolist() == [True, False]


def test_nan_is_flagged_unless_it_is_padding_and_nothing_is_wiped():
    def fn(model):
        return {"log": jnp.log(model.h), "padded": jnp.array([model.h, jnp.nan])}

    found = jd.sweep(fn, Harvested(), {"h": [1.0, 0.0, -1.0]})
    assert meanings(found) == ["ok", "non_finite_output", "non_finite_output"]
    np.testing.assert_array_equal(found.padded[:, 0], [1, 0, -1])


def test_bad_parameters_cannot_stall_their_batch():
    def doublings(model):
        return jax.lax.while_loop(lambda n: model.r * 2.0**n < 8, lambda n: n + 1, 0)

    found = jd.sweep(doublings, Harvested(), {"r": [1.0, -1.0, 2.0]}, lanes=4)
    assert found.value.values.tolist() == [3, found.value.attrs["fill_value"], 2]


def test_a_models_own_check_is_applied_to_each_cell():
    class Checked(jd.Model):
        a: float = 1.0

        def __check_init__(self):
            if self.a < 0:
                raise ValueError("a is negative")

    found = jd.sweep(lambda m, key: m.a, Checked(), {"a": [2.0, -2.0]}, replicates=2, key=0)
    assert meanings(found) == [["ok"] * 2, ["invalid_parameters"] * 2]


def test_tables_of_parameter_sets():
    table = pd.DataFrame({"r": [1.0, 2.0], "K": [4.0, 12.0]}, index=["pond", "lake"])
    found = jd.sweep(mixed, Harvested(), table)
    assert found.rate.sel(set="lake") == 6 and found.K.dims == ("set",)
    assert jd.sweep(mixed, Harvested(), table.to_dict("records")).rate.values.tolist() == [1, 6]


def test_32_bit_results_can_be_written_as_netcdf(tmp_path):
    with jax.enable_x64(False):
        found = jd.sweep(lambda m: {"rate": m.r * m.K}, Harvested(), {"r": [1, 2], "K": [0.5]})
    assert found.rate.dtype == np.float32 and found.attrs["precision"] == 32
    found.to_netcdf(tmp_path / "a.nc")
    assert xr.load_dataset(tmp_path / "a.nc").rate.values.tolist() == [[0.5], [1]]


def test_a_parameter_that_is_a_pair():
    class Patches(jd.Model):
        K: float = jd.parameter(1.0, length=2)

    found = jd.sweep(lambda m: {"total": m.K.sum()}, Patches(), {"K": [[1, 2], [3, 4], [5, 6]]})
    assert found.total.values.tolist() == [3, 7, 11] and found.K.dims == ("K_index", "K_dim_0")


@pytest.fixture(scope="module")
def reference():
    return jd.sweep(chaotic, Harvested(), AXES, replicates=3, key=jax.random.key(7))


def test_streams_follow_the_documented_rule(reference):
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(7), 5 * 7 + 4), 2)
    assert reference.draw[5, 4, 2] == jax.random.bits(key, dtype=jnp.uint32)
    assert len(np.unique(reference.draw)) == 12 * 7 * 3
    more = jd.sweep(chaotic, Harvested(), AXES, replicates=4, key=jax.random.PRNGKey(7))
    xr.testing.assert_equal(more.isel(replicate=slice(3)), reference)


@given(st.integers(1, 300))
def test_no_bit_depends_on_the_batch_size(reference, batch_size):
    xr.testing.assert_identical(jd.sweep(chaotic, Harvested(), AXES, 3, 7, batch_size=batch_size), reference)


def test_batches_that_call_lapack_do_not_wait_for_each_other_for_ever():
    run_python(
        """
        def norm(model):
            def turn(_, a):
                return a + 0 * jnp.linalg.svd(jnp.sin(a[..., None] + jnp.arange(64.0)).sum(-1), compute_uv=False)[0]

            return jnp.linalg.svd(jax.lax.fori_loop(0, 4, turn, model.r * jnp.eye(24)), compute_uv=False)[0]

        found = jd.sweep(norm, Harvested(), {"r": np.arange(1.0, 513)}, lanes=32)
        np.testing.assert_allclose(found.value, found.r)
        """
    )


def test_no_bit_depends_on_the_number_of_devices(reference, tmp_path):
    run_python(
        f"""
        jax.config.update("jax_num_cpu_devices", 3)
        jd.sweep(chaotic, Harvested(), AXES, 3, 7, store={str(tmp_path / "a")!r})
        from jaxdyn._jax.compiling import _programs
        (program,) = [x for p in _programs._kept.values() for x in p.program._known.values() if hasattr(x, "as_text")]
        split = program.output_shardings[0]
        assert len(split.device_set) == 3 and not split.is_fully_replicated
        n = jd.sweep(lambda m: jd.simulate(m, 1.0, [0, 1]).ys[-1], Harvested(h=0), {{"r": np.linspace(1, 2, 20)}})
        np.testing.assert_allclose(n.value, 8 / (1 + 7 * np.exp(-n.r)), rtol=1e-6)
        """
    )
    xr.testing.assert_identical(jd.open_sweep(tmp_path / "a"), reference)


def test_new_values_reuse_the_program_but_a_changed_variable_does_not(monkeypatch):
    scale = 1.0

    def fn(model):
        return scale * model.r * model.K

    jd.sweep(fn, Harvested(), {"r": [1.0, 2.0]})
    with monkeypatch.context() as patch:
        patch.delattr(Program, "trace")
        assert jd.sweep(fn, Harvested(K=2), {"r": [3.0, 4.0, 5.0]}).value.values.tolist() == [6, 8, 10]
    scale = 10.0
    assert jd.sweep(fn, Harvested(K=2), {"r": [3.0]}).value == 60


def test_the_batched_program_is_ready_for_a_gpu():
    model, cells = Harvested(), cells_of(Harvested(), AXES, None, None)
    inputs = (*cells.inputs(np.arange(16)), np.ones(16, bool), np.ones(16, bool))
    inputs = jax.tree.map(lambda column: column.reshape(2, 8, *column.shape[1:]), inputs)
    call = Kernel(stock, model, cells).on_all_devices(False, 16, np.int32(2), inputs)
    assert_ready_for_gpu(call.program.inline, *call.xs)


class Counted(jd.Model):
    n: int = 3
    mode: str = "a"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"axes": {"k": [1.0]}}, "Did you mean 'K'"),
        ({"axes": {"r": []}}, "one or more values"),
        ({"axes": {"r": 1.0}}, "model.replace"),
        ({"axes": {"r": ["a"]}}, "real numbers"),
        ({"axes": {"r": [[1.0, 2.0]]}}, "single number"),
        ({"axes": [1.0]}, "as a dict"),
        ({"axes": [{"r": 1}, {"K": 1}]}, "same parameters"),
        ({"model": Harvested}, "instance of a model"),
        ({"model": Counted(), "axes": {"mode": [1]}}, "fixed when the model is compiled"),
        ({"model": Counted(), "axes": {"n": [1]}, "fn": lambda m: jnp.zeros(m.n)}, "sets a shape"),
        ({"replicates": 2}, "needs a key"),
        ({"key": 0}, "two arguments"),
        ({"key": jax.random.key(0, impl="rbg"), "fn": chaotic}, "default kind"),
        ({"fn": chaotic}, "pass key="),
        ({"fn": lambda m: None}, "returned nothing"),
        ({"fn": lambda m: {"r": m.r}}, "also an axis"),
        ({"fn": lambda m: {"status": 0}}, "is taken"),
        ({"fn": lambda m: float(m.r)}, "fn is compiled"),
        ({"client": "cluster"}, "dask.distributed.Client"),
        ({"store": "s3://bucket/a.zarr"}, "folder on a disk"),
        ({"batch_size": 0}, "whole number from 1"),
        ({"dims": {"path": ("a", "b")}}, "cannot have dimensions"),
        ({"coords": {"time": [1]}}, "must be 3 numbers"),
        ({"fn": lambda m: m.r + jnp.zeros(10**7), "axes": {"r": np.ones(10**6)}}, "1,000,000 cells and needs 80.0 TB"),
        ({"axes": dict.fromkeys("rKh", np.ones(10**4))}, "1,000,000,000,000 cells"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message) as error:
        jd.sweep(**{"fn": mixed, "model": Harvested(), "axes": AXES} | changes)
    assert "\n" not in str(error.value)


def test_importing_jaxdyn_loads_no_heavy_library():
    run_python("import sys; assert not {'xarray', 'zarr', 'pandas', 'dask'} & sys.modules.keys()")
