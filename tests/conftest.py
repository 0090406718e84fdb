import importlib.metadata
import os

# Compiling dominates the tests' time, so they ask XLA for less optimisation. Results do not depend on it.
# XLA aborts on a flag that it does not know, and later versions have no older emitters to ask for.
_OLDER_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * importlib.metadata.version("jaxlib").startswith("0.10.")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1" + _OLDER_EMITTERS
)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
