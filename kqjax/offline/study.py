"""One log, split and modelled: what a fit is improved in, and what its verdict rests on."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from kqjax.envs.memory import Memory
from kqjax.envs.spaces import first_numbers
from kqjax.learners.model.model import Model
from kqjax.learners.model_based import ModelBased
from kqjax.logs.log import Log
from kqjax.offline import improve, law, loop_report, plant, segments, tracking, trials, verdict
from kqjax.offline.judge import Judge
from kqjax.offline.plant import Plant, Setting
from kqjax.offline.segments import FOR_CHOOSING, FOR_THE_VERDICT, Steps
from kqjax.offline.structure import Structure
from kqjax.offline.verdict import Verdict
from kqjax.policies.actor import Actor
from kqjax.policies.policy import Policy

_EXPLOITABLE = 0.1  # from this error of the model on, a clone is surer than what the model leads to
_COPIED = 0.3  # of the held-out actions' variance: a clone that explains less has copied nothing
_FEEDBACK = 0.1  # a clone's least weight beside the action before, in predicting the next
_A_PI = 0.9  # of its moves' variance, that a PI law must explain for the logger to be one
_LEAST_NOISE = 1e-4  # of the actions' variance, that must be unexplained to see their effect
_ROUNDING_MARGIN = 3  # times what rounding explains: a PI leaves up to 1.5, and dither over 50
_COARSEST = 0.01  # of a column's range: wider gaps are between settings, and not between digits
_WORTH_THE_RISK = 0.1  # the least gain over the clone, for which it is left
_SETTINGS = 8  # segments with one value that a log must hold, for each of its set points
_BEYOND = 0.1  # of a column's range, by which its set point may lie outside it
FEWEST_TO_SPLIT = 50
_NOT_EXCITED = (
    "an action follows from the observations alone, so its effect cannot be told from theirs. "
    "Log with noise or steps added to the actions"
)


class Made(NamedTuple):
    policy: Policy
    origin: str  # "clone", "rehearsal" (improved in the model) or "fit of Q", as in fit.json
    losses: list[float]
    copy: Policy | None = None  # of the logger
    pi: Policy | None = None  # the yardstick of a policy that tracks
    obstacles: tuple[str, ...] = ()  # to a verdict


@dataclasses.dataclass
class Study:
    log: Log
    fitted: Steps
    world: Plant  # around the fitted steps
    chooser: Judge  # around one fold of those
    judge: Judge  # around steps that chose nothing
    inert: tuple[int, ...]  # readings

    @classmethod
    def of(cls, log: Log, seen: Steps, structure: Structure) -> "Study":
        """``seen`` is the log with the structure's memory."""
        fitted, inner = seen.without(FOR_THE_VERDICT), seen.without(FOR_THE_VERDICT, FOR_CHOOSING)
        tested, choosing = seen.within(FOR_THE_VERDICT), seen.within(FOR_CHOOSING)
        if len(fitted.row) < FEWEST_TO_SPLIT or min(len(tested.row), len(choosing.row)) < 2:
            fitted = inner = tested = choosing = seen
        setting = Setting.of(log.task, structure.memory, log.goal, structure.inert)
        setting, size = setting._replace(can_end=bool(log.terminated.any())), len(fitted.row)
        ranges = jnp.asarray(_set_point_ranges(log, structure.inert), float)

        def around(steps: Steps, model: Model, drawn: Any = ranges * jnp.nan) -> Plant:
            model = model if structure.is_curved else plant.without_kernels(model)
            return plant.world(setting, model, setting.rows(steps, size), drawn)

        model = plant.first_fit(setting, setting.rows(fitted), structure.is_curved)
        # A second opinion, from the held-out steps and half of the rest. A policy that lives on an
        # accident of the first model fails in it.
        half = fitted.where(np.argsort(np.argsort(fitted.row, kind="stable")) * 8 // size % 2 == 0)
        both = Steps(*map(np.concatenate, zip(tested, half, strict=True)))
        partial, second = (
            plant.fitted(setting, model, setting.rows(x, size), structure.is_curved, fits=1)
            for x in (inner, both)
        )
        chooser = Judge.of(choosing, (around(choosing, partial), around(choosing, model)))
        judge = Judge.of(tested, (around(tested, model), around(tested, second)))
        return cls(log, fitted, around(fitted, model, ranges), chooser, judge, structure.inert)

    def controller(self, rule: ModelBased, like: Actor, robustness: float) -> Made:
        """A copy of the logger is kept unless the model is trusted, and shows a clear gain."""
        if tracking.applies(self.world.setting):
            made, is_a_copy = self._tracking(rule, like, robustness)
        else:
            made, is_a_copy = self._improved(rule, like)
        assert made.copy
        trusted = self.chooser.model_error <= _EXPLOITABLE and not made.obstacles
        trusted &= self.chooser.predicts_rewards and not self._may_miss_failures(self.chooser)
        # One that tracks began from the copy if that was the better start, and is more robust.
        if not is_a_copy or (trusted and (made.pi or self._gain(made) > _WORTH_THE_RISK)):
            return made
        return made._replace(policy=made.copy, origin="clone")

    def _gain(self, made: Made) -> float:
        """Over the copy, in the less favourable model."""
        assert made.copy
        copy, new = (self.chooser.evidence(x, None) for x in (made.copy, made.policy))
        return verdict.gains(*new[:2])[0].min() - new.slack - verdict.gains(*copy[:2])[0].min()

    def _improved(self, rule: ModelBased, like: Actor) -> tuple[Made, bool]:
        start = rule.networks(like.observations.domain.width, like.actions.domain.width)
        start = start._replace(actor=improve.clone(self.world, start.actor))
        left, weight = self._likeness(start.actor(jnp.asarray(self.chooser.steps.obs, float)))
        (clone, best), losses = improve.improved(rule, like, self.world, start)
        is_a_copy = 1 - left.mean() > _COPIED and weight > _FEEDBACK
        off_a_plane = _off_a_plane(self.fitted.obs, self.fitted.action)
        least = min(left.min(), off_a_plane, _off_a_law_with_memory(self.log, self.inert))
        is_blind = bool(is_a_copy and least < _LEAST_NOISE)
        return Made(best, "rehearsal", losses, clone, None, (_NOT_EXCITED,) * is_blind), is_a_copy

    def _tracking(self, rule: ModelBased, like: Actor, robustness: float) -> tuple[Made, bool]:
        world, steps = self.world, self.fitted
        like = law.blank(like, world.setting, steps)
        rollouts = tracking.batch(world, like, steps, robustness)
        copied, share = law.copied(like, world.setting, steps)
        tuned = tracking.tuned_pi(world, like, rollouts)
        laws = tracking.improved(world, like, [tuned, copied], rollouts, steps), copied, tuned
        best, copy, pi = (
            tracking.finished(world, x.on(like), rollouts, rule.values.discount) for x in laws
        )
        # Steps of a set point excite the plant as noise would.
        is_blind = _off_a_plane(world.setting.own(steps.obs), steps.action) < _LEAST_NOISE
        return Made(best, "rehearsal", [], copy, pi, (_NOT_EXCITED,) * is_blind), share > _A_PI

    def verdict(self, made: Made, obstacles: list[str]) -> Verdict:
        obstacles = [*obstacles, *made.obstacles, *_set_points_out_of_range(self.log)]
        obstacles += self._few_settings()
        if self.judge.steps is self.fitted:
            obstacles.append("it is too short to hold any of it out. Log for longer")
        if not self.judge.predicts_rewards:
            obstacles.append(
                "its rewards do not follow from its observations and actions. Log what they depend "
                "on, or state the goal as a formula"
            )
        memory = self.world.setting.memory
        evidence = self.judge.evidence(made.policy, made.copy)._replace(
            fails_late=_longest_life(self.log) > trials.LONGEST * (memory.hold if memory else 1)
        )
        if made.origin != "rehearsal":  # then nothing has sought the reward's errors out
            evidence = evidence._replace(reward_error=0.0)
        elif self._may_miss_failures(self.judge):
            obstacles.append(
                "its model misses sudden changes, such as contacts, and episodes can fail. Try the "
                "controller where a failure does no harm"
            )
        return verdict.judge(evidence, obstacles, _unmoved(self.log))

    def loops(self, made: Made) -> dict[str, Any] | None:
        if made.pi is None:
            return None
        pairs = {"controller": made.policy, "PI": made.pi}
        return {name: loop_report.figures(self.judge, x) for name, x in pairs.items()}

    def pictures(self, policy: Policy) -> dict[str, np.ndarray]:
        """The longest held-out segments: as logged, as predicted, and under ``policy``."""
        memory: Memory | None = self.world.setting.memory
        course, logged = self.judge.course, self.judge.logged
        shown = np.sort(np.argsort(-course.lengths[: course.size], kind="stable")[:3])
        new = trials.closed_loop(self.judge.worlds[0], policy, course)
        given = logged.obs - self.world.setting.own(logged.obs)
        paths = {"logged": logged.obs, "predicted": self.judge.predicted + given, "new": new.obs}
        found = {name: np.asarray(x)[:, shown] for name, x in paths.items()}
        found = {name: memory.reading(x, np) if memory else x for name, x in found.items()}
        task = self.log.task
        for name, trial in (("logged_actions", logged), ("new_actions", new)):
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

    def _likeness(self, outputs: Any) -> tuple[np.ndarray, float]:
        """The share of each action's variance that the clone's ``outputs`` leave, and its weight.

        Under steps that are held, the plant follows the action, and so seems to explain it. But
        the action before explains it better.
        """
        domain, rows = self.world.setting.actions, self.chooser.worlds[0].rows
        taken = np.asarray(rows.steps.action)[: len(outputs)]
        usual = np.asarray(self.world.rows.steps.action)[: len(self.fitted.row)].var(axis=0)
        found = np.clip(outputs, -1, 1)
        found = np.where(domain.hot, (found + 1) / 2, found)
        left = np.mean((found - taken) ** 2, axis=0) / np.maximum(usual, 1e-30)
        goes_on = segments.linked(self.chooser.steps)[:-1]
        ours, theirs = ((x[1:] - taken[:-1])[goes_on] for x in (found, taken))
        weight = np.sum(ours * theirs) / np.sum(ours**2) if ours.any() else 1.0
        return left[usual > 0].clip(0, 1), weight

    def _few_settings(self) -> list[str]:
        """Set points that only a learned reward tells of must be seen at many values."""
        setting, tested = self.world.setting, self.judge.steps
        inert = list(setting.drawn[len(setting.set_points) :])
        if setting.goal or not inert:
            return []
        order = np.argsort(np.r_[self.fitted.row, tested.row], kind="stable")
        values = np.r_[self.fitted.obs, tested.obs][order][:, inert]
        count = 1 + np.diff(values, axis=0).any(axis=1).sum()
        if not 1 < count < _SETTINGS * np.count_nonzero(np.ptp(values, axis=0)):
            return []
        return [
            f"readings that stand still, such as set points, change only {count - 1} time(s), so "
            "other values of them may go badly. Log more of them, or state the goal"
        ]

    def _may_miss_failures(self, judge: Judge) -> bool:
        return self.world.setting.can_end and judge.misses_sudden_changes


def _longest_life(log: Log) -> int:
    """The rows of the longest episode that terminated."""
    rows = np.arange(len(log))
    ages = 1 + rows - np.maximum.accumulate(np.where(log.starts, rows, 0))
    return int(ages[log.terminated.astype(bool)].max(initial=0))


def _off_a_plane(obs: np.ndarray, actions: np.ndarray, before: Any = 0) -> float:
    """The least share of an action's variance that neither a linear law nor rounding explains.

    With the actions ``before``, it is a share of the variance of the moves.
    """
    whole = np.var(actions - before, axis=0, dtype=float)
    obs, actions = (x - x.mean(axis=0, dtype=float) for x in map(np.asarray, (obs, actions)))
    actions, blur = actions[:, whole > 0], _rounding(obs)
    ridged = np.r_[obs, np.diag(np.sqrt(len(obs) * blur))]  # or twin columns get huge weights
    weights = np.linalg.lstsq(ridged, np.pad(actions, ((0, len(blur)), (0, 0))))[0]
    rounded = blur @ weights**2 + _rounding(actions)
    left = (actions - obs @ weights).var(axis=0) - _ROUNDING_MARGIN * rounded
    return float(np.min(left / whole[whole > 0], initial=1))


def _rounding(x: np.ndarray) -> np.ndarray:
    """The variance that each column has from its last digit."""
    gaps = np.ma.masked_equal(np.diff(np.sort(x, axis=0), axis=0), 0)
    digit = np.ma.median(gaps, axis=0).filled(0)
    return np.minimum(digit, _COARSEST * np.ptp(x, axis=0)) ** 2 / 12


def _off_a_law_with_memory(log: Log, inert: tuple[int, ...]) -> float:
    """The same for the actions' moves, which a PI makes from this reading and the last.

    Only a reading that is known to leave the plant alone counts as exciting it. A set point that
    wanders is not, so a model could take it for the cause of what the action did.
    """
    obs, goes_on = np.delete(log.observations, inert, axis=1), ~log.starts[1:]
    before, actions = log.actions[:-1][goes_on], log.actions[1:][goes_on]
    inputs = np.c_[obs[1:][goes_on], obs[:-1][goes_on], before]
    return _off_a_plane(inputs, actions, before) if len(inputs) > 2 * inputs.shape[1] else 1.0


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
