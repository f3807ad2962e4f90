"""The training loop compiled for an H100, on a machine that need not have one. Nothing runs there.

    pip install --no-deps --target cuda jax-cuda13-{pjrt,plugin}==VERSION "nvidia-nvvm==13.0.*"
    PYTHONPATH=cuda python -m benchmarks.engines.h100 CHIP

VERSION is JAX's. CHIP is XLA's description of the chip,
xla/tools/hlo_opt/gpu_specs/h100_sxm.txtpb in its source.
This counts the kernels and the waits for the host in the optimized program, without autotuning.
No seed of these cases idles, since the GPU's own update does all its removals at once.
"""

import contextlib
import importlib
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

import kqjax
from benchmarks.support import common
from kqjax.training import loop

CASES = {"paper-16": 1024, "paper-8": 1024, "pendulum": 1024, "Pendulum-v1": 256}  # and seeds
_NO_KERNEL = {"parameter", "get-tuple-element", "tuple", "bitcast", "constant"}


class Loop(NamedTuple):
    trips: int | None  # None where the host decides: an open loop, or a branch
    kernels: int  # of one trip, without those of inner loops
    inner: list["Loop"]

    @property
    def cost(self) -> tuple[int, int]:
        """The kernels and waits of one trip, with the inner loops of known length."""
        kernels, waits = self.kernels, 0
        for x in self.inner:
            kernels += (x.trips or 0) * x.cost[0]
            waits += x.trips * x.cost[1] if x.trips else 1
        return kernels, waits

    def outline(self, depth: int = 0) -> list[str]:
        head = f"{'  ' * depth}{self.trips or 'open'} × {self.kernels}"
        return [head, *(line for x in self.inner for line in x.outline(depth + 1))]


def loops_of(hlo: str) -> Loop:
    computations = {}
    for block in hlo.split("\n\n"):
        if head := re.match(r"\s*(ENTRY )?%?([\w.-]+) \(", block):
            computations["" if head[1] else head[2]] = block.strip().splitlines()[1:-1]

    def parse(name: str, trips: int | None) -> Loop:
        kernels, inner = 0, []
        for line in computations[name]:
            operation = re.search(r"[\]})] ([a-z][\w-]*)\(", line.partition(" = ")[2])
            if operation and operation[1] == "while":
                count = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                inner.append(
                    parse(re.findall(r"body=%?([\w.-]+)", line)[0], count and int(count[1]))
                )
            elif operation and operation[1] == "conditional":
                names = re.findall(r"branch_computations=\{(.*?)\}", line)[0]
                inner += [parse(x.strip("% "), None) for x in names.split(",")]
            elif operation:
                kernels += operation[1] not in _NO_KERNEL
        return Loop(trips, kernels, inner)

    return parse("", 1)


@contextlib.contextmanager
def as_if_at_hand() -> Iterator[None]:
    """Within it, kqjax and Pallas take an H100 to be the default device."""
    chip = jax.sharding.AbstractDevice("NVIDIA H100", None, "gpu")
    with (
        mock.patch("kqjax.rkhs.gpu.program.is_at_hand", lambda: True),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=chip)),
    ):
        yield


def compiled(config: kqjax.Config, seeds: int, device: Any) -> tuple[Loop, float]:
    def train(seed: jax.Array) -> Any:
        return kqjax.advance(config, kqjax.init(config, jax.random.key(seed)), config.steps)

    there, start = jax.sharding.SingleDeviceSharding(device), time.process_time()
    with as_if_at_hand():
        lowered = jax.jit(jax.vmap(train)).lower(
            jax.ShapeDtypeStruct((seeds,), "uint32", sharding=there)
        )
    return loops_of(lowered.compile().as_text()), time.process_time() - start


def a_step(program: Loop, config: kqjax.Config) -> dict[str, float]:
    """The loops nest as segments, blocks and ticks. The rest of a long segment is rare work."""
    segments = next(x for x in program.inner if x.trips is None)
    # A short segment has no blocks, and its open loop is the round that ends it.
    inner = next(x for x in segments.inner if x.trips is None)
    length = min(config.plan.rule.period, loop.LONGEST_SEGMENT)
    is_short = any(x.trips == length for x in segments.inner)
    trips = 1 / length if is_short else 1 / loop.BLOCK
    kernels, waits = (
        (of_inner + own) * trips + (of_segment + own) / length
        for of_inner, of_segment, own in zip(inner.cost, segments.cost, (0, 1), strict=True)
    )
    return {"kernels": round(kernels, 1), "waits": round(waits, 3)}


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("chip", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    args = parser.parse_args()
    toolkit = importlib.import_module("nvidia.cu13").__path__[0]
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # which loads the plug-in too
    chip = topologies.get_topology_desc(
        platform="cuda", target_config=args.chip.read_text(), topology="1x1x1"
    )
    for name in args.cases:
        config = kqjax.configure(name, loop="blocks")
        program, seconds = compiled(config, CASES[name], chip.devices[0])
        print("\n".join(program.outline()), flush=True)
        found = a_step(program, config) | {"compile_seconds": round(seconds, 1)}
        common.save(args.results, "h100", {name: common.show(name, found)})


if __name__ == "__main__":
    main()
