"""Judging a policy beside the logger, in two models, around steps that they are not built on."""

import dataclasses
from functools import cached_property

import numpy as np

from kqjax.offline import trials
from kqjax.offline.plant import Plant
from kqjax.offline.segments import Steps
from kqjax.offline.trials import Course, Nudges, Trial, Variation
from kqjax.offline.verdict import Evidence
from kqjax.policies.policy import Policy

_ROUGH = 0.01  # a misfit on held-out steps. Smooth plants have none, and a hopper twice this
_FLATTERY = 0.25  # of the logger's mean shortfall from its best reward
_DITHER = 7  # steps: what a mean over so many takes out of an action is noise


@dataclasses.dataclass
class Judge:
    steps: Steps
    worlds: tuple[Plant, Plant]  # the first one's model has not seen those steps
    course: Course
    logged: Trial
    predicted: np.ndarray  # open-loop, for the logged segments
    model_error: float

    @classmethod
    def of(cls, steps: Steps, worlds: tuple[Plant, Plant]) -> "Judge":
        memory = worlds[0].setting.memory
        course = Course.of(steps, memory.hold if memory else 1)
        logged, predicted, error = trials.as_logged(worlds[0], course)
        return cls(steps, worlds, course, logged, np.asarray(predicted), float(error))

    def evidence(self, policy: Policy, copy: Policy | None) -> Evidence:
        """``copy`` is the logger's own law, as far as the log shows it."""
        course, loggers, varied = self.course, [self.logged.returns(self.course)], 0.0
        found = [trials.closed_loop(world, policy, course) for world in self.worlds]
        if copy:
            calm = self._without_dither(copy)
            others = (trials.closed_loop(self.worlds[0], copy, course, None, x) for x in calm)
            loggers += [x.returns(course) for x in others]
        if copy and policy.loops:
            variation = Variation.drawn(self.worlds[0], np.random.default_rng(1))
            ours, theirs = (
                np.nansum(trials.closed_loop(self.worlds[0], x, course, variation, y).rewards)
                for x, y in ((policy, None), (copy, calm[0]))
            )
            varied = float((ours - theirs) / max(abs(theirs), 1e-30))
        variance, lengths = (
            np.asarray(found[0].variance)[:, : course.size],
            course.lengths[: course.size],
        )
        best = max(loggers, key=np.mean)
        return Evidence(
            best,
            np.array([trial.returns(course) for trial in found]),
            self.model_error,
            variance[variance > 0],
            len(self.steps.row),
            np.abs(self._reward_errors).sum() / len(self.steps.row) * lengths.mean(),
            varied=varied,
            dither=float((best.mean() - loggers[0].mean()) / max(abs(loggers[0].mean()), 1e-30)),
        )

    def _without_dither(self, copy: Policy) -> list[Nudges | None]:
        """The logger is its law, plus a slow part that the law lacks, or none, plus dither."""
        from scipy.ndimage import uniform_filter1d  # slow to import

        middle, half = self.worlds[0].setting.actions.unit_scale
        taken = (np.asarray(self.logged.actions) - middle) / half
        forced = Nudges(np.nan_to_num(taken), 0.0)
        own = trials.closed_loop(self.worlds[0], copy, self.course, None, forced).own
        rest = taken - (np.asarray(own) - middle) / half
        total, count = (
            uniform_filter1d(x, _DITHER, axis=0, mode="constant")
            for x in (np.nan_to_num(rest), np.isfinite(rest) * 1.0)
        )
        return [Nudges(total / np.maximum(count, 1 / _DITHER)), None]

    @cached_property
    def misses_sudden_changes(self) -> bool:
        """The model's error is a median, blind to a few large ones, of which one can be fatal."""
        return bool(trials.misfit(self.worlds[0]) > _ROUGH)

    @cached_property
    def _reward_errors(self) -> np.ndarray:
        """Of the model, on the steps that last. A stated goal has none."""
        world, lasting = self.worlds[0], ~self.steps.terminal
        if world.setting.goal or not lasting.any() or not np.ptp(self.steps.reward[lasting]):
            return np.zeros(0)
        t = world.rows.steps
        found = np.asarray(world.model.lasting_reward(t.obs, t.action, t.next_obs))
        return (found[: len(lasting)] - self.steps.reward)[lasting]

    @property
    def predicts_rewards(self) -> bool:
        errors, real = self._reward_errors, self.steps.reward[~self.steps.terminal]
        if not len(errors):
            return True
        # A model that takes the logger's own steps for better than they were flatters any policy.
        is_fair = errors.mean() < _FLATTERY * (real.max() - real.mean())
        return is_fair and np.mean(errors**2) < 0.9 * real.var()
