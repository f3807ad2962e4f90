"""From each older version of the checkpoint to the next."""

from typing import Any

import numpy as np

from kqjax.config import retired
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


def _from_3(record: dict[str, Any], arrays: Arrays) -> None:
    """The policies' own arrays stay as they are, for ``old_policies``, until the run goes on."""
    settings, own = record["settings"], "state/agent.own."
    names = {"kernel": "kernel", "starts": "action_starts", "ascent_steps": "ascent_steps"}
    record["spaces"] |= {name: settings[old] for name, old in names.items()}
    has_moved_on = bool(np.any(arrays.get(f"{own}handed_over_at", 0)))
    has_moved_on |= settings.get("haste", 1) > 1 and settings["rule"] == "model-based"
    record["settings"] = retired.upgraded(settings, has_moved_on)
    if record["settings"]["rule"] != settings["rule"]:
        record["retired"] = settings
        record["choice"] = (
            f"the first {record['step']} steps were trained by the {settings['rule']} rule"
            f"{' with a handover' * has_moved_on}, which the {retired.SUCCESSOR} rule replaces"
        )
    if "state/agent.buffer.rows" in arrays:
        _mark_truncations(arrays)
    if "metrics/step" in arrays:
        arrays["metrics/seconds"] = np.full(arrays["metrics/step"].shape, np.nan)


def _mark_truncations(arrays: Arrays) -> None:
    """A buffer did not record them. One lies wherever the next row starts from another state."""
    name, size = "state/agent.buffer.", arrays["state/obs"].shape[-1]
    arrays[f"{name}rows"] = table = arrays[f"{name}rows"].copy()
    sources = arrays.get(f"{name}sources", np.zeros(table.shape[:2]))
    for rows, added, own in zip(table, arrays[f"{name}added"], sources, strict=True):
        order = np.arange(max(added - len(rows), 0), added) % len(rows)
        order = order[np.argsort(own[order], kind="stable")]
        after, obs = rows[order[:-1], size : 2 * size], rows[order[1:], :size]
        jumps = ~np.isclose(after, obs, 1e-5, 1e-5 * np.abs(obs).max(axis=0, initial=0)).all(axis=1)
        ends = order[:-1][jumps & (np.diff(own[order]) == 0)]
        rows[ends, -2] = np.where(rows[ends, -2] > 0, 1, -1)


_MIGRATIONS = [_from_1, _from_2, _from_3]
