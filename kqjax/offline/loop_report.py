"""What an engineer checks of a loop, for a controller and for a PI, in the model."""

from typing import Any

import numpy as np

from kqjax.offline import trials
from kqjax.offline.judge import Judge
from kqjax.offline.trials import LONGEST, SEGMENTS, Variation
from kqjax.policies.policy import Policy

_LATE = 2  # samples of delay, with which the oscillation is measured
_LOAD = 0.1  # in half ranges, with which the offset is


def figures(judge: Judge, policy: Policy) -> dict[str, list[float]]:
    """For each loop, in its reading's unit; and the travel for each action, in its own."""
    assert policy.loops and policy.memory
    world, course, loops, hold = judge.worlds[0], judge.course, policy.loops, policy.memory.hold

    def errors(trial: trials.Trial) -> np.ndarray:
        obs = np.asarray(trial.obs, float)
        return obs[..., loops.readings] - obs[..., loops.set_points]

    def settled(**changes: Any) -> np.ndarray:
        """With no noise, at the median set point, over a trial's last quarter."""
        none = Variation.none(world)
        wanted = np.median(judge.steps.obs[:, loops.set_points], axis=0)
        changes["set_points"] = np.broadcast_to(wanted, none.set_points.shape)
        quiet = world.replace(residuals=0 * world.residuals)
        whole = course._replace(horizons=np.full(SEGMENTS, LONGEST))
        trial = trials.closed_loop(quiet, policy, whole, none._replace(**changes))
        return errors(trial)[-LONGEST // 4 :]

    trial, load = trials.closed_loop(world, policy, course), Variation.none(world).load
    load[::2], load[1::2] = _LOAD, -_LOAD
    found = {
        "error": np.nanmean(np.abs(errors(trial)), axis=(0, 1)),
        "offset": np.abs(settled(load=load).mean(axis=0)).mean(axis=0),
        "oscillation": np.ptp(settled(delay=np.full(SEGMENTS, _LATE / hold)), axis=0).mean(axis=0),
        "travel": np.nanmean(np.abs(np.diff(trial.actions, axis=0)), axis=(0, 1)) / hold,
    }
    return {name: np.nan_to_num(x).tolist() for name, x in found.items()}


def in_words(report: dict[str, Any]) -> str:
    said = {
        "error": "mean error",
        "offset": "offset under a load",
        "oscillation": f"oscillation, {_LATE} samples later",
        "travel": "actuator's travel a sample",
    }

    def cell(whose: str, name: str) -> str:
        return ", ".join(f"{x:.3g}" for x in report[whose][name])

    lines = (f"  {text}: {cell('controller', x)} ({cell('PI', x)})" for x, text in said.items())
    return "\n".join(["In the model, beside a PI controller that is tuned there:", *lines])
