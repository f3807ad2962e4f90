"""Learning from logged transitions, with no environment."""

import dataclasses
import os
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from kqjax.config import unused
from kqjax.config.config import plain_values
from kqjax.config.configure import from_settings, parse_all
from kqjax.core.errors import InputError, TrainingWarning, suggest
from kqjax.engines import memory
from kqjax.learners import RULES, default_rule, replay
from kqjax.logs import arrays
from kqjax.logs.batch import transitions
from kqjax.logs.log import Log
from kqjax.logs.read import read_log
from kqjax.policies.policy import Policy, trim
from kqjax.runs.estimate import estimate
from kqjax.storage.fit_folder import FitFolder
from kqjax.training.plan import Plan
from kqjax.training.step import calibrate

_MOST_ROWS = 100_000
_SETTINGS = (
    *("rule", "discount", "regularizer", "prior", "value_min", "value_max", "softmax_sharpness"),
    *("bandwidth", "bandwidth_scale", "capacity", "sweeps", "novelty", "relative_budget"),
    *("action_starts", "ascent_steps", "buffer_size", "pessimism", "caution"),
    *("trace_decay", "action_gap", "metric_exponent", "metric_radius", "misfit_ridge"),
)


def fit(
    observations: Any,
    actions: ArrayLike | None = None,
    rewards: ArrayLike | None = None,
    next_observations: ArrayLike | None = None,
    terminated: ArrayLike | None = None,
    *,
    action_space: Any = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **settings: Any,
) -> Policy:
    """A policy from logged transitions: ``fit(read_log(...))``, or arrays with one a row.

    What the data do not cover is taken to be bad, so the policy keeps to known ground.

    Args:
        terminated: whether nothing follows a step. A time limit does not count. Default: never.
        action_space: a gymnax or Gymnasium space. By default, integer ``actions`` are discrete,
            and others lie in the smallest box that holds them.
        out: a folder for the policy and an ``estimate`` of its return. One that holds a fit is
            refused, unless ``overwrite``.
        settings: those of the fitting rules that do not concern an environment.
    """
    for name in settings:
        if name not in _SETTINGS:
            raise InputError(f"fit has no setting '{name}'.{suggest(name, _SETTINGS)}")
    given, folder = parse_all(settings), None if out is None else FitFolder(out)
    if folder:
        folder.refuse_if_taken(overwrite)
    if any(x is not None for x in (actions, rewards, next_observations, terminated)):
        log = arrays.from_transitions(
            observations, actions, rewards, next_observations, terminated, action_space
        )
    else:
        log = (
            observations
            if isinstance(observations, Log)
            else read_log(observations, action_space=action_space)
        )
    rule = RULES[given.setdefault("rule", default_rule(log.task, given))]
    data = transitions(log, given.pop("buffer_size", None) or _MOST_ROWS)
    count = len(data.reward)
    sizes = dict.fromkeys(("steps", "buffer_size", "warmup_steps"), count)
    config = from_settings(rule.log_defaults(log.task, given | sizes) | given | sizes, log.task)
    said = unused.warn(config, settings)
    memory.largest_wave(
        config.plan, config.capacity, 1, memory.free_bytes(jax.local_devices()[:1], None)
    )
    policy, fault, losses = _fit(config.plan, data)
    if fault:
        raise InputError("the fit diverged. Raise regularizer, or scale the data down")

    told = len(said)
    if count < len(log):
        said.append(
            f"the fit uses {count:,} of {len(log):,} transitions, evenly spread. "
            "For more, raise buffer_size"
        )
    if np.ptp(log.rewards) == 0 and not log.terminated.any():
        said.append(
            f"every reward is {log.rewards[0]:g} and no episode terminates, so the log shows no "
            "action to be better than another. Log some failures too, and mark them as terminal"
        )
    if policy.expansion.overflows:
        said.append(
            f"the dictionary was full at capacity = {config.capacity}. "
            "If the policy is poor, raise it"
        )
    for message in said[told:]:
        warnings.warn(message, TrainingWarning, stacklevel=2)
    policy = trim(policy)
    if folder:
        report = {
            "transitions": len(log),
            "used": count,
            "episodes": int(log.starts.sum()),
            "left_out": log.left_out,
            "settings": {
                name: str(x) if x in (np.inf, -np.inf) else x
                for name, x in plain_values(config).items()
                if name in _SETTINGS
            },
            "train_loss": np.asarray(losses).tolist(),
            "warnings": said,
        }
        folder.save(policy, report)  # first, so that nothing which follows can lose it
        found = estimate(
            policy,
            log,
            discount=config.discount,
            horizon=min(round(2 / (1 - config.discount)), 200),
        )
        folder.save(policy, report | {"estimate": dataclasses.asdict(found)})
    return policy


@jax.jit
def _fit(plan: Plan, data: replay.Transition) -> tuple[Policy, Array, Array]:
    """The policy, whether it diverged, and each round's loss."""
    rule, due = plan.rule, jnp.array(True)
    start = rule.init(plan.task, jnp.zeros(2, jnp.uint32))
    buffer = start.buffer.replace(rows=replay.pack(data), added=jnp.int32(len(data.reward)))
    start = start.replace(buffer=buffer, rewards=start.rewards.including(data))
    if rule.approximator.bandwidth is None:
        start = calibrate(rule, start, due)

    def one_round(agent: Any, step: Array) -> tuple[Any, Array]:
        after = rule.consolidate(agent, step, due)
        return after, after.loss_sum - agent.loss_sum

    end, losses = lax.scan(one_round, start, rule.period * jnp.arange(1, rule.rounds_on_a_log + 1))
    return end.policy, end.fault, losses
