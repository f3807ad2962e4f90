"""Where a fit's time goes, and how near its matrix products come to the core's peak.

One core; needs a quiet machine. The times are those of JAX's profiler, for one round on 8,000
rows. The peak is the best of NumPy's and XLA's products of two large square matrices.
"""

import collections
import math
import re
import tempfile
import timeit
from pathlib import Path
from typing import Any

import jax
import numpy as np

import kqjax
from benchmarks.support import common
from kqjax.engines.engine import PLAIN

CASES = {"model-based": "Pendulum-v1", "least-squares": "pendulum", "learned-metric": "Pendulum-v1"}
_SHAPE = re.compile(r"^\s*(?:ROOT )?%(\S+) = \w+\[([\d,]*)\]", re.MULTILINE)
_DOT = re.compile(r"%(\S+) = \S+ dot\(%([^,]+),.*?lhs_contracting_dims=\{(\d)\}")
_CALL = re.compile(r"%(\S+) = .* fusion\(.*calls=%([\w.-]+)")


def peak(size: int = 2048) -> float:
    """GFLOPS in float32."""
    x = np.random.default_rng(0).random((size, size), np.float32)
    y, on_device, product = x.copy(), jax.device_put(x), jax.jit(jax.numpy.matmul)
    calls = (lambda: x @ y, lambda: product(on_device, on_device).block_until_ready())
    return 2 * size**3 / min(min(timeit.repeat(f, number=1, repeat=5)) for f in calls) / 1e9


def products(program: str) -> dict[str, tuple[str, int]]:
    """The kind and the FLOPs of each instruction of a compiled program that holds a product."""
    shapes = {name: [int(n) for n in x.split(",") if n] for name, x in _SHAPE.findall(program)}
    found = {}
    for computation in program.split("\n\n"):
        for name, left, axis in _DOT.findall(computation):
            inner = shapes[left][int(axis)]
            wide = sum(n > 1 for n in shapes[name]) > 1
            kind = "matrix products" if wide else "matrix-vector products"
            owner = re.findall(r"%([\w.-]+)", computation)[0]
            found[name] = found[owner] = (kind, 2 * math.prod(shapes[name]) * inner)
    return found | {name: found[body] for name, body in _CALL.findall(program) if body in found}


def measure(rule: str) -> dict[str, Any]:
    common.set_up(1)
    config = kqjax.configure(CASES[rule], rule=rule, steps=8000)
    state = kqjax.init(config, jax.random.key(common.FIRST_SEED))
    state = kqjax.advance(config, state, config.steps)[0]
    args = (config.plan.rule, state.agent, state.step, True)
    options = PLAIN if config.plan.rule.is_large else {}
    fit = jax.jit(lambda rule, *rest: rule.consolidate(*rest)).lower(*args).compile(options)
    whole = min(timeit.repeat(lambda: jax.block_until_ready(fit(*args)), number=1, repeat=5))
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(fit(*args))
        trace = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    known, seconds, flops = products(fit.as_text()), collections.Counter(), collections.Counter()
    for event in (x for plane in trace.planes for line in plane.lines for x in line.events):
        if event.name in known:
            kind, work = known[event.name]
            seconds[kind] += event.duration_ns / 1e9
            flops[kind] += work
    parts = {
        kind: {"ms": round(1e3 * time, 1), "gflops": round(flops[kind] / time / 1e9, 1)}
        for kind, time in seconds.items()
    }
    sizes = {"rows": config.steps, "capacity": config.capacity, "sweeps": config.sweeps}
    return sizes | {"ms": round(1e3 * whole, 1), **parts, "peak_gflops": round(peak(), 1)}


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.set_up(1)
    function = "benchmarks.engines.fit_profile:measure"
    results = {rule: common.show(rule, common.isolated(function, rule, cores=1)) for rule in CASES}
    common.save(args.results, "fit_profile", results)


if __name__ == "__main__":
    main()
