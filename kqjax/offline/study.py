"""One log, split and modelled: what a fit rehearses in, and what its verdict rests on."""

import dataclasses
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from kqjax.envs.memory import Memory
from kqjax.envs.spaces import first_numbers
from kqjax.learners.rehearsal.model_based import ModelBased
from kqjax.logs.log import Log
from kqjax.offline import improve, plant, tracking, trials, verdict
from kqjax.offline.plant import Plant, Setting
from kqjax.offline.stretches import Steps
from kqjax.offline.structure import Structure
from kqjax.offline.trials import Course, Trial
from kqjax.offline.verdict import Evidence, Verdict
from kqjax.policies.actor import Actor
from kqjax.policies.policy import Policy

_EXPLOITABLE = 0.1  # from this error of the model on, a clone is surer than what rehearsal finds
_ROUGH = 0.01  # a misfit on held-out steps. Smooth plants have none, and a hopper twice this
_COPIED = 0.3  # of the held-out actions' variance: a clone that explains less has copied nothing
_LEAST_NOISE = 1e-4  # of the actions' variance, that must be unexplained to see their effect
_FLATTERY = 0.25  # of the logger's mean shortfall from its best reward
_WORTH_THE_RISK = 0.1  # the least gain over the clone, for which it is left
_SETTINGS = 8  # stretches with one value that a log must hold, for each of its set points
_BEYOND = 0.1  # of a column's range, by which its set point may lie outside it


