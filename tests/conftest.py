import gc
import os
import re
from importlib import metadata
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # lowering is quicker without them
# Compiling is most of the tests' time. These halve it, and cost a little speed afterwards.
QUICK_COMPILER = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
if metadata.version("jaxlib").startswith("0.10."):
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER)

import jax
import pytest
from hypothesis import settings

COMPILE_BOUND = re.compile(
    r"/(storage/|envs/|test_(names|batching|host|parallel|cache|engine_parts|verdicts"
    r"|model_based|least_squares|choice|pure|sweeps|notebooks|benchmarks|cli|extending"
    r"|docs.py::test_(python|the_manuals)))"
)
gc.set_threshold(200_000)  # tracing makes millions of objects
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Without optimization, compiling takes half the time again, and running twice as long."""
    quick = COMPILE_BOUND.search(item.nodeid) is not None
    quick = quick and item.get_closest_marker("optimized") is None
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(quick))
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Compiling takes most of the time, and many tests and their subprocesses compile the same."""
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "jax-cache"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(shared))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(autouse=True)
def room_to_compile():
    """Compiled programs hold memory maps, and Linux allows a process only 65,530 by default."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Run the command line in this process, in a scratch folder. Gives its output and errors."""
    import kqjax
    from kqjax import cli

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(kqjax, "tune_cpu", lambda *_, **__: None)  # JAX has started

    def run(*args, code=0):
        found = cli.main([str(arg) for arg in args])
        out, err = capsys.readouterr()
        assert found == code, err
        return out, err

    return run
