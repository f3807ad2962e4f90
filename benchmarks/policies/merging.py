"""Merged policies beside the two that they were made from."""

import warnings
from typing import Any

import numpy as np

import kqjax
from benchmarks.support import common


def merged(seed: int) -> dict[str, Any]:
    """Each policy starts, and so stays, in its own half of the plane."""
    halves = [
        kqjax.configure(
            "benchmarks.tasks.two_fields:TwoFields", env_params={"side": side}, steps=4000
        )
        for side in (-1.0, 1.0)
    ]
    policies = [kqjax.train(config, seed=seed).policy() for config in halves]
    policies.append(kqjax.merge(policies))
    returns = [[common.score(policy, config) for policy in policies] for config in halves]
    return dict(zip(("left", "right"), np.round(returns, 2).tolist(), strict=True))


def main() -> None:
    args = common.parser(__doc__).parse_args()
    common.set_up()
    warnings.simplefilter("ignore", kqjax.TrainingWarning)
    name = "returns of the left, right and merged policies"
    found = common.show(name, [merged(common.FIRST_SEED + i) for i in range(5)])
    common.save(args.results, "merging", {name: found})


if __name__ == "__main__":
    main()
