"""A run with ``track``: its stored steps are a log, and its controller is a fit to that."""

import warnings
from typing import Any

import jax
import numpy as np

from kqjax.config.config import Config
from kqjax.core.errors import TrainingWarning
from kqjax.envs.goal import MOVES, Goal, Tracked
from kqjax.envs.task import Task
from kqjax.learners.parts.rows import Rows
from kqjax.learners.replay import Buffer
from kqjax.logs.log import Log
from kqjax.offline.structure import Fixed
from kqjax.policies.policy import Policy
from kqjax.runs import logged, rollouts
from kqjax.storage.states import Arrays


def controller(config: Config, saved: Arrays, job: int) -> tuple[Policy, dict[str, Any]]:
    """The policy, and what is said of it."""
    log, memory = _log(config.task, saved, job), config.task.memory
    fixed = Fixed(memory.changes if memory else None, None, ())
    with warnings.catch_warnings(action="ignore", category=TrainingWarning):
        policy, report, _ = logged.fitted(log, fixed, {}, config.robustness)
    said = {name: report[name] for name in ("chosen", "loops")}
    said |= {"model_error": report["verdict"]["model_error"], "eval_return": None}
    if config.eval_episodes:
        how = {"episodes": config.eval_episodes, "horizon": config.evaluation.horizon(config.task)}
        said["eval_return"] = float(rollouts.evaluate(policy, config, **how).mean())
    return policy, said


def _log(task: Task, saved: Arrays, job: int) -> Log:
    rows, added, sources = (saved.get(f"agent.buffer.{x}") for x in ("rows", "added", "sources"))
    stored = Buffer(rows, added, None, task.obs_size, sources=sources)  # type: ignore[arg-type]
    kept = Rows.of(jax.tree.map(lambda x: x[job], stored))
    t, linked = jax.tree.map(lambda x: np.array(x[: kept.used]), (kept.steps, kept.linked))
    obs, after = (x[:, : task.bare.obs_size].astype(float) for x in (t.obs, t.next_obs))
    goes_on, action = linked[:-1], t.action.astype(float)
    after[:-1][goes_on] = obs[1:][goes_on]  # XLA may compute an observation twice, and differently
    tracked = (Tracked(k, x, float(obs[:, k].std()) or 1.0) for k, x in task.tracked.items())
    half = tuple(task.actions.domain.unit_scale[1].tolist())
    goal, starts = Goal(None, (), tuple(tracked), 0.0, MOVES, half), np.r_[True, ~goes_on]
    moves = np.diff(action, axis=0, prepend=action[:1]) * ~starts[:, None]
    plain = Task({"env": task.name}, task.bare.observations, task.actions)
    parts = action, goal(obs, action, moves, np), after, t.terminal
    return Log(obs, *parts, {}, starts, plain, goal)
