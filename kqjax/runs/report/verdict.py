"""Whether a finished run gave a controller worth having, and if not, what to try."""

from typing import Any, NamedTuple

import numpy as np

from kqjax.rkhs.domain import CATEGORY, Domain

# A policy must beat the better baseline by this share of the baseline's size or of their gap.
_CLEAR = 0.02
_LATE = 0.75  # of the steps: the evaluations from here on are the recent ones
_FAST = 0.25  # of the whole gain over the baselines, made since then
_ROOM = 0.05  # of that gain: nearer than this to the highest possible return, more steps are idle
_FEWEST_ATOMS = 2  # with no more, Q is one bump, and the action hardly depends on the state
_LOST = 0.3  # of the best gain; less may be the noise of a few episodes


class Trouble(NamedTuple):
    kind: str  # the same words for all seeds that have it, and for one or many
    figures: str
    cure: str

    @property
    def is_grave(self) -> bool:
        return self.kind.startswith(("diverged", "stopped", "never", "did no better"))


HIDDEN_STATE = Trouble(
    "had observations that hide part of the plant's state",
    "the step before helps to predict the next",
    "If the policy falls short, try memory=1, and call policy.reset() at the start of each episode",
)


def other_rule(rule: str, observations: Domain) -> str:
    """One that is worth a try after ``rule``, and takes these observations; or nothing."""
    has_a_model = CATEGORY not in observations.kinds
    others = ["model-based"] * has_a_model + ["actor-critic"]
    return next((name for name in others if name != rule), "")


def troubles(
    latest: dict[str, Any], steps: np.ndarray, returns: np.ndarray, other: str
) -> list[Trouble]:
    """What is wrong with one job, from its last report and its curve of greedy returns.

    ``other`` is the rule to advise, if there is one.
    """
    if not latest.get("reward_seen", True):
        cure = "Train for longer, or reward progress toward the goal"
        return [Trouble("never saw a reward other than 0", "there was nothing to learn from", cure)]
    final, random, constant = (
        latest.get(f"{x}_return", np.nan) for x in ("eval", "random", "constant")
    )
    if np.isnan([final, random, constant]).any():
        return []
    floor, found = max(random, constant), []
    # A change counts only beyond the standard error of the last evaluation's episodes.
    error, top = latest.get("eval_error", 0), latest.get("highest_return", np.inf)
    earlier, best = returns[steps <= _LATE * steps[-1]], np.nanargmax(returns)
    if final <= floor + _CLEAR * min(abs(floor), abs(random - constant)):
        if latest.get("model_order", np.inf) <= _FEWEST_ATOMS:
            cure = "Lower parsimony, so that KOMP keeps more, or train for longer"
            kind = "had a dictionary that shrank to next to nothing"
            found.append(Trouble(kind, f"it has {latest['model_order']} atom(s)", cure))
        found.append(
            Trouble(
                "did no better than constant or random actions",
                f"it earns {final:.4g}, and they earn {constant:.4g} and {random:.4g}",
                "Train for longer, and check that the observations show what the reward depends on"
                + f'. Or try rule = "{other}"' * bool(other),
            )
        )
    elif returns[best] - (final + error) > _LOST * (returns[best] - floor):
        figures = f"it earns {final:.4g}, and earned {returns[best]:.4g} at step {steps[best]}"
        cure = "Resume it for some more steps, or use another seed"
        found.append(Trouble("lost much of what had been learned", figures, cure))
    elif len(earlier) > 1 and _is_rising(final - error, earlier.max(), floor, top):
        figures = f"from {earlier.max():.4g} to {final:.4g} in the last quarter of its steps"
        found.append(Trouble("kept improving fast", figures, "Train for longer"))
    more = f". {HIDDEN_STATE.cure}" * bool(latest.get("hidden_state"))
    return [x._replace(cure=x.cure + more) for x in found]


def cost_of_tracking(latest: dict[str, Any], actors_return: float) -> list[Trouble]:
    """If the controller that tracks earns far less than the actor that gathered its steps."""
    final = latest["eval_return"]
    floor = np.maximum(latest.get("random_return", np.nan), latest.get("constant_return", np.nan))
    if not actors_return - final > _LOST * (actors_return - floor) > 0:
        return []
    figures = f"it earns {final:.4g}, and the actor that gathered the steps {actors_return:.4g}"
    return [Trouble("lost much by tracking", figures, "To get that actor, train without track")]


def _is_rising(final: float, before: float, floor: float, top: float) -> bool:
    """By a large share of its whole gain; or, where returns are costs, of what was left to gain."""
    gain = final - floor
    has_room = top - final > _ROOM * gain
    return (has_room and final - before > _FAST * gain) or before / 3 < final <= 0
