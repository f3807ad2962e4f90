"""Compression to 64 atoms over 30 seeds, and Pendulum controllers on two simulated boards.

It needs the cross compilers and simulators that .ci/run installs.
"""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import kqjax
from benchmarks.support import boards, common
from kqjax.storage.export import atoms_within, footprint, tables_of

SEEDS, ATOMS, BYTES = range(190, 220), 64, 5500


def compressed(run: kqjax.Run, index: int) -> dict[str, Any]:
    whole = run.policy(index)
    with warnings.catch_warnings(record=True, action="always") as said:
        small = whole.compress(atoms=ATOMS)
    before, after = (round(common.score(x, run.config), 1) for x in (whole, small))
    lost = round((before - after) / abs(before), 3)
    return {
        "seed": SEEDS[index],
        "whole": before,
        "small": after,
        "lost": lost,
        "warned": bool(said),
    }


def on_boards(policy: kqjax.Policy, config: kqjax.Config) -> dict[str, Any]:
    angle, speed = np.random.default_rng(0).uniform([-np.pi, -8], [np.pi, 8], (200, 2)).T
    readings, found = np.c_[np.cos(angle), np.sin(angle), speed], {}
    for name, board in boards.BOARDS.items():
        with tempfile.TemporaryDirectory() as folder:
            result = boards.run(board, policy, readings, Path(folder))
        found[name] = {"flash": result.flash, "ram": result.ram, "stack": result.stack}
        found[name][f"most {board.unit}"] = int(result.work.max())
    stated = footprint(tables_of(policy))._asdict()
    return {
        "atoms": policy.order,
        "return": round(common.score(policy, config), 1),
        "stated": stated,
        **found,
    }


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.set_up()
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    run = common.trained("pendulum-30", kqjax.configure("pendulum"), len(SEEDS), SEEDS[0])
    results: dict[str, Any] = {
        "compression": [common.show("", compressed(run, i)) for i in range(len(run))]
    }
    own = common.trained("Pendulum-v1-8000", kqjax.configure("Pendulum-v1", steps=8000), 1, 200)
    policies = {
        "the preset, compressed": run.policy().compress(atoms=ATOMS),
        "the default rule": own.policy(),
        f"the same in {BYTES} bytes": own.policy().compress(
            atoms=atoms_within(own.policy(), BYTES)
        ),
    }
    results |= {name: common.show(name, on_boards(x, own.config)) for name, x in policies.items()}
    common.save(args.results, "boards", results)


if __name__ == "__main__":
    main()
