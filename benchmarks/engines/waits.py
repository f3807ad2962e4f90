"""How often a GPU would wait for the host in one step: a count in the lowered program, not a run.

The host reads the predicate of each branch, and of each trip of a loop whose length is not fixed.
What lies under a branch is rare work, and is not counted.
"""

from collections.abc import Iterator
from typing import Any

import jax
from jax.interpreters import mlir
from jaxlib.mlir import ir

import kqjax
from benchmarks.support import common

CASES = {
    "kq, batches of 8": ("paper-2", {"batch_size": 8}),
    "hybrid, prioritized replay": ("paper-11", {}),
    "semi-gradient": ("paper-8", {}),
    "least-squares": ("pendulum", {}),
    "actor-critic": ("Pendulum-v1", {"rule": "actor-critic"}),
    "model-based": ("Pendulum-v1", {"rule": "model-based"}),
}


def per_step(config: kqjax.Config) -> float:
    """For four seeds under ``vmap``, none of which owes rare work."""
    keys = jax.random.split(jax.random.key(0), 4)
    leaves, tree = jax.tree.flatten(jax.eval_shape(jax.vmap(lambda k: kqjax.init(config, k)), keys))

    def train(*leaves: Any) -> list:
        advance = jax.vmap(lambda state: kqjax.advance(config, state, 1000))
        return jax.tree.leaves(advance(jax.tree.unflatten(tree, leaves)))

    text = jax.export.export(jax.jit(train), platforms=["cuda"])(*leaves).mlir_module()
    with mlir.make_ir_context():
        module = ir.Module.parse(text)
        program = _Program({op.name.value: op for op in module.body})
        # The outer loop takes segments of steps. Its first open loop takes a step, or a block.
        segment = program.open_loops(program.functions["main"].body)[0].regions[1]
        trip = program.open_loops(segment)[0].regions[1]
        steps = 1
        if config.plan.in_blocks:
            steps = next(n for op in program.operations(trip) if (n := _trips(op)))
        length = min(config.plan.rule.period, 500)
        return (
            -(-length // steps) * (1 + program.waits(trip)) + 1 + program.waits(segment)
        ) / length


class _Program:
    def __init__(self, functions: dict[str, Any]) -> None:
        self.functions = functions

    def operations(self, region: Any) -> Iterator[Any]:
        """With calls, and branches that have one way only, spelled out."""
        for op in (x.operation for x in region.blocks[0]):
            if op.name == "func.call":
                yield from self.operations(self.functions[op.attributes["callee"].value].body)
            elif op.name == "stablehlo.case" and len(op.regions) == 1:
                yield from self.operations(op.regions[0])
            else:
                yield op

    def open_loops(self, region: Any) -> list[Any]:
        loops = [op for op in self.operations(region) if op.name == "stablehlo.while"]
        return [op for op in loops if not _trips(op)]

    def waits(self, region: Any) -> int:
        total = 0
        for op in self.operations(region):
            if trips := _trips(op):
                total += trips * self.waits(op.regions[1])
            elif op.name == "stablehlo.while":
                total += 1
            elif op.name in ("stablehlo.case", "stablehlo.if"):
                total += not _fixed(op.operands[0])
        return total


def _trips(op: Any) -> int:
    """Of a loop that compares a counter with a constant. Anything else gives 0."""
    if op.name != "stablehlo.while":
        return 0
    test = [x.operation for x in op.regions[0].blocks[0]]
    if len(test) != 2 or test[0].name != "stablehlo.compare" or not _fixed(test[0].operands[1]):
        return 0
    return int(ir.DenseIntElementsAttr(test[0].operands[1].owner.attributes["value"])[0])


def _fixed(value: Any) -> bool:
    return getattr(value.owner, "name", "") == "stablehlo.constant"


def main() -> None:
    args, results = common.parser(__doc__).parse_args(), {}
    for name, (source, settings) in CASES.items():
        counts = {
            way: round(per_step(kqjax.configure(source, loop=way, **settings)), 3)
            for way in ("stepwise", "blocks")
        }
        results[name] = common.show(name, counts)
    common.save(args.results, "waits", results)


if __name__ == "__main__":
    main()
