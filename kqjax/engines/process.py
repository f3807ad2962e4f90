"""Setting up the process. Nothing here runs on import."""

import contextlib
import ipaddress
import os
import platform
import warnings

import jax
import platformdirs

from kqjax.core.errors import InputError
from kqjax.core.lanes import ONE_FUNCTION
from kqjax.core.settings import number

# Unrolled loops take longer to compile, and here also to run.
_ROLLED = "xla_cpu_disable_loop_unrolling=1"
_CACHE_BYTES = 512 * 2**20  # past it, the programs that were used longest ago go


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_cores() -> int:
    """Those given to ``tune_cpu``, or else all."""
    chosen = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    return chosen if chosen > 0 else available_cores()


def tune_cpu(cores: int | None = None, *, cache: bool = True) -> None:
    """Make each of ``cores`` (default: all) a JAX device, and let XLA fuse whole loops.

    With ``cache``, compiled programs are kept on disk for later processes.
    This changes the whole process, so it is never done for you, except by the command line. Call
    it before anything uses JAX, which importing gymnax does.
    Choices already made in the environment are kept.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "xla_force_host_platform_device_count" in flags
    if cores is not None or not chosen:
        count = available_cores() if cores is None else number("cores", cores)
        try:
            jax.config.update("jax_num_cpu_devices", count)
        except RuntimeError as error:
            raise InputError(
                "call tune_cpu before anything uses JAX; importing gymnax does"
            ) from error
        if count == 1:  # XLA's threads; their number decides how products are rounded
            os.environ.setdefault("PJRT_NPROC", "1")
            if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:  # it would only change threads
                jax.config.update("jax_cpu_enable_async_dispatch", False)
    # SciPy's OpenBLAS, which JAX loads later, would spin its idle threads on the seeds' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if cache and os.environ.get("KQJAX_CACHE") != "0":
        _keep_compiled_programs()
    if "xla_backend_extra_options" not in flags:
        ours = f"--xla_backend_extra_options={ONE_FUNCTION},{_ROLLED}"
        os.environ["XLA_FLAGS"] = f"{flags} {ours}".strip()


def _keep_compiled_programs() -> None:
    """In JAX's own cache, unless the user has chosen a folder for that."""
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    # Machines that share a home folder must not run each other's machine code.
    folder = platformdirs.user_cache_path("kqjax", appauthor=False) / platform.node()
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
        # JAX compiles anew whatever it cannot load, so that is nothing to tell of.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def join_hosts(coordinator: str, processes: int, process_id: int) -> None:
    """Join the others, with no cluster detection."""
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit():
        raise InputError(f"the coordinator must be HOST:PORT, not '{coordinator}'")
    if not 0 <= process_id < processes:
        raise InputError(f"the process id must be from 0 to {processes - 1}, not {process_id}")
    # The CPUs' collectives would listen on the machine's outside address, whatever is asked for.
    if local := _is_loopback(host):
        jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator if local else None,
    )
    if local and processes > 1 and jax.default_backend() == "cpu":
        raise InputError("one process already uses all of this machine's cores. Drop --coordinator")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"
