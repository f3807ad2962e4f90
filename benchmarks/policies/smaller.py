"""Compressed and merged policies beside the whole ones, and the size and speed of exported C."""

import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import kqjax
from benchmarks.support import common

ATOMS = {"pendulum": 64, "mountain-car": 32}  # kept
TIMER = """
#include <stdio.h>
#include <time.h>
void kqjax_act(const float *, float *);
int main(void) {
    float obs[3] = {1, 0, 0}, action[1];
    clock_t start = clock();
    for (int i = 0; i < 20000; i++) {
        obs[2] = (float)(i % 100) / 20;
        kqjax_act(obs, action);
    }
    printf("%.2f", (double)(clock() - start) / CLOCKS_PER_SEC / 20000 * 1e6);
}
"""


def compressed(name: str) -> tuple[dict[str, Any], list[kqjax.Policy]]:
    run, atoms = common.classic(name), ATOMS[name]
    whole = [run.policy(i) for i in range(10)]
    small = [policy.compress(atoms=atoms) for policy in whole]
    scores = [[round(common.score(p, run.config), 1) for p in group] for group in (whole, small)]
    medians = np.median(scores, axis=1).tolist()
    return {"atoms": atoms, "medians": medians, "whole": scores[0], "small": scores[1]}, [
        whole[0],
        small[0],
    ]


def merged(seed: int) -> dict[str, Any]:
    """Each policy starts, and so stays, in its own half of the plane."""
    halves = [
        common.model_free(
            "benchmarks.tasks.two_fields:TwoFields", env_params={"side": side}, steps=4000
        )
        for side in (-1.0, 1.0)
    ]
    policies = [kqjax.train(config, seed=seed).policy() for config in halves]
    policies.append(kqjax.merge(policies))
    returns = [[common.score(policy, config) for policy in policies] for config in halves]
    return dict(zip(("left", "right"), np.round(returns, 2).tolist(), strict=True))


def in_c(policy: kqjax.Policy) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        kqjax.save_policy(policy, work / "policy.c")
        (work / "timer.c").write_text(TIMER)
        for command in ("cc -O2 -c policy.c", "cc -O2 timer.c policy.o -lm -o timer"):
            subprocess.run(command.split(), cwd=work, check=True)
        size = subprocess.check_output(["size", work / "policy.o"], text=True).splitlines()[1]
        microseconds = float(subprocess.check_output([work / "timer"]))
    return {"atoms": policy.order, "bytes": int(size.split()[3]), "microseconds": microseconds}


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.set_up()
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    results: dict[str, Any] = {}
    for name in reversed(ATOMS):
        results[name], examples = compressed(name)
        common.show(name, results[name])
    learned = common.classic("Pendulum-v1").policy()
    policies = {"pendulum": examples[0], "compressed": examples[1], "Pendulum-v1": learned}
    results["C"] = common.show("C", {name: in_c(policy) for name, policy in policies.items()})
    name = "returns of the left, right and merged policies"
    results[name] = common.show(name, [merged(common.FIRST_SEED + i) for i in range(5)])
    common.save(args.results, "smaller", results)


if __name__ == "__main__":
    main()
