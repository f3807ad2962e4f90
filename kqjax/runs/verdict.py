"""Whether a finished run gave a controller worth having, and if not, what to try."""

from typing import Any

import numpy as np

from kqjax.rkhs.domain import CATEGORY, Domain

# A policy must beat the better baseline by this share of the baseline's size or of their gap.
_CLEAR = 0.02
_LATE = 0.75  # of the steps: the evaluations from here on are the recent ones
_FAST = 0.25  # of the whole gain over the baselines, made since then
_ROOM = 0.05  # of that gain: nearer than this to the highest possible return, more steps are idle
_LOST = 0.3  # of the best gain; less may be the luck of a few episodes


def other_rule(rule: str, observations: Domain) -> str:
    """One that is worth a try after ``rule``, and takes these observations; or nothing."""
    has_a_model = CATEGORY not in observations.kinds
    others = ["model-based"] * has_a_model + ["learned-metric"]
    return next((name for name in others if name != rule), "")


def doubts(latest: dict[str, Any], steps: np.ndarray, returns: np.ndarray, other: str) -> list[str]:
    """What is wrong with one job, from its last report and its curve of greedy returns.

    ``other`` is the rule to advise, if there is one.
    """
    if not latest.get("reward_seen", True):
        return [
            "never saw a reward other than 0, so there was nothing to learn from. Train for "
            "longer, or reward progress toward the goal"
        ]
    found: list[str] = []
    final, random, constant = (
        latest.get(f"{x}_return", np.nan) for x in ("eval", "random", "constant")
    )
    if np.isnan([final, random, constant]).any():
        return found
    floor = max(random, constant)
    # A change counts only beyond the standard error of the last evaluation's episodes.
    error, top = latest.get("eval_error", 0), latest.get("highest_return", np.inf)
    earlier = returns[steps <= _LATE * steps[-1]]
    if final <= floor + _CLEAR * min(abs(floor), abs(random - constant)):
        found.append(
            f"is no better than constant or random actions: it earns {final:.4g}, and they earn "
            f"{constant:.4g} and {random:.4g}. Train for longer, and check that the observations "
            "show what the reward depends on" + f'. Or try rule = "{other}"' * bool(other)
        )
    elif np.nanmax(returns) - (final + error) > _LOST * (np.nanmax(returns) - floor):
        found.append(
            f"has lost much of what it had learned: it earns {final:.4g}, and earned "
            f"{np.nanmax(returns):.4g} at step {steps[np.nanargmax(returns)]}. Resume it for some "
            "more steps, or use another seed"
        )
    elif len(earlier) > 1 and _is_rising(final - error, earlier.max(), floor, top):
        found.append(
            f"was still improving fast: from {earlier.max():.4g} to {final:.4g} in the last "
            "quarter of its steps. Train for longer"
        )
    return [". It ".join([doubt, *advice(latest)]) for doubt in found]


def advice(latest: dict[str, Any]) -> list[str]:
    """What may make a job's policy better, even where nothing is wrong with it."""
    hidden = (
        "has observations that hide part of the plant's state: the step before helps to "
        "predict the next. If the policy falls short, try memory=1, and call policy.reset() "
        "at the start of each episode"
    )
    return [hidden] if latest.get("hidden_state") else []


def _is_rising(final: float, before: float, floor: float, top: float) -> bool:
    """By a large share of its whole gain; or, where returns are costs, of what was left to gain."""
    gain = final - floor
    has_room = top - final > _ROOM * gain
    return (has_room and final - before > _FAST * gain) or before / 3 < final <= 0
