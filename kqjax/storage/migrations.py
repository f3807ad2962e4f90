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
    if record["settings"]["rule"] != "least-squares":
        _make_triangular(arrays)


def _make_triangular(arrays: Arrays) -> None:
    """The paper's rules need their atoms in the first slots, and a lower triangular root."""
    fields = ("live", "weights", "centers", "inverse_diagonal", "root")
    names = [*(f"state/agent.policy.expansion.{x}" for x in fields), "state/agent.table"]
    if names[0] not in arrays:  # the run has not taken a step
        return
    arrays |= {name: arrays[name].copy() for name in names}
    for live, *others, root, table in zip(*(arrays[name] for name in names), strict=True):
        order, source = live.sum(), np.argsort(~live, kind="stable")
        # With the atoms reversed, QR gives an upper triangle with the same RᵀR.
        upper = np.linalg.qr(root[:, live][:, ::-1].astype(float), mode="r")
        root[:] = 0
        root[:order, :order] = np.flip(upper)
        for array in (live, *others, table):
            array[:] = array[..., source]


def _from_2(record: dict[str, Any], arrays: Arrays) -> None:
    record["settings"] |= {"memory": 0, "num_envs": 1, "haste": 1}
    if "state/agent.own.hopefulness" in arrays:
        arrays["state/agent.own.optimism"] = arrays.pop("state/agent.own.hopefulness")
    if record["settings"]["rule"] == "value-gradient" and "state/agent.own.key" in arrays:
        _add_standing_atoms(arrays)


def _add_standing_atoms(arrays: Arrays) -> None:
    """Version 2 chose atoms in every round. With none standing, the next round does so too."""
    old, new = "state/agent.policy.expansion.", "state/agent.own.atoms."
    capacity = arrays[old + "weights"].shape[1]
    size = capacity - 2 * max(capacity // 5, 1)
    parts = {k.removeprefix(old): x for k, x in arrays.items() if k.startswith(old)}
    for name in ("weights", "live", "centers", "inverse_diagonal"):
        parts[name] = np.zeros_like(parts[name][..., :size])
    parts["root"] = np.zeros_like(parts["root"][:, :size, :size])
    parts["order"] = zero = np.zeros_like(parts["order"])
    arrays |= {f"{new}f.{name}": x for name, x in parts.items()}
    arrays |= {new + "usual": parts["weights"], new + "gram": parts["root"], new + "rows": zero}
    arrays |= {"state/agent.own.counted_at": zero, "state/agent.own.most_rows": zero}


_MIGRATIONS = [_from_1, _from_2]
