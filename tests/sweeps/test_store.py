import errno
import json
import shutil
import signal
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from zarr.storage import LocalStore

import jaxdyn as jd
from jaxdyn.sweeps import _chunks, _layout, _store
from jaxdyn.sweeps._runner import Runner
from tests.sweeps.cases import AXES, Harvested, chaotic, mixed, run_python

UNFINISHED = 80
CALL = {"fn": chaotic, "model": Harvested(), "axes": AXES, "replicates": 3, "key": 7}


@pytest.fixture(scope="module")
def reference():
    return jd.sweep(**CALL)


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the cells that are computed from now on."""
    cells, compute = [], Runner.__call__
    monkeypatch.setattr(Runner, "__call__", lambda self, batch: cells.extend(batch) or compute(self, batch))
    return cells


def contents(path):
    return {file: (file.stat().st_mtime_ns, file.is_file() and file.read_bytes()) for file in [path, *path.rglob("*")]}


def assert_resumes(path, reference, computed):
    partial = xr.open_zarr(path).load()
    missing = partial.status.values == UNFINISHED
    assert missing.any() and not missing.all()
    np.testing.assert_array_equal(partial.end.values[~missing], reference.end.values[~missing])
    assert (partial.end.isnull() | (partial.end == reference.end)).all()
    computed.clear()
    xr.testing.assert_identical(jd.sweep(**CALL, store=path, batch_size=50), reference)
    assert sorted(computed) == np.flatnonzero(missing).tolist()
    assert not list(path.rglob("*.partial"))


def test_plain_xarray_reads_a_store_and_a_second_call_only_reads(tmp_path, computed):
    axes = AXES | {"r": [-1.0, 1.0, 2.0]}
    expected = jd.sweep(mixed, Harvested(), axes, coords={"time": ["a", "b", "c"]})
    for _ in range(2):
        computed.clear()
        found = jd.sweep(mixed, Harvested(), axes, store=tmp_path, coords={"time": ["a", "b", "c"]})
        xr.testing.assert_identical(found, expected)
    assert not computed and found.dtypes == expected.dtypes
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_equal(xr.open_zarr(tmp_path).load(), expected)


@pytest.mark.parametrize("dying", ["end", "status"])
def test_a_sweep_killed_in_mid_write_resumes(tmp_path, reference, computed, dying):
    run_python(
        f"""
        import os, signal
        replace, writes = os.replace, []

        def die_before_the_rename(source, target):
            writes.extend([1] * ("/{dying}/c/" in str(target)))
            if len(writes) == 3:
                os.truncate(source, 20)
                os.kill(os.getpid(), signal.SIGKILL)
            replace(source, target)

        os.replace = die_before_the_rename
        jd.sweep(chaotic, Harvested(), AXES, 3, 7, store={str(tmp_path)!r}, batch_size=16)
        """,
        expect=-signal.SIGKILL,
    )
    assert list(tmp_path.rglob("*.partial"))
    with pytest.warns(UserWarning, match="220 of the 252 cells .* are unfinished"):
        jd.open_sweep(tmp_path)
    assert_resumes(tmp_path, reference, computed)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_or_an_interrupt_loses_no_finished_cell(tmp_path, reference, computed, monkeypatch, failure):
    monkeypatch.setattr(_store, "_CHUNK_CELLS", 20)
    writes, write, put = [], LocalStore.set, _store.Store.put

    async def failing_write(self, key, value):
        writes.append(key)
        if len(writes) > 10:
            raise failure
        await write(self, key, value)

    def interrupted_put(self, *batch):
        put(self, *batch)
        raise failure

    with monkeypatch.context() as patch, pytest.raises(type(failure)) as error:
        if isinstance(failure, OSError):
            patch.setattr(LocalStore, "set", failing_write)
        else:
            patch.setattr(_store.Store, "put", interrupted_put)
        jd.sweep(**CALL, store=tmp_path, batch_size=16)
    assert not isinstance(failure, OSError) or "No space left on device. What was written is safe" in str(error.value)
    assert_resumes(tmp_path, reference, computed)


def test_a_lost_file_is_computed_again_and_a_damaged_one_is_named(tmp_path, reference, computed, monkeypatch):
    monkeypatch.setattr(_store, "_CHUNK_CELLS", 63)
    jd.sweep(**CALL, store=tmp_path)
    (tmp_path / "end/c/1/0/0").unlink()
    with pytest.warns(UserWarning, match="63 of the 252 cells"):
        jd.open_sweep(tmp_path)
    computed.clear()
    xr.testing.assert_identical(jd.sweep(**CALL, store=tmp_path), reference)
    assert sorted(computed) == list(range(63, 126))
    for name in ("end", "status"):
        (tmp_path / name / "c/2/0/0").write_bytes(b"damaged")
        with pytest.raises(ValueError, match=f"{name}/c/2/0/0 is damaged"):
            jd.sweep(**CALL, store=tmp_path)


def test_a_store_whose_making_was_cut_short_is_made_again(tmp_path, reference, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Path, "replace", lambda *_: 1 / 0)
        jd.sweep(mixed, Harvested(), AXES, store=tmp_path)
    xr.testing.assert_identical(jd.sweep(**CALL, store=tmp_path), reference)
    assert not (tmp_path / "rate").exists()


class Other(Harvested):
    pass


def shifted(model, key):
    return chaotic(model.replace(r=model.r + 1e-9), key)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("stores") / "a.zarr"
    jd.sweep(**CALL, store=path)
    return path


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"model": Other()}, r"another model \(Harvested, not Other\)"),
        ({"model": Harvested(h=0.25)}, r"other parameters \(h = 0.5, not 0.25\)"),
        ({"axes": {"r": AXES["r"]}}, "other axes"),
        ({"axes": dict(reversed(AXES.items()))}, "other axes"),
        ({"axes": AXES | {"r": AXES["r"] + 1e-12}}, "other values on the axis r"),
        ({"replicates": 2}, "3 replicate, not .* 2 replicate"),
        ({"key": 8}, "another key"),
        ({"fn": lambda model, key: {"end": model.r}}, "other outputs"),
        ({"fn": lambda model, key: {"end": model.r, "draw": model.r}}, "type or dimension of the output draw"),
        ({"fn": shifted}, "other code"),
    ],
)
def test_another_sweeps_store_is_refused_untouched(finished, changes, reason):
    before = contents(finished)
    with pytest.raises(ValueError, match=reason):
        jd.sweep(**CALL | changes, store=finished)
    assert contents(finished) == before


def test_changes_that_alter_no_result_are_accepted(finished, reference):
    def renamed(model, key):
        jax.debug.print("{}", jnp.exp(model.K))
        return chaotic(model, key)

    xr.testing.assert_equal(jd.sweep(**CALL | {"fn": renamed, "model": Harvested(r=3)}, store=finished), reference)
    xr.testing.assert_equal(jd.sweep(**CALL | {"fn": shifted}, store=finished, check_code=False), reference)


def test_edited_equations_are_refused(tmp_path):
    def sweep_with(power):
        class Edited(Harvested):
            def vector_field(self, t, y):
                return self.r - y**power

        jd.sweep(lambda model: jd.equilibrium(model, 1.0).state, Edited(), {"r": [2.0]}, store=tmp_path)

    sweep_with(2)
    sweep_with(2)
    with pytest.raises(ValueError, match="other code"):
        sweep_with(3)


@pytest.mark.parametrize("name", ["thesis.tex", "zarr.json", "status/notes.txt", "status"])
def test_what_is_not_a_store_is_refused_untouched(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    before = contents(tmp_path)
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(ValueError, match="is not a store"):
            jd.sweep(**CALL, store=path)
    assert contents(tmp_path) == before


def test_a_copy_written_by_xarray_is_not_a_store(tmp_path, reference):
    with warnings.catch_warnings(action="ignore"):
        reference.to_zarr(tmp_path)
    with pytest.raises(ValueError, match="is not a store"):
        jd.sweep(**CALL, store=tmp_path)


def test_a_store_in_use_is_refused_untouched(tmp_path, reference, monkeypatch):
    put, refusals = _store.Store.put, []

    def put_and_intrude(self, *batch):
        if not refusals:
            before = contents(tmp_path)
            with pytest.raises(ValueError, match="in use by another sweep") as refusal:
                jd.sweep(**CALL, store=tmp_path)
            refusals.append(refusal)
            assert contents(tmp_path) == before
        put(self, *batch)

    monkeypatch.setattr(_store.Store, "put", put_and_intrude)
    xr.testing.assert_identical(jd.sweep(**CALL, store=tmp_path), reference)
    assert refusals


def test_a_large_result_is_left_on_disk(finished, reference, monkeypatch):
    monkeypatch.setattr(_chunks, "_LOADED_BYTES", 100)
    found = jd.sweep(**CALL, store=finished)
    assert not found.end.variable._in_memory
    xr.testing.assert_equal(found, reference)


@pytest.mark.filterwarnings("ignore:.*are unfinished")
@pytest.mark.parametrize("loaded", [100, 2**28])
def test_a_reader_never_sees_a_status_that_is_newer_than_the_values(tmp_path, reference, monkeypatch, loaded):
    put, early = _store.Store.put, []

    def put_and_read(self, *batch):
        put(self, *batch)
        self.flush()
        opened = jd.open_sweep(tmp_path)
        early.append((opened, opened.end.values.copy(), self.left - sum(map(len, self.unfinished()))))

    monkeypatch.setattr(_chunks, "_LOADED_BYTES", loaded)
    monkeypatch.setattr(_store.Store, "put", put_and_read)
    jd.sweep(**CALL, store=tmp_path, batch_size=reference.status.size // 3)
    assert len(early) > 1
    for opened, values, count in early:
        done = opened.status.values != UNFINISHED
        assert done.sum() == count
        np.testing.assert_array_equal(values[done], reference.end.values[done])


def test_cells_that_have_lost_their_values_open_as_unfinished(finished, tmp_path):
    shutil.rmtree(shutil.copytree(finished, tmp_path / "a.zarr") / "end" / "c")
    with pytest.warns(UserWarning, match="are unfinished"):
        assert (jd.open_sweep(tmp_path / "a.zarr").status == UNFINISHED).all()


def test_an_edit_counts_as_an_upgrade_in_any_solver_but_not_in_a_shipped_model(tmp_path, monkeypatch):
    def versions_after_editing(name):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("edited")
        return _layout._versions.__wrapped__()

    monkeypatch.setattr(_layout, "__file__", str(tmp_path / "sweeps" / "_layout.py"))
    before = versions_after_editing("_solve/newton.py")
    assert versions_after_editing("models/crypsis.py") == before
    assert versions_after_editing("evolution/_resident/resident.py") != before


@given(st.lists(st.integers(1, 7), max_size=4), st.integers(0, 60))
def test_chunks_are_consecutive_runs_that_cover_the_cells(shape, most):
    chunks = _chunks.Chunks(tuple(shape), _chunks.chunk_shape(tuple(shape), most))
    numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    assert [cell for index, _ in chunks for cell in chunks.cells(index)] == numbers.ravel().tolist()
    for index, region in chunks:
        assert np.ravel(numbers[region]).tolist() == list(chunks.cells(index))
        assert len(chunks.cells(index)) <= max(most, 1) and chunks.holding(chunks.cells(index)[-1]) == index


# The store below was written in format 1 by this call, and stopped after 8 of its 12 cells. Never write it again.


def format_1(model, key):
    return mixed(model) | {"draw": jax.random.bits(key, dtype=jnp.uint32)}


FORMAT_1 = {"fn": format_1, "model": Harvested(), "axes": {"r": [-1, 1, 2], "K": [4.0, 6.0]}, "replicates": 2, "key": 1}


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(Path(__file__).with_name("format_1.zarr"), tmp_path / "old.zarr")


def test_format_1_opens(old):
    with pytest.warns(UserWarning, match="4 of the 12 cells"):
        found = jd.open_sweep(old).isel(replicate=1)
    assert found.status.values.tolist() == [[1, 1], [0, 0], [80, 80]]
    np.testing.assert_array_equal(found.rate, [[np.nan, np.nan], [1, 1.5], [np.nan, np.nan]])
    assert found["size"].values.tolist() == [["", ""], ["small", "large"], ["", ""]]
    assert found["floor"].values.tolist() == [[-(2**31)] * 2, [4, 6], [-(2**31)] * 2]


def test_format_1_resumes_after_its_finished_cells_are_checked(old, computed):
    found = jd.sweep(**FORMAT_1, store=old)
    assert sorted(computed[:8]) == list(range(8)) and sorted(computed[8:]) == [8, 9, 10, 11]
    xr.testing.assert_equal(found, jd.sweep(**FORMAT_1))


def record(store, **changes):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"] |= changes
    (store / "zarr.json").write_text(json.dumps(root))


def test_a_later_format_is_refused(old):
    record(old, jaxdyn_format=2)
    with pytest.raises(ValueError, match="store format 2.*upgrade"):
        jd.sweep(**FORMAT_1, store=old)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (lambda found: {"rate": found["rate"] * (1 + 1e-12)}, None),
        (lambda found: {"rate": found["rate"] * 1.001}, r"rate was 1.0 and is now 1.001 at r\[1\], K\[0\]"),
        (lambda found: {"large": ~found["large"]}, "large was False and is now True"),
        (lambda found: {"rate": found["rate"] * jnp.nan}, "status was 0 and is now 81"),
    ],
)
def test_after_an_upgrade_a_store_goes_on_only_if_its_cells_come_out_the_same(old, changes, reason):
    def edited(model, key):
        return (found := format_1(model, key)) | changes(found)

    if reason is None:
        assert (jd.sweep(**FORMAT_1 | {"fn": edited}, store=old).status != UNFINISHED).all()
        return
    before = contents(old)
    with pytest.raises(ValueError, match=f"made with jaxdyn.*{reason}"):
        jd.sweep(**FORMAT_1 | {"fn": edited}, store=old)
    assert contents(old) == before


def test_after_an_upgrade_only_a_sample_is_computed_again(finished, reference, tmp_path, computed):
    record(store := shutil.copytree(finished, tmp_path / "a.zarr"), fingerprint="0", versions='{"jax": "0.1"}')
    computed.clear()
    xr.testing.assert_equal(jd.sweep(**CALL, store=store), reference)
    assert len(set(computed)) == len(computed) == 32


def test_a_change_inside_a_callback_or_a_root_is_refused(tmp_path):
    def by_callback(model):
        return jax.pure_callback(lambda r: share * r, model.r, model.r, vmap_method="sequential")

    def by_root(model):
        return jax.lax.custom_root(lambda n: n - share * model.r, 0.0, lambda f, n: n - f(n), lambda g, y: y / g(1.0))

    for fn in (by_callback, by_root):
        share, call = 0.5, (fn, Harvested(), {"r": [2.0]})
        assert [jd.sweep(*call, store=tmp_path / fn.__name__).value.item() for _ in range(2)] == [1, 1]
        share = 0.25
        with pytest.raises(ValueError, match="other code"):
            jd.sweep(*call, store=tmp_path / fn.__name__)


def test_names_that_differ_only_in_case_are_refused(tmp_path):
    with pytest.raises(ValueError, match="'k' and 'K' would share a folder"):
        jd.sweep(lambda model: {"k": 1 / model.K}, Harvested(), {"K": [2.0]}, store=tmp_path / "a.zarr")
    assert not list(tmp_path.iterdir())


def test_a_store_that_cannot_be_locked_is_refused_but_a_finished_one_is_read(finished, tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.raises(ValueError, match=r"cannot be locked \(No locks available\)"):
        jd.sweep(**CALL, store=tmp_path)
    assert (jd.sweep(**CALL, store=finished).status == 0).all()


@pytest.mark.parametrize("harm", ["lost", "emptied", "cut", "flipped"])
def test_damage_to_any_file_is_mended_or_named(tmp_path, harm):
    call = {"fn": mixed, "model": Harvested(), "axes": {"r": [1.0, 2.0], "h": [0.0]}, "coords": {"time": list("abc")}}
    whole = jd.sweep(**call, store=tmp_path / "whole")
    files = [file.relative_to(tmp_path / "whole") for file in (tmp_path / "whole").rglob("*") if file.is_file()]
    assert {"zarr.json", "h/c/0", "time/c/0", "size/zarr.json", "status/c/0/0"} <= {file.as_posix() for file in files}
    for number, name in enumerate(files):
        store = shutil.copytree(tmp_path / "whole", tmp_path / str(number))
        content = (store / name).read_bytes()
        (store / name).write_bytes({"cut": content[:-5], "flipped": content[:-2] + b"??"}.get(harm, b""))
        if harm == "lost":
            (store / name).unlink()
        with warnings.catch_warnings(record=True, action="always") as cautions:
            try:
                opened = jd.open_sweep(store)
                assert opened.identical(whole) or (cautions and (opened.status == UNFINISHED).all()), name
                xr.testing.assert_identical(jd.sweep(**call, store=store), whole)
            except ValueError as error:
                assert str(store / name) in str(error)
                continue
        with warnings.catch_warnings(action="error"):
            xr.testing.assert_identical(jd.open_sweep(store), whole)


def test_metadata_that_disagree_and_a_damaged_chunk_of_a_large_store_are_named(finished, tmp_path, monkeypatch):
    store = shutil.copytree(finished, tmp_path / "a.zarr")
    monkeypatch.setattr(_chunks, "_LOADED_BYTES", 100)
    (store / "end/c/0/0/0").write_bytes(b"damaged")
    with pytest.raises(ValueError, match="end/c/0/0/0 is damaged"):
        jd.open_sweep(store).load()
    (store / "zarr.json").write_text((store / "zarr.json").read_text().replace("float64", "float32"))
    with pytest.raises(ValueError, match="zarr.json disagree"):
        jd.open_sweep(store)


def test_an_older_store_that_has_lost_an_axis(old):
    (old / "K/c/0").unlink()
    with pytest.raises(ValueError, match="K/c/0 is lost"):
        jd.open_sweep(old)
    for lose in ((old / "K/c").rmdir, lambda: shutil.rmtree(old / "K")):
        lose()
        with pytest.raises(ValueError, match="K/c/0 is lost"):
            jd.open_sweep(old)
    with pytest.raises(ValueError, match="K/c/0 is lost"):
        jd.sweep(**FORMAT_1, store=old)
