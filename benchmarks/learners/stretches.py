"""The model's held-out errors on few rows, with its metric tuned on stretches or on single rows.

Both sides fit the same rows with the same keys, so a difference shows in far fewer seeds than it
would in a controller's cost. It needs the packages of benchmarks/tasks/plants.py.
"""

import functools
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.support import common
from benchmarks.tasks import plants
from kqjax.engines.engine import plainly_jitted
from kqjax.learners.model import model, regression, validation
from kqjax.learners.parts.rows import Rows
from kqjax.learners.replay import Buffer

SEEDS = range(common.DEFAULT_RULE_SEED, common.DEFAULT_RULE_SEED + 5)
ROWS, TEST_ROWS, FITS = 300, 1000, 4
PLANTS = ("reactor", "tanks", "motor", "heaters")
_NOISE, _WEAK, _STRONGER = 0.2, 0.15, 0.5  # of the PI that makes the rows, and of the test's
_COLUMNS = ("observations", "next_observations", "actions", "rewards", "terminals")


@functools.cache
def logged(task: str, seed: int, count: int, strength: float) -> Rows:
    plant = plants.PLANTS[task]()
    controller = plants.PI(plant, plants.GAINS[task], strength)
    log = plants.log_of(plant, controller, count, 1000 * seed, _NOISE)
    table = np.column_stack([log[name][:count] for name in _COLUMNS])
    table = jnp.pad(table, ((0, TEST_ROWS - count), (0, 1)))
    return Rows.of(Buffer(table, jnp.int32(count), None, plant.observation_space.shape[0]))


@plainly_jitted
def errors(found: model.Model, rows: Rows) -> dict[str, jax.Array]:
    t = rows.steps
    misses = jnp.abs(found.lasting_reward(t.obs, t.action, t.next_obs) - t.reward)
    return {
        "drift": validation.errors(found, rows, jnp.arange(0, TEST_ROWS, 8)).many_steps,
        "reward": jnp.mean(misses, where=rows.filled & ~t.terminal),
    }


def measure(task: str) -> dict[str, Any]:
    common.set_up(1)
    test, results = logged(task, SEEDS.stop, TEST_ROWS, _STRONGER), {}
    size, actions = test.steps.obs.shape[1], test.steps.action.shape[1]
    for side, run in {"stretches": regression._RUN, "single rows": 1}.items():
        # A new function, or JAX would use the other side's program.
        fit, results[side] = plainly_jitted(functools.partial(model.fit)), []
        for seed in SEEDS:
            rows = logged(task, seed, ROWS, _WEAK)
            found = model.Model.blank(size, actions, model.atoms_for(size + actions))
            with mock.patch.object(regression, "_RUN", run):
                for key in jax.random.split(jax.random.key(seed), FITS):
                    found = fit(found, rows, key)[0]
            results[side].append({k: float(f"{x:.4g}") for k, x in errors(found, test).items()})
    return results


def on_core(task: str, core: int) -> dict[str, Any]:
    found = common.isolated("benchmarks.learners.stretches:measure", task, cores=1, first=core)
    ratios = {
        name: [round(b[name] / a[name], 2) for a, b in zip(*found.values(), strict=True)]
        for name in ("drift", "reward")
    }
    return found | {"single rows over stretches": common.show(task, ratios)}


def main() -> None:
    args = common.parser(__doc__).parse_args()
    found = common.on_each_core([functools.partial(on_core, task) for task in PLANTS])
    common.save(args.results, "stretches", dict(zip(PLANTS, found, strict=True)))


if __name__ == "__main__":
    main()
