"""From each older version of the checkpoint to the next."""

from typing import Any

import numpy as np

from kqjax.envs.spaces import Numbers
from kqjax.storage.states import Arrays


def upgrade(version: int, record: dict[str, Any], arrays: Arrays) -> None:
    """Bring a checkpoint's record and arrays up to date, in place."""
    for migrate in _MIGRATIONS[version - 1 :]:
        migrate(record, arrays)


def _from_1(record: dict[str, Any], arrays: Arrays) -> None:
    """Version 1 knew only the Gaussian kernel, Box observations, and Box or Discrete actions."""
    record["settings"]["kernel"] = "gaussian"
    old = record["spaces"]["actions"]
    if old["discrete"]:
        actions = Numbers.finite(len(old["low"]), old["first"])
    else:
        low, high = (np.reshape(old[end], old["shape"]) for end in ("low", "high"))
        actions = Numbers.box(low, high)
    observations = Numbers.unbounded(tuple(record["spaces"]["obs_shape"]))
    record["spaces"] = {"observations": observations.describe(), "actions": actions.describe()}
    renamed = {
        "state/agent.z": "state/agent.own",
        "state/agent.policy.expansion.bandwidth": "state/agent.policy.expansion.kernel.bandwidth",
    }
    for before, after in renamed.items():
        if before in arrays:
            arrays[after] = arrays.pop(before)


_MIGRATIONS = [_from_1]
