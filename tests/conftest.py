import importlib.metadata
import importlib.util
import os

# Compiling dominates the tests' time, so they ask XLA for less optimisation. Results do not depend on it.
# XLA aborts on a flag that it does not know, and later versions have no older emitters to ask for.
_OLDER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.10.")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1" + _OLDER_EMITTERS
)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or the first worker takes most of a GPU's memory

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


OPTIONAL = ("blackjax", "dask", "distributed", "numba", "openpyxl", "pde", "zarr")


def _absent_package(error):
    """The optional package whose absence led to an error, as on a GPU's machine that has no network."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError) and (name := (error.name or "").partition(".")[0]) in OPTIONAL:
            return name if importlib.util.find_spec(name) is None else None
        error = error.__cause__ or error.__context__


class _Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            if package := _absent_package(error):
                pytest.skip(f"needs {package}", allow_module_level=True)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return _Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except Exception as error:
        if package := _absent_package(error):
            pytest.skip(f"needs {package}")
        raise


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["JAXDYN_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run `jaxdyn ...` in this process, in an empty folder. Gives (exit code, stdout, stderr)."""
    from jaxdyn.cli import _main

    monkeypatch.chdir(tmp_path)

    def run(*args):
        with pytest.raises(SystemExit) as stop:
            _main.main([str(arg) for arg in args])
        return stop.value.code, *capsys.readouterr()

    return run