@dataclasses.dataclass
class Study:
    log: Log
    fitted: Steps
    tested: Steps
    world: Plant  # around the fitted steps
    judges: tuple[Plant, Plant]  # around the held-out steps: that model, and a second
    course: Course
    logged: Trial
    predicted: Any  # open-loop, for the logged stretches
    model_error: float

    @classmethod
    def of(cls, log: Log, fitted: Steps, tested: Steps, structure: Structure) -> "Study":
        memory = structure.memory
        setting, size = Setting.of(log.task, memory, log.goal, structure.inert), len(fitted.row)
        own, other = setting.rows(fitted), setting.rows(tested, size)
        blank = plant.blank(setting, fitted.obs.shape[1])
        model = plant.fitted(setting, blank, own, structure.is_curved)
        # A second opinion, from the held-out steps and half of the rest. A policy that lives on an
        # accident of the first model fails in it.
        half = fitted.where(np.argsort(np.argsort(fitted.row, kind="stable")) * 8 // size % 2 == 0)
        both = Steps(*map(np.concatenate, zip(tested, half, strict=True)))
        second = plant.fitted(setting, model, setting.rows(both, size), structure.is_curved, fits=1)
        ranges = jnp.asarray(_set_point_ranges(log, structure.inert), float)
        first, last = (plant.world(setting, x, other, ranges * jnp.nan) for x in (model, second))
        course = Course.of(tested, memory.hold if memory else 1)
        logged, predicted, error = trials.as_logged(first, course)
        world = plant.world(setting, model, own, ranges)
        return cls(
            log, fitted, tested, world, (first, last), course, logged, predicted, float(error)
        )

    def controller(
        self, rule: ModelBased, like: Actor
    ) -> tuple[Actor, list[float], list[str], str]:
        """The clone or its improvement; the losses; reasons for doubt; and which of the two."""
        learner = rule.learner(like.observations.domain.width, like.actions.domain.width)
        learner = learner._replace(actor=improve.clone(self.world, learner.actor))
        left = self._unexplained(learner.actor(jnp.asarray(self.tested.obs, float)))
        ratio = np.nan_to_num(self.model_error / _EXPLOITABLE, nan=10.0) ** 2
        copied = 1 - left.mean() > _COPIED
        (clone, best), losses = improve.improved(
            rule, like, self.world, learner, 1 / (1 + ratio / 4)
        )
        obstacles = []
        if copied and min(left.min(), _off_a_plane(self.fitted)) < _LEAST_NOISE:
            obstacles.append(
                "an action follows from the observations alone, so its effect cannot be told from "
                "theirs. Log with noise or steps added to the actions"
            )
        course = Course.of(self.fitted, like.memory.hold if like.memory else 1)
        own = self.world.replace(ranges=self.world.ranges * jnp.nan)
        clone, best = (tracking.with_loops(x, self.log, own, course) for x in (clone, best))
        evidence = [self._evidence(x) for x in (clone, best)]
        gains = [verdict.gains(*x[:2])[0].min() for x in evidence]
        margin = gains[1] - evidence[1].slack - gains[0]
        trusted = self.model_error <= _EXPLOITABLE and not obstacles
        trusted = trusted and self._reward_is_predictable() and not self._may_miss_failures
        keeps_the_clone = copied and not (trusted and margin > _WORTH_THE_RISK)
        policy, origin = (clone, "clone") if keeps_the_clone else (best, "rehearsal")
        return policy, losses, obstacles, origin

    def verdict(
        self, policy: Policy, origin: str, obstacles: list[str], remarks: list[str]
    ) -> Verdict:
        obstacles = obstacles + _set_points_out_of_range(self.log) + self._few_settings()
        if not self._reward_is_predictable():
            obstacles.append(
                "its rewards do not follow from its observations and actions. Log what they depend "
                "on, or state the goal as a formula"
            )
        evidence = self._evidence(policy)
        if origin != "rehearsal":  # then nothing has sought the reward's errors out
            evidence = evidence._replace(reward_error=0.0)
        elif self._may_miss_failures:
            obstacles.append(
                "its model misses sudden changes, such as contacts, and episodes can fail. Try the "
                "controller where a failure does no harm"
            )
        return verdict.judge(evidence, obstacles, remarks + _unmoved(self.log))

    def pictures(self, policy: Policy) -> dict[str, np.ndarray]:
        """The longest held-out stretches: as logged, as predicted, and under ``policy``."""
        memory: Memory | None = self.world.setting.memory
        shown = np.sort(np.argsort(-self.course.lengths[: self.course.size], kind="stable")[:3])
        new = trials.closed_loop(self.judges[0], policy, self.course)
        given = self.logged.obs - self.world.setting.own(self.logged.obs)
        paths = {"logged": self.logged.obs, "predicted": self.predicted + given, "new": new.obs}
        found = {name: np.asarray(x)[:, shown] for name, x in paths.items()}
        found = {name: memory.reading(x, np) if memory else x for name, x in found.items()}
        task = self.log.task
        for name, trial in (("logged_actions", self.logged), ("new_actions", new)):
            codes = np.asarray(trial.actions)[:, shown]
            found[name] = (
                task.actions.domain.decode(codes) + first_numbers(task.actions) + 0 * codes[..., :1]
            )
        tracked = [x[:2] for x in self.log.goal.tracked] if self.log.goal else []
        return found | {
            "observation_names": np.array(task.observations.labels("observation")),
            "action_names": np.array(task.actions.labels("action")),
            "tracked": np.array(tracked, int).reshape(-1, 2),
            "hold": np.array(memory.hold if memory else 1),
        }

    def _evidence(self, policy: Policy) -> Evidence:
        found = [trials.closed_loop(judge, policy, self.course) for judge in self.judges]
        doubt = np.asarray(found[0].doubt)[:, : self.course.size]
        lengths, memory = self.course.lengths[: self.course.size], self.world.setting.memory
        return Evidence(
            self.logged.returns(self.course),
            np.array([trial.returns(self.course) for trial in found]),
            self.model_error,
            doubt[doubt > 0],
            len(self.tested.row),
            np.abs(self._reward_errors).sum() / len(self.tested.row) * lengths.mean(),
            _longest_life(self.log) > trials.LONGEST * (memory.hold if memory else 1),
        )

    def _unexplained(self, outputs: Any) -> np.ndarray:
        """The share of each held-out action's variance that the clone's ``outputs`` leave."""
        domain, rows = self.world.setting.actions, self.judges[0].rows
        taken = np.asarray(rows.steps.action)[: len(outputs)]
        usual = np.asarray(self.world.rows.steps.action)[: len(self.fitted.row)].var(axis=0)
        found = np.clip(outputs, -1, 1)
        found = np.where(domain.hot, (found + 1) / 2, found)
        return (np.mean((found - taken) ** 2, axis=0) / np.maximum(usual, 1e-30))[usual > 0].clip(
            0, 1
        )

    def _few_settings(self) -> list[str]:
        """Set points that only a learned reward tells of must be seen at many values."""
        setting = self.world.setting
        inert = list(setting.drawn[len(setting.set_points) :])
        if setting.goal or not inert:
            return []
        order = np.argsort(np.r_[self.fitted.row, self.tested.row], kind="stable")
        values = np.r_[self.fitted.obs, self.tested.obs][order][:, inert]
        count = 1 + np.diff(values, axis=0).any(axis=1).sum()
        if not 1 < count < _SETTINGS * np.count_nonzero(np.ptp(values, axis=0)):
            return []
        return [
            f"readings that stand still, such as set points, change only {count - 1} time(s), so "
            "other values of them may go badly. Log more of them, or state the goal"
        ]

    @cached_property
    def _may_miss_failures(self) -> bool:
        """The model's error is a median, blind to a few large ones, of which one can be fatal."""
        return bool(self.log.terminated.any() and trials.misfit(self.judges[0]) > _ROUGH)

    @cached_property
    def _reward_errors(self) -> np.ndarray:
        """Of the model, on the held-out steps that last. A stated goal has none."""
        t, lasting = self.judges[0].rows.steps, ~self.tested.terminal
        if self.world.setting.goal or not lasting.any() or not np.ptp(self.tested.reward[lasting]):
            return np.zeros(0)
        found = np.asarray(self.world.model.lasting_reward(t.obs, t.action, t.next_obs))
        return (found[: len(lasting)] - self.tested.reward)[lasting]

    def _reward_is_predictable(self) -> bool:
        errors, real = self._reward_errors, self.tested.reward[~self.tested.terminal]
        if not len(errors):
            return True
        # A model that takes the logger's own steps for better than they were flatters any policy.
        is_fair = errors.mean() < _FLATTERY * (real.max() - real.mean())
        return is_fair and np.mean(errors**2) < 0.9 * real.var()


def _longest_life(log: Log) -> int:
    """The rows of the longest episode that terminated."""
    rows = np.arange(len(log))
    ages = 1 + rows - np.maximum.accumulate(np.where(log.starts, rows, 0))
    return int(ages[log.terminated.astype(bool)].max(initial=0))


def _off_a_plane(steps: Steps) -> float:
    """The least share of an action's variance that a linear law of the observations leaves."""
    obs, actions = (np.asarray(x - x.mean(axis=0), float) for x in (steps.obs, steps.action))
    actions = actions[:, actions.any(axis=0)]
    left = actions - obs @ np.linalg.lstsq(obs, actions)[0]
    return np.min(left.var(axis=0) / actions.var(axis=0), initial=1)


def _set_point_ranges(log: Log, inert: tuple[int, ...]) -> np.ndarray:
    """All that the tracked column or its set point has been; then each inert reading."""
    tracked = log.goal.tracked if log.goal else ()
    both = [log.observations[:, [x.reading, x.set_point]] for x in tracked]
    both += [log.observations[:, i] for i in inert]
    return np.array([[x.min(), x.max()] for x in both]).reshape(-1, 2).T


def _set_points_out_of_range(log: Log) -> list[str]:
    names, found = log.task.observations.labels("observation"), []
    for x in log.goal.tracked if log.goal else ():
        column, wanted = log.observations[:, x.reading], np.median(log.observations[:, x.set_point])
        if abs(wanted - np.clip(wanted, column.min(), column.max())) > _BEYOND * np.ptp(column):
            found.append(
                f"the set point {wanted:g} is out of range: '{names[x.reading]}' was only from "
                f"{column.min():g} to {column.max():g}. Log the plant near the set point"
            )
    return found


def _unmoved(log: Log) -> list[str]:
    names = log.task.actions.labels("action")
    return [
        f"'{name}' never moved, so the controller leaves it at {column[0]:g}. Log some steps of it"
        for name, column in zip(names, log.actions.T, strict=True)
        if not np.ptp(column)
    ]
