"""Whether a controller is better than the one that made the log, the same, or beyond telling."""

import dataclasses
from typing import NamedTuple

import numpy as np

BETTER, SAME, WORSE, UNKNOWN = "better", "same", "worse", "unknown"
MOST_DRIFT = 0.25  # of the observations' spread: a model that drifts further earns no trust
_ALIKE = 0.05  # a smaller share of the logger's return is no difference
_MOSTLY = 0.5
_SURE = 2.0  # standard errors
_EXPLOITED = 2.0  # times its mean size, which the reward's error may reach in a policy's favour
_MOST_VARIANCE = 100  # times that of a logged step: beyond it, a step is strange
_MOST_STRANGE = 0.2  # of the steps
_FEWEST_STEPS = 20  # held out


@dataclasses.dataclass(frozen=True)
class Verdict:
    outcome: str
    gain: float | None = None  # the share of the logger's return, or cost, that is won
    logger_return: float | None = None  # the mean over the held-out segments, without its dither
    policy_return: float | None = None  # the same in the model, by the less favourable of two
    model_error: float | None = None
    stretches: int = 0  # the held-out segments, under the name that fit.json has for them
    reasons: tuple[str, ...] = ()  # each with what to log next

    def __str__(self) -> str:
        if self.outcome == UNKNOWN:
            head = "the log has little to say of this controller, and cannot tell if it is any good"
        else:
            words = {BETTER: "better than", SAME: "about the same as", WORSE: "worse than"}
            by = f" by about {abs(self.gain or 0):.0%}" * (self.outcome != SAME)
            head = (
                f"the controller is {words[self.outcome]} the logger{by}: {self.policy_return:.4g} "
                f"against {self.logger_return:.4g}, over {self.stretches} held-out segment(s)"
            )
        return ". ".join([head, *(x[0].upper() + x[1:] for x in self.reasons)])


class Evidence(NamedTuple):
    logger: np.ndarray  # each held-out segment's return
    policy: np.ndarray  # [2, segments] in the model of the fit, and in a second one
    model_error: float
    variance: np.ndarray  # of the policy's steps
    steps: int  # held out
    reward_error: float = 0.0  # the learned reward's mean absolute one, summed over a segment
    fails_late: bool = False  # whether episodes terminate after more steps than a segment has
    varied: float = 0.0  # the gain over the logger where the plant's gain, delay and load vary
    dither: float = 0.0  # the share of the logger's cost, or return, that its dither is worth

    @property
    def slack(self) -> float:
        """The gain that a policy could owe to that error alone, since training seeks it out."""
        return _EXPLOITED * self.reward_error / max(abs(self.logger.mean()), 1e-30)


def gains(logger: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each model, the mean gain over the logger and its standard error, as shares."""
    shares = (policy - logger) / max(abs(logger.mean()), 1e-30)
    # As for any ratio: a segment with more at stake is expected to gain more.
    gain, stakes = shares.mean(axis=1), np.abs(logger) / max(np.abs(logger).mean(), 1e-30)
    return gain, (shares - gain[:, None] * stakes).std(axis=1) / np.sqrt(max(len(logger) - 1, 1))


def judge(evidence: Evidence, obstacles: list[str], remarks: list[str]) -> Verdict:
    """``obstacles`` are known reasons that the log cannot tell. ``remarks`` only go with it."""
    (logger, policy, error, variance, steps, *_), slack = evidence, evidence.slack
    (gain, spread), reasons = gains(logger, policy), list(obstacles)
    if steps < _FEWEST_STEPS:
        reasons.append(f"only {steps} steps could be held out. Log for longer")
    if not error <= MOST_DRIFT:
        reasons.append(
            f"its model does not follow the held-out segments: it is off by {error:.2g} standard "
            "deviations. Log what else the plant depends on, such as velocities, or log for longer"
        )
    elif np.mean(variance > _MOST_VARIANCE) > _MOST_STRANGE:
        reasons.append(
            "the controller acts where the log has not been. Log with noise or steps added to the "
            "actions, and around the states that you want to hold"
        )
    if evidence.varied < -2 * _ALIKE and gain.min() > -_ALIKE:
        reasons.append(
            f"it does {-evidence.varied:.0%} worse than the logger where the plant's gain, delay "
            "or load differ from the log's. Try it with care"
        )
    low, high = np.min(gain - _SURE * spread) - slack, np.max(gain + _SURE * spread)
    is_level = low > -2 * _ALIKE and gain.min() < 2 * _ALIKE
    if reasons or not np.isfinite(gain).all():
        outcome = UNKNOWN
    elif gain.min() - slack > _ALIKE and (low > 0 or np.all(policy > logger)):
        outcome = BETTER
    elif gain.max() < -_ALIKE and high < 0:
        outcome = WORSE
    elif is_level and evidence.fails_late:
        outcome = UNKNOWN
        reasons.append(
            "it matches the logger over short segments, but they cannot show whether it fails "
            "sooner. Try it where a failure does no harm"
        )
    elif is_level and evidence.dither > _MOSTLY:
        outcome = UNKNOWN
        reasons.append(
            "the logger's dither makes most of its cost, and hides what it would do without. Log "
            "with less noise on the actions"
        )
    elif is_level:
        outcome = SAME
    else:
        outcome = UNKNOWN
        reasons.append(
            f"its gain over the logger may be anywhere from {low:.0%} to {high:.0%}. Log for "
            "longer, with noise or steps added to the actions"
        )
    earned = policy.mean(axis=1).min() - slack * abs(logger.mean())
    numbers = (gain.min() - slack, logger.mean(), earned, error)
    plain = (float(x) if np.isfinite(x) else None for x in numbers)
    return Verdict(outcome, *plain, len(logger), (*reasons, *remarks))  # type: ignore[arg-type, call-arg]
