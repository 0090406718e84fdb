import os
import signal
import threading

import equinox as eqx
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from jaxtyping import Array, Float

import jaxdyn as jd
from jaxdyn._jax.compiling import program
from jaxdyn.sweeps import _store
from tests.sweeps.cases import AXES, Harvested, chaotic

CALL = {"fn": chaotic, "model": Harvested(), "axes": AXES, "replicates": 3, "key": 7}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path_factory.mktemp("dask"))}
    with LocalCluster(n_workers=2, threads_per_worker=2, processes=True, **options) as cluster, Client(cluster) as ours:
        yield ours


def test_a_model_that_no_worker_can_import_is_compiled_once_per_worker(client):
    class Response(eqx.Module):
        half: Float[Array, ""]

    class Base(jd.Model):
        supply: float = jd.parameter(1.0, above=0)
        weights: Float[Array, " n"] = [1.0, 2.0]
        mode: str = "linear"

        def vector_field(self, t, y):
            return self.supply * self.weights - y

    class Notebook(Base):
        response: Response = Response(np.array(3.0))
        copies: int = 2

        def vector_field(self, t, y):
            return super().vector_field(t, y) + self.response.half * self.copies * (self.mode == "linear")

    total = eqx.filter_jit(lambda state: state.sum())

    def fn(model):
        return {"total": total(jd.equilibrium(model, [1.0, 1.0]).state)}

    def watch(dask_worker):
        dask_worker.built, build = [], program.build
        program.build = lambda *args: dask_worker.built.append(os.getpid()) or build(*args)

    client.run(watch)
    for top in (3.0, 5.0):
        supply = np.linspace(-0.1, top, 40)
        found = jd.sweep(fn, Notebook(), {"supply": supply}, client=client, batch_size=4)
        np.testing.assert_allclose(found.total, np.where(supply > 0, 3 * supply + 12, np.nan), rtol=1e-9)
    compilers = sum(client.run(lambda dask_worker: dask_worker.built).values(), [])
    assert len(compilers) == len(set(compilers)) >= 1


def test_a_worker_with_other_code_is_refused(client):
    with pytest.raises(ValueError, match="A worker has other code"):
        jd.sweep(lambda model: model.r * os.getpid(), Harvested(), AXES, client=client)


def test_what_cannot_be_sent_is_named(client, tmp_path):
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to a worker.*lock"):
        jd.sweep(lambda model: model.r + lock.locked(), Harvested(), AXES, store=tmp_path / "a", client=client)
    assert not (tmp_path / "a").exists()


def test_no_bit_depends_on_the_workers_even_if_one_is_killed(client, tmp_path, monkeypatch):
    workers, put, written = list(client.run(os.getpid).values()), _store.Store.put, []

    def put_and_kill(self, batch, results):
        written.extend(batch)
        if len(written) == 32:
            os.kill(workers[0], signal.SIGKILL)
        put(self, batch, results)

    monkeypatch.setattr(_store.Store, "put", put_and_kill)
    found = jd.sweep(**CALL, store=tmp_path, client=client, batch_size=4)
    xr.testing.assert_identical(found, jd.sweep(**CALL))
    assert sorted(written) == list(range(252))
    assert workers[0] not in client.run(os.getpid, on_error="ignore").values()


@pytest.mark.filterwarnings("error:The scheduler")
def test_a_cluster_with_no_workers_says_that_the_sweep_waits(client, monkeypatch):
    monkeypatch.setattr(client, "nthreads", dict)
    with pytest.raises(UserWarning, match="has no workers yet"):
        jd.sweep(**CALL, client=client)
